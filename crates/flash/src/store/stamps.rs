//! Which segments of the table a checkpoint must write.
//!
//! - A segment's stamp is the number of the first checkpoint that had it as it is.
//! - An area that holds one checkpoint whole needs only the segments with a later stamp.

use crate::format::geometry::SEGMENT_CHUNKS;
use crate::format::superblock::CheckpointRef;
use crate::sheets::Sheets;
use crate::units::ChunkId;

/// Each checkpoint also writes one in so many of the others, so that none rots unseen for ever.
const REFRESH_EVERY: u64 = 64;

#[derive(Clone, Copy, Default)]
struct Segment {
    /// Zero if it has changed since the last checkpoint.
    stamp: u32,
    /// What only guides the policies has changed.
    is_warmer: bool,
}

#[derive(Default)]
pub(crate) struct Stamps {
    segments: Sheets<Segment>,
    /// For each area, the checkpoint that it holds on every copy, if that is known.
    areas: [Option<u64>; 2],
    /// Counts the times that this was forgotten.
    doubts: u64,
}

/// A checkpoint that is being written.
#[derive(Clone, Copy)]
pub(crate) struct Capture {
    pub number: u64,
    /// It is the last before a stop, and so has the heat of every block.
    pub is_last: bool,
    since: Option<u64>,
    doubts: u64,
}

impl Stamps {
    pub fn restore(&mut self, chunk: ChunkId, stamp: u32) {
        self.segment(chunk).stamp = stamp;
    }

    pub fn note_whole(&mut self, checkpoint: &CheckpointRef) {
        self.areas[checkpoint.area()] = checkpoint.contents.stamps.map(|_| checkpoint.number);
    }

    pub fn note_change(&mut self, chunk: ChunkId) {
        self.segment(chunk).stamp = 0;
    }

    pub fn note_heat(&mut self, chunk: ChunkId) {
        self.segment(chunk).is_warmer = true;
    }

    /// The next checkpoint in each area is written in full.
    pub fn doubt_areas(&mut self) {
        (self.areas, self.doubts) = ([None; 2], self.doubts + 1);
    }

    pub fn begin(&mut self, number: u64, is_last: bool) -> Capture {
        Capture {
            number,
            is_last,
            since: self.areas[(number % 2) as usize].take(),
            doubts: self.doubts,
        }
    }

    /// The stamp of the segment that starts with `chunk`, and whether it must be written.
    pub fn capture(&mut self, capture: &Capture, chunk: ChunkId) -> (u32, bool) {
        let segment = self.segment(chunk);
        if segment.stamp == 0 || (capture.is_last && segment.is_warmer) {
            *segment = Segment {
                stamp: capture.number as u32,
                is_warmer: false,
            };
        }
        let turn = u64::from(chunk.0 / SEGMENT_CHUNKS) + capture.number / 2;
        let is_due = !capture.is_last && turn.is_multiple_of(REFRESH_EVERY);
        (
            segment.stamp,
            is_due
                || capture
                    .since
                    .is_none_or(|since| u64::from(segment.stamp) > since),
        )
    }

    pub fn end(&mut self, capture: &Capture) {
        self.areas[(capture.number % 2) as usize] =
            Some(capture.number).filter(|_| capture.doubts == self.doubts);
    }

    fn segment(&mut self, chunk: ChunkId) -> &mut Segment {
        self.segments.get_mut((chunk.0 / SEGMENT_CHUNKS) as usize)
    }
}
