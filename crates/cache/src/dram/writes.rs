//! One volume's writes that are durable nowhere yet, in the order in which they came.
//!
//! - Each frame with such writes is listed under the stamp of the oldest, until that is durable.
//! - A frame that is written again while a job has it is listed twice.

use std::collections::BTreeMap;
use std::time::Duration;

use hotplate_flash::{Block, Blocks};

use super::frames::{Frames, Stamp};
use super::id::FrameId;

#[derive(Clone, Copy)]
pub(crate) struct Unpersisted {
    pub frame: FrameId,
    pub since: Duration,
}

#[derive(Default)]
pub(crate) struct Writes {
    last_stamp: u64,
    unpersisted: BTreeMap<u64, Unpersisted>,
    /// Writes up to this stamp are to be persisted now.
    due_through: u64,
    /// Single blocks that are to be persisted now, each up to a stamp.
    urgent: BTreeMap<Block, u64>,
    /// Frames that have been persisted, ever.
    persisted_frames: u64,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.unpersisted.is_empty()
    }

    pub fn last_stamp(&self) -> u64 {
        self.last_stamp
    }

    pub fn persisted_frames(&self) -> u64 {
        self.persisted_frames
    }

    /// With their stamps.
    pub fn oldest_first(&self) -> impl Iterator<Item = (u64, Unpersisted)> {
        self.unpersisted
            .iter()
            .map(|(&stamp, &write)| (stamp, write))
    }

    /// The same, for those that nobody has asked for yet.
    pub fn not_due(&self) -> impl Iterator<Item = (u64, Unpersisted)> {
        let later = self.unpersisted.range(self.due_through + 1..);
        later.map(|(&stamp, &write)| (stamp, write))
    }

    pub fn is_persisted_through(&self, stamp: u64) -> bool {
        (self.unpersisted.first_key_value()).is_none_or(|(&oldest, _)| oldest > stamp)
    }

    /// Whether all that was asked for by `make_due` is durable.
    pub fn has_caught_up(&self) -> bool {
        self.is_persisted_through(self.due_through)
    }

    /// Whether someone may be waiting for a write to be persisted.
    pub fn has_due(&self) -> bool {
        !self.urgent.is_empty() || !self.has_caught_up()
    }

    /// False if they were due already.
    pub(super) fn make_due(&mut self, through: u64) -> bool {
        assert!(
            through <= self.last_stamp,
            "a write is waited for before it is made"
        );
        let is_more = through > self.due_through;
        self.due_through = self.due_through.max(through);
        is_more
    }

    pub(super) fn make_urgent(&mut self, blocks: Blocks) {
        let stamp = self.last_stamp;
        (self.urgent).extend(blocks.iter().map(|block| (block, stamp)));
    }

    /// Counts a write. It gets the frame's `stamp`, unless an earlier one has that.
    pub(super) fn note_write(&mut self, stamp: &mut Option<Stamp>, write: Unpersisted) {
        self.last_stamp += 1;
        if stamp.is_none() {
            *stamp = Stamp::new(self.last_stamp);
            self.unpersisted.insert(self.last_stamp, write);
        }
    }

    pub(super) fn since(&self, stamp: Stamp) -> Duration {
        self.unpersisted[&stamp.get()].since
    }

    /// `done` is durable, or an older stamp of its frame stands for it now.
    pub(super) fn note_end(&mut self, done: Option<Stamp>, is_durable: bool) {
        self.persisted_frames += u64::from(is_durable);
        let is_listed = done.is_none_or(|stamp| self.unpersisted.remove(&stamp.get()).is_some());
        assert!(is_listed, "a flush could have missed a write");
    }

    /// The frames whose writes someone is waiting for, and that no job is persisting yet.
    pub(super) fn frames_due(
        &mut self,
        frames: &Frames,
        frame_of: impl Fn(Block) -> Option<FrameId>,
        most: usize,
    ) -> Vec<FrameId> {
        let mut due = Vec::new();
        self.urgent.retain(|&block, &mut stamp| {
            let Some(id) = frame_of(block).filter(|&id| !frames[id].is_persisted_through(stamp))
            else {
                return false;
            };
            if !frames[id].persisting
                && frames[id].is_persisted_through(self.due_through)
                && due.len() < most
            {
                due.push(id);
            }
            true
        });
        let flushed = self.unpersisted.range(..=self.due_through);
        let waiting = flushed
            .map(|(_, write)| write.frame)
            .filter(|&id| !frames[id].persisting);
        due.extend(waiting.take(most - due.len()));
        due
    }

    /// `own` are all the volume's frames.
    pub(super) fn check(&self, frames: &Frames, own: &[FrameId]) {
        let mut stamps = 0;
        for &id in own {
            let frame = &frames[id];
            assert_eq!(
                frame.stamp.is_some(),
                !frame.unpersisted.is_empty(),
                "the stamp of {id:?}"
            );
            assert!(
                frame.persisting || frame.persisting_stamp.is_none(),
                "{id:?}"
            );
            for stamp in frame.stamp.into_iter().chain(frame.persisting_stamp) {
                assert_eq!(
                    self.unpersisted.get(&stamp.get()).map(|write| write.frame),
                    Some(id),
                    "a write is listed wrongly"
                );
                stamps += 1;
            }
        }
        assert_eq!(
            self.unpersisted.len(),
            stamps,
            "a write is listed that no frame has"
        );
    }
}
