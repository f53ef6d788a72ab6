//! Overwriting what a failed flash has lost makes it readable again.

use std::ops::Range;

use futures::future::join;
use hotplate_export::IoError;
use hotplate_flash::SECTOR;

use crate::Volume;
use crate::rescue::Era;
use crate::state::room::OriginWait;

impl Volume {
    /// Waits out any rescue in progress.
    pub(crate) async fn era(&self) -> Result<Era, IoError> {
        let mut wait = OriginWait::default();
        self.until(|state| {
            let volume = &state.volumes[self.id()];
            volume
                .rescue
                .era()
                .map(Ok)
                .or_else(|| wait.exhausted(volume).map(Err))
        })
        .await
    }

    /// Called when `bytes` have been overwritten.
    pub(crate) async fn heal(&self, bytes: Range<u64>, era: Era) -> Result<(), IoError> {
        if !self.must_heal(&bytes, era)? {
            return Ok(());
        }
        // A crash must not find the range healed but its new data gone.
        self.flush().await?;
        let volume = self.clone();
        // If the caller gave up, the ledger and the state must still end in step.
        let heal = async move { volume.forget_loss(bytes, era).await };
        self.engine
            .runtime
            .to_the_end(heal)
            .await
            .ok_or(IoError::Closed)?
    }

    fn must_heal(&self, bytes: &Range<u64>, era: Era) -> Result<bool, IoError> {
        self.with_attached(|state| state.volumes[self.id()].rescue.must_heal(bytes, era))?
    }

    /// One small record in the journal and one in the ledger, however many ranges there are.
    async fn forget_loss(&self, bytes: Range<u64>, era: Era) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        // The sector at the volume's end may be short.
        let healed = bytes.start..bytes.end.next_multiple_of(SECTOR as u64);
        let _turn = self.live.recording.lock().await;
        if !self.must_heal(&bytes, era)? {
            return Ok(());
        }
        let ticket = self.with_attached(|state| {
            state.store.heal(id, healed.clone());
            state.store.draw_ticket()
        })?;
        let journaled = engine.flash.wait_for(ticket);
        let recorded = self.tell_ledger(|ledger, name| ledger.record_healing(name, healed.clone()));
        join(journaled, recorded).await.1?;
        self.with_attached(|state| {
            let volume = &mut state.volumes[id];
            volume
                .rescue
                .must_heal(&bytes, era)
                .map(|_| volume.rescue.regain(healed))
        })?
    }
}
