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
        match self.lost.overlapping(bytes).next() {
            Some(lost) if self.era() != Some(era) => Err(IoError::Lost {
                offset: lost.start.max(bytes.start),
            }),
            lost => Ok(lost.is_some()),
        }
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
        let must_heal =
            || self.with_attached(|state| state.volumes[self.id()].must_heal(&bytes, era))?;
        if !must_heal()? {
            return Ok(());
        }
        // A crash must not find the range healed but its new data gone.
        self.flush().await?;
        // The sector at the volume's end may be short.
        let healed = bytes.start..bytes.end.next_multiple_of(SECTOR as u64);
        self.record_loss(|_, lost| {
            if matches!(must_heal(), Ok(true)) {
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
