//! What the flash is to a volume, and what failed flashes have lost of it.
//!
//! - The stages follow each other in their order, and a new flash begins them again.
//! - During a rescue nothing is promised durable, since it is not yet known what is lost.
//! - A lost range fails reads until a write that began after the rescue has made it whole.

use std::ops::Range;

use hotplate_export::IoError;
use hotplate_flash::{Losses, Mark};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    OnFlash,
    /// It has failed, and what can still be read of the dirty data is going to the origin.
    Salvaging,
    /// It is given up, and the DRAM copies of what it lost are going to the origin.
    Spilling,
    WithoutFlash,
}

/// How many flashes had failed under the volume when a write began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Era(u32);

pub(crate) struct Rescue {
    stage: Stage,
    failures: u32,
    /// Bytes whose newest data failed with a flash.
    lost: Losses,
}

impl Rescue {
    pub fn new(has_flash: bool) -> Self {
        let stage = if has_flash {
            Stage::OnFlash
        } else {
            Stage::WithoutFlash
        };
        Self {
            stage,
            failures: 0,
            lost: Losses::default(),
        }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn has_flash(&self) -> bool {
        self.stage == Stage::OnFlash
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.stage, Stage::Salvaging | Stage::Spilling)
    }

    pub fn lost(&self) -> &Losses {
        &self.lost
    }

    /// `None` during a rescue.
    pub fn era(&self) -> Option<Era> {
        (!self.is_under_way()).then_some(Era(self.failures))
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

    /// The flash has failed. A volume that was not on it has nothing to rescue.
    pub fn begin(&mut self) {
        if self.has_flash() {
            (self.stage, self.failures) = (Stage::Salvaging, self.failures + 1);
        }
    }

    /// These bytes are only on the flash with the mark `failed`.
    pub fn lose(&mut self, failed: Mark, ranges: impl IntoIterator<Item = Range<u64>>) {
        assert_eq!(
            self.stage,
            Stage::Salvaging,
            "data is given up outside a rescue"
        );
        self.lost.add(failed, ranges);
    }

    pub fn end_salvaging(&mut self) {
        self.advance(Stage::Salvaging, Stage::Spilling);
    }

    pub fn finish(&mut self) {
        self.advance(Stage::Spilling, Stage::WithoutFlash);
    }

    pub fn take_new_flash(&mut self) {
        self.advance(Stage::WithoutFlash, Stage::OnFlash);
    }

    /// The newest data of these bytes is durable again.
    pub fn regain(&mut self, bytes: Range<u64>) {
        self.lost.remove(bytes);
    }

    /// For a volume that is not served: what its ledger knows.
    pub fn set_losses(&mut self, losses: Losses) {
        self.lost = losses;
    }

    /// Panics unless the stage fits the flash, and the volume's count of slots.
    pub fn check(&self, flash_works: bool, slots: u64) {
        assert!(
            !self.is_under_way() || !flash_works,
            "a rescue from a flash that works"
        );
        let may_have_slots = matches!(self.stage, Stage::OnFlash | Stage::Salvaging);
        assert!(
            may_have_slots || slots == 0,
            "{slots} slots in {:?}",
            self.stage
        );
    }

    fn advance(&mut self, from: Stage, to: Stage) {
        assert_eq!(self.stage, from, "a stage of the rescue is skipped");
        self.stage = to;
    }
}
