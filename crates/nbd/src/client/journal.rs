//! Writes that the server has acknowledged but not flushed, and so may yet lose.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Operation;
use crate::wire::NBD_CMD_FLAG_FAST_ZERO;

const MAX_BYTES: usize = 32 << 20;
const MAX_WRITES: usize = 4096;
/// So that an idle device gives its memory back.
const MAX_AGE: Duration = Duration::from_secs(5);

/// How many writes had been acknowledged, ever.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark(usize);

/// In the order of acknowledgement, which is the order of application wherever two overlap.
#[derive(Default)]
pub(super) struct Journal {
    writes: VecDeque<(Operation, Instant)>,
    bytes: usize,
    forgotten: usize,
}

impl Journal {
    pub fn record(&mut self, write: &Operation) {
        self.bytes += write.payload_len();
        let mut again = write.repeat();
        // Zeroes that were acknowledged must come back, however slowly.
        again.request.flags &= !NBD_CMD_FLAG_FAST_ZERO;
        self.writes.push_back((again, Instant::now()));
    }

    pub fn mark(&self) -> Mark {
        Mark(self.forgotten + self.writes.len())
    }

    /// For when a flush that was sent at `mark` has succeeded.
    pub fn forget_before(&mut self, mark: Mark) {
        for (write, _) in self.writes.drain(..mark.0 - self.forgotten) {
            self.bytes -= write.payload_len();
        }
        self.forgotten = mark.0;
    }

    pub fn writes(&self) -> impl Iterator<Item = &Operation> {
        self.writes.iter().map(|(write, _)| write)
    }

    pub fn is_full(&self, bytes_in_flight: usize) -> bool {
        self.bytes + bytes_in_flight >= MAX_BYTES || self.writes.len() >= MAX_WRITES
    }

    /// From half full on, so that writes go on during the flush.
    pub fn is_filling(&self) -> bool {
        self.bytes >= MAX_BYTES / 2 || self.writes.len() >= MAX_WRITES / 2
    }

    pub fn is_stale(&self) -> bool {
        self.writes
            .front()
            .is_some_and(|(_, at)| at.elapsed() >= MAX_AGE)
    }
}
