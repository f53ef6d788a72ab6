//! Overwriting what a failed flash has lost makes it readable again.

use std::ops::Range;

use super::durable::Patience;
use crate::state::volume::VolumeState;
use crate::units::SECTOR;
use crate::{IoError, Volume};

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
        let first = self.lost.overlapping(bytes).next();
        first.map_or(Ok(()), |lost| {
            Err(IoError::Lost {
                offset: lost.start.max(bytes.start),
            })
        })
    }
}

impl Volume {
    /// Waits out any rescue in progress.
    pub(crate) async fn era(&self) -> Result<Era, IoError> {
        let mut patience = Patience::default();
        self.until(|state| {
            let volume = &state.volumes[self.id()];
            volume
                .era()
                .map(Ok)
                .or_else(|| patience.exhausted(volume).map(Err))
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

    async fn forget_loss(&self, bytes: Range<u64>, era: Era) -> Result<(), IoError> {
        // The sector at the volume's end may be short.
        let healed = bytes.start..bytes.end.next_multiple_of(SECTOR as u64);
        self.record_loss(|_, lost| {
            if matches!(self.must_heal(&bytes, era), Ok(true)) {
                lost.remove(healed.clone());
            }
        })
        .await?;
        self.with_attached(|state| {
            let volume = &mut state.volumes[self.id()];
            volume
                .must_heal(&bytes, era)
                .map(|_| volume.lost.remove(healed))
        })?
    }
}
