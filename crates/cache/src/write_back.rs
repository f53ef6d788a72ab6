//! What a volume's destager remembers between its steps, and what makes it hurry.
//!
//! - A volume has one destager at most, whose batches in flight share no block.
//! - A block of such a batch stays listed until its being clean is durable, so that no write goes
//!   around it meanwhile (invariant 5).
//! - A write is not acknowledged from the cache during a drain, or while the mirror is lacking.

use std::collections::VecDeque;
use std::time::Duration;

use hotplate_device::Waiters;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, DirtyChunk};

use crate::pace::DevicePace;

/// How the destager has fared.
#[derive(Default)]
pub(crate) struct Setbacks {
    /// Steps in a row that achieved nothing.
    pub in_a_row: u32,
    pub ever: u64,
    pub last_error: Option<IoError>,
    /// It rests until then.
    pub retry_at: Duration,
}

#[derive(Default)]
pub(crate) struct WriteBack {
    is_running: bool,
    /// The origin's fingerprint is taken, so it must stay as it is unless a drain or a rescue needs it.
    is_retired: bool,
    is_nudged: bool,
    resting: Waiters,
    drains: u32,
    lacks_mirror: bool,
    /// The next blocks to destage, in address order.
    window: VecDeque<Block>,
    /// The window's last chunk. The next window starts after it if this one had failures.
    window_end: Option<DirtyChunk>,
    has_window_failed: bool,
    /// In address order.
    writing: Vec<Block>,
    /// Blocks to destage at full speed, whatever the watermarks say.
    owed_blocks: u64,
    has_spilled_last: bool,
    unflushed_since: Option<Duration>,
    setbacks: Setbacks,
    pace: DevicePace,
}

/// What others ask of the destager.
impl WriteBack {
    /// For a volume that has just been attached.
    pub fn restart(&mut self, lacks_mirror: bool) {
        assert!(
            !self.is_running && self.drains == 0,
            "the volume was still in use"
        );
        *self = Self {
            lacks_mirror,
            ..Self::default()
        };
    }

    pub fn is_running(&self) -> bool {
        self.is_running
    }

    /// False if it is running already.
    pub fn try_start(&mut self) -> bool {
        !std::mem::replace(&mut self.is_running, true)
    }

    /// Cuts its rest short.
    pub fn nudge(&mut self) {
        self.is_nudged = true;
        self.resting.wake();
    }

    pub fn press(&mut self, blocks: u64) {
        self.owed_blocks = self.owed_blocks.max(blocks);
    }

    pub fn owed_blocks(&self) -> u64 {
        self.owed_blocks
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired
    }

    pub fn set_retired(&mut self, is_retired: bool) {
        self.is_retired = is_retired;
    }

    pub fn allows_dirty_data(&self) -> bool {
        !self.is_draining() && !self.lacks_mirror
    }

    pub fn is_draining(&self) -> bool {
        self.drains > 0
    }

    pub fn begin_drain(&mut self) {
        self.drains += 1;
    }

    pub fn end_drain(&mut self) {
        self.drains = self.drains.strict_sub(1);
    }

    /// Says whether that is news.
    pub fn set_lacks_mirror(&mut self, lacks_mirror: bool) -> bool {
        std::mem::replace(&mut self.lacks_mirror, lacks_mirror) != lacks_mirror
    }

    pub fn is_writing(&self, blocks: Blocks) -> bool {
        let next = self.writing.partition_point(|&block| block < blocks.first);
        (self.writing.get(next)).is_some_and(|&block| block < blocks.end)
    }

    pub fn setbacks(&self) -> &Setbacks {
        &self.setbacks
    }

    pub fn block_time(&self) -> Duration {
        self.pace.block_time()
    }

    pub fn check(&self) {
        assert!(
            self.writing.is_sorted_by(|a, b| a < b),
            "a block is destaged twice at once"
        );
        assert!(
            self.is_running || self.writing.is_empty(),
            "a batch has no destager"
        );
    }
}

/// The destager's own steps.
impl WriteBack {
    pub fn begin_step(&mut self) {
        assert!(
            self.is_running && self.writing.is_empty(),
            "two steps at once"
        );
        self.is_nudged = false;
    }

    /// There is nothing left to do.
    pub fn stop(&mut self) {
        (self.is_running, self.owed_blocks) = (false, 0);
        (self.window, self.unflushed_since) = (VecDeque::new(), None);
    }

    /// What to wait on, unless it has been nudged since the step began.
    pub fn rest(&mut self) -> Result<(), &mut Waiters> {
        self.is_nudged.then_some(()).ok_or(&mut self.resting)
    }

    /// For how long the origin has had direct writes to flush, if it has any.
    pub fn unflushed_for(&mut self, is_unflushed: bool, now: Duration) -> Option<Duration> {
        self.unflushed_since = is_unflushed.then(|| self.unflushed_since.unwrap_or(now));
        self.unflushed_since.map(|since| now - since)
    }

    /// Spills take turns with the rest, so that neither waits for ever.
    pub fn is_turn_of_spills(&mut self) -> bool {
        !std::mem::take(&mut self.has_spilled_last)
    }

    pub fn note_spill(&mut self) {
        self.has_spilled_last = true;
    }

    pub fn next_in_window(&mut self) -> Option<Block> {
        self.window.pop_front()
    }

    /// The chunk after which the next window starts, so that blocks that keep failing do not keep
    /// the others waiting.
    pub fn resume_after(&self) -> Option<DirtyChunk> {
        self.window_end.filter(|_| self.has_window_failed)
    }

    pub fn set_window(&mut self, sorted: Vec<Block>, end: Option<DirtyChunk>) {
        (self.window, self.window_end, self.has_window_failed) = (sorted.into(), end, false);
    }

    /// They stay listed until the step ends.
    pub fn begin_writing(&mut self, sorted: impl Iterator<Item = Block>) {
        self.writing.extend(sorted);
        // Merges the two sorted runs.
        self.writing.sort();
    }

    pub fn note_batch(
        &mut self,
        written: u32,
        has_failures: bool,
        started: Duration,
        now: Duration,
    ) {
        self.has_window_failed |= has_failures;
        self.owed_blocks = self.owed_blocks.saturating_sub(written.into());
        self.pace.note(written, started, now);
    }

    /// A batch has ended while its step goes on.
    pub fn end_writing(&mut self, sorted: &[Block]) {
        self.writing
            .retain(|block| sorted.binary_search(block).is_err());
        (self.setbacks.in_a_row, self.unflushed_since) = (0, None);
    }

    pub fn blocks_in_flight(&self) -> u64 {
        self.writing.len() as u64
    }

    pub fn has_window(&self) -> bool {
        !self.window.is_empty()
    }

    pub fn has_window_failed(&self) -> bool {
        self.has_window_failed
    }

    /// An error means that the step achieved nothing.
    pub fn end_step(&mut self, result: Result<(), IoError>) {
        self.writing = Vec::new();
        match result {
            Ok(()) => (self.setbacks.in_a_row, self.unflushed_since) = (0, None),
            Err(error) => {
                self.setbacks.in_a_row += 1;
                self.setbacks.ever += 1;
                self.setbacks.last_error = Some(error);
            }
        }
    }

    pub fn rest_until(&mut self, time: Duration) {
        self.setbacks.retry_at = time;
    }
}
