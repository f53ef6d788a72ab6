//! What can go wrong: with one request, or with the cache as a whole.

use std::fmt::Display;
use std::ops::Range;

use hotplate_device::DeviceError;
use hotplate_export::IoError;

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

impl From<DeviceError> for Error {
    fn from(error: DeviceError) -> Self {
        Self::Io(error.into())
    }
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
