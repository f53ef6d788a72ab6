//! What can go wrong: with one request, or with the cache as a whole.

use std::io;
use std::ops::Range;
use std::sync::Arc;

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum IoError {
    #[error("the request reaches past the end of the volume")]
    OutOfRange,
    #[error("the request is longer than {} bytes", crate::MAX_REQUEST_BYTES)]
    TooLong,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the volume is no longer served")]
    Closed,
    #[error("the data at byte {offset} was lost to damage on flash; overwrite it to use it again")]
    Lost { offset: u64 },
    #[error("{action} {device} failed: {cause}")]
    Device {
        /// Such as "reading at byte 4096 of".
        action: String,
        device: String,
        cause: Arc<io::Error>,
    },
}

impl IoError {
    /// Whether a device ran out of space, which both protocols report apart from other errors.
    pub fn is_no_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Device { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }
}

/// Why the cache could not be opened, changed or drained.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] IoError),
    #[error("{0}")]
    Invalid(String),
    #[error(
        "flash {device} holds data that is not hotplate's; if that can be destroyed, run \
         `hotplate format --force --flash {device}`"
    )]
    ForeignFlash { device: String },
    #[error(
        "flash {device} has a newer format ({needs}) than this hotplate reads; upgrade hotplate"
    )]
    NewerFormat { device: String, needs: String },
    #[error("flash {device} is damaged: {what}")]
    DamagedFlash { device: String, what: String },
    #[error(
        "the flash caches volume {volume} for another origin: {expected}, not {found}; give that \
         origin, or drain it and run `hotplate format --force` on the flash"
    )]
    WrongOrigin {
        volume: String,
        expected: String,
        found: String,
    },
    #[error("volume {volume} has lost data to damage on flash, in the byte ranges {ranges:?}")]
    LostData {
        volume: String,
        ranges: Vec<Range<u64>>,
    },
}
