//! Overwriting what a failed flash has lost makes it readable again.

use std::ops::Range;

use futures::future::join;

use super::durable::OriginWait;
use crate::Volume;
use crate::state::volume::VolumeState;
use crate::units::SECTOR;
use hotplate_export::IoError;

/// How many flashes had failed under the volume when a write began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Era(u32);

impl VolumeState {
    /// `None` during a rescue, when it is not yet known what is lost.
    pub fn era(&self) -> Option<Era> {
        (!self.flash_use.is_failing()).then_some(Era(self.flash_failures))
    }

    /// Whether a write that began in `era` must heal `bytes`. It fails if the loss may be its own.
    pub fn must_heal(&self, bytes: &Range<u64>, era: Era) -> Result<bool, IoError> {
        match self.check_not_lost(bytes) {
            Err(lost) if self.era() != Some(era) => Err(lost),
            checked => Ok(checked.is_err()),
        }
    }

    pub fn check_not_lost(&self, bytes: &Range<u64>) -> Result<(), IoError> {
        let first = self.lost.first_in(bytes);
        first.map_or(Ok(()), |offset| Err(IoError::Lost { offset }))
    }
}

impl Volume {
    /// Waits out any rescue in progress.
    pub(crate) async fn era(&self) -> Result<Era, IoError> {
        let mut wait = OriginWait::default();
        self.until(|state| {
            let volume = &state.volumes[self.id()];
            volume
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
        self.engine.to_the_end(heal).await.ok_or(IoError::Closed)?
    }

    fn must_heal(&self, bytes: &Range<u64>, era: Era) -> Result<bool, IoError> {
        self.with_attached(|state| state.volumes[self.id()].must_heal(bytes, era))?
    }

    /// One small record in the journal and one in the ledger, however many ranges there are.
    async fn forget_loss(&self, bytes: Range<u64>, era: Era) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        // The sector at the volume's end may be short.
        let healed = bytes.start..bytes.end.next_multiple_of(SECTOR as u64);
        let _turn = self.served.recording.lock().await;
        if !self.must_heal(&bytes, era)? {
            return Ok(());
        }
        let ticket = self.with_attached(|state| {
            if let Some(log) = state.working_log() {
                log.healings.push_back((id, healed.clone()));
            }
            state.draw_ticket()
        })?;
        let journaled = engine.until_flash(|state| state.is_honoured(ticket));
        let recorded = self.tell_ledger(|ledger, name| ledger.record_healing(name, healed.clone()));
        join(journaled, recorded).await.1?;
        self.with_attached(|state| {
            let volume = &mut state.volumes[id];
            volume
                .must_heal(&bytes, era)
                .map(|_| volume.lost.remove(healed))
        })?
    }
}
