//! What a block's heat byte says: the kind of its last access, and how long ago that was.

use crate::Heat;

pub(super) const CLASSES: usize = 32;
pub(super) const MAX_USES: u8 = 5;

// The low three bits are the uses of a block that was last read, or one of these.
const WRITTEN_NEW: u8 = 6;
const WRITTEN_AGAIN: u8 = 7;

/// Blocks of one class are expected to be read again at the same rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Class(u8);

impl Class {
    pub fn new(uses: u8, write: bool, request_pages: u32) -> Self {
        let size = match request_pages {
            0..=2 => 0,
            3..=7 => 1,
            8..=15 => 2,
            _ => 3,
        };
        let history = match (write, uses) {
            (false, _) => uses.min(MAX_USES),
            (true, 0) => WRITTEN_NEW,
            (true, _) => WRITTEN_AGAIN,
        };
        Self(size << 3 | history)
    }

    pub fn of(heat: Heat) -> Self {
        Self(heat.0 % CLASSES as u8)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Roughly how many accesses came before the last.
    pub fn uses(self) -> u8 {
        match self.0 & 7 {
            WRITTEN_NEW => 0,
            WRITTEN_AGAIN => 2,
            uses => uses,
        }
    }

    /// What missing a block costs, against the average. Those of a small request share their seek
    /// with few others. The true spread is wider, but bytes from the origin count too.
    pub fn miss_cost(self) -> f32 {
        [1.5, 1.15, 0.85, 0.7][self.index() >> 3]
    }

    pub fn is_large(self) -> bool {
        self.0 >> 3 >= 2
    }

    pub fn is_reread(self) -> bool {
        self.uses() > 0 && !self.is_write()
    }

    pub fn is_write(self) -> bool {
        self.0 & 7 >= WRITTEN_NEW
    }

    pub fn heat(self, stamp: Stamp) -> Heat {
        let bits = match stamp {
            Stamp::Read { epoch } => epoch % EPOCHS,
            Stamp::Idle { laps } => EPOCHS + laps.min(MAX_IDLE_LAPS),
        };
        Heat(bits << 5 | self.0)
    }
}

/// An epoch is a third of a lap, so a lap overlaps four.
pub(super) const EPOCHS: u8 = 4;
pub(super) const MAX_IDLE_LAPS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stamp {
    /// It was read after it was last written to flash.
    Read { epoch: u8 },
    /// It had been unused for about this many laps when it was last written to flash.
    Idle { laps: u8 },
}

impl Stamp {
    pub fn of(heat: Heat) -> Self {
        match heat.0 >> 5 {
            epoch @ 0..EPOCHS => Self::Read { epoch },
            bits => Self::Idle {
                laps: bits - EPOCHS,
            },
        }
    }
}
