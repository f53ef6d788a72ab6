//! Why the cache could not be opened, changed or drained.
//!
//! An error says what is wrong, and with what. What to do about it is for the program to say.

use std::ops::Range;

use hotplate_export::IoError;
use hotplate_flash::Error as FlashError;
use hotplate_policy::Size;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] IoError),
    /// Never a failed request or record, which is `Io`.
    #[error(transparent)]
    Flash(FlashError),
    #[error(transparent)]
    Setting(#[from] BadSetting),
    #[error("origin {origin} {reason}")]
    Origin { origin: String, reason: UnfitOrigin },
    #[error("volume {volume} has the same {what} as volume {other}")]
    NotApart {
        volume: String,
        what: &'static str,
        other: String,
    },
    #[error("one cache serves at most {most} volumes")]
    TooManyVolumes { most: usize },
    #[error("the flash has no absent volume {volume}")]
    NotAbsent { volume: String },
    #[error("the cache already has a working flash")]
    FlashWorks,
    #[error("dirty data is still being rescued from the failed flash")]
    RescueUnderWay,
    #[error(
        "volume {volume} has lost data to damage on flash, at bytes {}",
        list_ranges(ranges)
    )]
    LostData {
        volume: String,
        ranges: Vec<Range<u64>>,
    },
    #[error(
        "volume {volume} is still dirty at bytes {}: {cause}",
        list_ranges(ranges)
    )]
    Undrained {
        volume: String,
        ranges: Vec<Range<u64>>,
        cause: IoError,
    },
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum BadSetting {
    #[error("a block size of {0} bytes is impossible")]
    BlockSize(u32),
    #[error("volume {volume} has sectors of {bytes} bytes")]
    SectorSize { volume: String, bytes: u32 },
    #[error("priority {0} is impossible")]
    Priority(u8),
    #[error("shares from {least}% to {most}% are impossible")]
    Shares { least: u8, most: u8 },
    #[error("{0}")]
    Policy(String),
    #[error("a mirror, a take-over and a format all need a flash device")]
    NoFlash,
    #[error(
        "too little DRAM: it is {dram} and must be at least {least}, and the index needs {index} of memory besides"
    )]
    LittleDram {
        dram: Size,
        least: Size,
        index: Size,
    },
    #[error("{dram} of DRAM is more than {most} blocks")]
    MuchDram { dram: Size, most: u64 },
    #[error(
        "too little DRAM: the index needs {index} and the cache {dram}, {total} in all, but only {available} is available"
    )]
    LittleMemory {
        index: Size,
        dram: Size,
        total: Size,
        available: Size,
    },
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum UnfitOrigin {
    #[error("is too small: it has {size} bytes, less than one sector")]
    TooSmall { size: u64 },
    #[error("has more than {most} bytes")]
    TooLarge { most: u64 },
    #[error("has shrunk from {had} to {has} bytes")]
    Shrunk { volume: String, had: u64, has: u64 },
    #[error("is read-only")]
    ReadOnly,
}

impl UnfitOrigin {
    pub(crate) fn of(self, origin: &str) -> Error {
        Error::Origin {
            origin: origin.to_owned(),
            reason: self,
        }
    }
}

impl From<FlashError> for Error {
    fn from(error: FlashError) -> Self {
        match error {
            FlashError::Device(error) => IoError::Device(error).into(),
            FlashError::Unrecorded(error) => IoError::Unrecorded(error).into(),
            FlashError::Halted => IoError::Closed.into(),
            other => Self::Flash(other),
        }
    }
}

/// Each range by its first and last byte.
pub fn list_ranges(ranges: &[Range<u64>]) -> String {
    const SHOWN: usize = 20;
    let shown = ranges
        .iter()
        .take(SHOWN)
        .map(|range| format!("{}-{}", range.start, range.end.saturating_sub(1)));
    let list = shown.collect::<Vec<_>>().join(", ");
    match ranges.len().saturating_sub(SHOWN) {
        0 => list,
        more => format!("{list} and {more} more ranges"),
    }
}
