//! One chunk, and its places in the orders of its volume's chunks.

use std::collections::BTreeSet;

use super::tally::Tally;
use crate::units::{ChunkId, VolumeId};

/// A chunk no fuller than this is compacted before any block is evicted.
const SPARSE_PERCENT: u32 = 75;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Free,
    Open,
    Closed,
    Reclaiming,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Chunk {
    pub opened: u64,
    /// In seconds, while it has anything to destage.
    pub dirty_since: u32,
    pub volume: VolumeId,
    /// Slots handed out.
    pub used: u16,
    /// Slots handed out whose commit has not finished.
    pub writing: u16,
    pub tally: Tally<u16>,
    pub phase: Phase,
    /// Reclaim has failed to empty it, so it waits its turn however sparse it is.
    pub stuck: bool,
    /// Its device is to be given up, and cannot give its dirty blocks. They count as lost.
    pub is_stranded: bool,
    /// Those who need it to stay as it is, whatever becomes of its blocks.
    pub pins: u8,
}

/// What a chunk adds to its volume: its tally, and its place in each order.
#[derive(Default, PartialEq)]
pub(super) struct Filing {
    pub tally: Tally<u16>,
    all: Option<(u64, ChunkId)>,
    by_age: Option<(u64, ChunkId)>,
    sparse: Option<(u16, ChunkId)>,
    parked: Option<(u16, ChunkId)>,
    dirty: Option<DirtyChunk>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DirtyChunk {
    /// In seconds.
    pub since: u32,
    opened: u64,
    pub chunk: ChunkId,
}

/// One volume's chunks.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Holdings {
    pub tally: Tally<u64>,
    /// Those that are being filled, by stream.
    pub open: [Option<ChunkId>; 3],
    /// The oldest first.
    pub all: BTreeSet<(u64, ChunkId)>,
    /// The same, of those that reclaim may take.
    pub by_age: BTreeSet<(u64, ChunkId)>,
    pub sparse: BTreeSet<(u16, ChunkId)>,
    /// Mostly dirty: moving them would win little, so they wait for the destager.
    pub parked: BTreeSet<(u16, ChunkId)>,
    /// Those with something to destage, the longest waiting first.
    pub dirty: BTreeSet<DirtyChunk>,
    /// All its blocks are to go, a chunk at a time.
    pub is_being_emptied: bool,
}

impl Chunk {
    /// Whether no commit and no copying is using it.
    pub fn is_idle(&self) -> bool {
        self.writing == 0 && self.pins == 0
    }

    pub fn filing(&self, id: ChunkId, chunk_slots: u32) -> Filing {
        let half = (chunk_slots / 2) as u16;
        let settled = self.phase == Phase::Closed && self.is_idle() && !self.is_stranded;
        let parked = self.tally.dirty > half;
        let sparse = u32::from(self.tally.live) * 100 <= chunk_slots * SPARSE_PERCENT;
        // In steps, so that most changes to a chunk leave the orders alone.
        let step = |count: u16| count / half.div_ceil(4);
        let tally = match self.is_stranded {
            true => Tally {
                destageable: 0,
                lost: self.tally.dirty,
                ..self.tally
            },
            false => self.tally,
        };
        Filing {
            tally,
            all: (self.phase != Phase::Free).then_some((self.opened, id)),
            by_age: (settled && !parked).then_some((self.opened, id)),
            sparse: (settled && !self.stuck && sparse).then(|| (step(tally.live), id)),
            parked: (settled && parked).then(|| (step(tally.dirty - 1), id)),
            dirty: (tally.destageable > 0).then_some(DirtyChunk {
                since: self.dirty_since,
                opened: self.opened,
                chunk: id,
            }),
        }
    }
}

impl Holdings {
    pub fn refile(&mut self, before: &Filing, after: &Filing) {
        self.tally.change(before.tally, after.tally);
        refile(&mut self.all, before.all, after.all);
        refile(&mut self.by_age, before.by_age, after.by_age);
        refile(&mut self.sparse, before.sparse, after.sparse);
        refile(&mut self.parked, before.parked, after.parked);
        refile(&mut self.dirty, before.dirty, after.dirty);
    }
}

fn refile<K: Ord>(set: &mut BTreeSet<K>, before: Option<K>, after: Option<K>) {
    if before != after {
        if let Some(before) = before {
            set.remove(&before);
        }
        set.extend(after);
    }
}
