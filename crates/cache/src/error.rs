//! What can go wrong: with one request, or with the cache as a whole.

use std::fmt::Display;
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
    pub(crate) fn device(action: String, device: &str, cause: io::Error) -> Self {
        Self::Device {
            action,
            device: device.to_owned(),
            cause: Arc::new(cause),
        }
    }

    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self, Self::Device { cause, .. } if cause.kind() == io::ErrorKind::TimedOut)
    }

    /// Whether a device is only slow or away, so that the same request may succeed later.
    pub fn is_passing(&self) -> bool {
        use io::ErrorKind::*;
        // ENXIO, ENODEV, ENOLINK and ESHUTDOWN, with which Linux reports a device that has left.
        const LEFT: [i32; 4] = [6, 19, 67, 108];
        let Self::Device { cause, .. } = self else {
            return false;
        };
        let is_unreachable = matches!(
            cause.kind(),
            TimedOut
                | WouldBlock
                | NotConnected
                | BrokenPipe
                | ConnectionRefused
                | ConnectionReset
                | ConnectionAborted
                | HostUnreachable
                | NetworkUnreachable
                | NetworkDown
                | OutOfMemory
        );
        is_unreachable
            || self.is_of_ledger()
            || cause
                .raw_os_error()
                .is_some_and(|code| LEFT.contains(&code))
    }

    /// Whether it is the ledger that has failed, and no device.
    pub fn is_of_ledger(&self) -> bool {
        matches!(self, Self::Device { action, .. } if action.starts_with("recording"))
    }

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
    #[error("{problem}; {remedy}")]
    Refused { problem: String, remedy: String },
    /// The ledger's words, which say what to do too.
    #[error("{0}")]
    Objection(String),
    #[error(
        "flash {device} holds data that is not hotplate's; if that can be destroyed, run \
         `hotplate format --force --flash {device}`"
    )]
    ForeignFlash { device: String },
    #[error(
        "flash {device} has a newer format ({needs}) than this hotplate reads; upgrade hotplate"
    )]
    NewerFormat { device: String, needs: String },
    #[error("this copy of the cache is out of date: {newer} has gone on without it")]
    Superseded { newer: String },
    #[error("flash {device} is damaged: {what}")]
    DamagedFlash { device: String, what: String },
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

impl Error {
    pub(crate) fn refused(problem: impl Display, remedy: impl Display) -> Self {
        Self::Refused {
            problem: problem.to_string(),
            remedy: remedy.to_string(),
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
