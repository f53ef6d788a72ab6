//! What one line of any format says.

use std::time::Duration;

use super::Kind;
use super::fields::{Fields, Problem};

pub(super) struct Record<'a> {
    /// From any starting point.
    pub time: Duration,
    /// The fields that name the disk.
    pub disk: Fields<'a>,
    pub kind: Kind,
    pub offset: u64,
    pub len: u64,
    pub flush_first: bool,
    /// The records before this one were a poorer account of the trace, and do not count.
    pub starts_over: bool,
}

/// `None` for a sound line that is no request.
pub(super) type Parsed<'a> = Result<Option<Record<'a>>, Problem>;

impl<'a> Record<'a> {
    pub fn new(time: Duration, disk: &[&'a [u8]], kind: Kind, offset: u64, len: u64) -> Self {
        Self {
            time,
            disk: Fields::from_slice(disk),
            kind,
            offset,
            len,
            flush_first: false,
            starts_over: false,
        }
    }
}
