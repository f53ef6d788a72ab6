//! Who owns each chunk, how full it is, and the order in which reclaim takes them.
//!
//! - A chunk is free, or belongs to one volume. It is filled once, from its start.
//! - It becomes free when it is closed, holds nothing, and no commit is writing to it.
//! - Its tally counts its slots in the table, and a volume's tally is the sum of its chunks'.

use std::collections::{BTreeSet, VecDeque};

use crate::format::checkpoint::Owner;
use crate::format::geometry::Geometry;
use crate::format::slots::{Masks, SlotTable};
use crate::per_volume::PerVolume;
use crate::units::{ChunkId, Slot, VolumeId};

/// A chunk no fuller than this is compacted before any block is evicted.
const SPARSE_PERCENT: u32 = 75;

/// Blocks that are written together tend to die together, so each kind fills its own chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Written,
    Admitted,
    Rewritten,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Free,
    Open,
    Closed,
    Reclaiming,
}

/// Why reclaim takes a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ground {
    /// Enough of it is dead, so space is won without evicting anything.
    Sparse,
    Oldest,
    /// Its volume has no full chunk to give.
    Unfilled,
}

/// Counts of slots, in a chunk or in a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally<N> {
    pub live: N,
    pub dirty: N,
    pub destageable: N,
    pub lost: N,
}

impl<N: From<bool> + std::ops::AddAssign + std::ops::SubAssign> Tally<N> {
    fn change(&mut self, before: Masks, after: Masks) {
        let traits = |masks: Masks| {
            [
                masks != Masks::NONE,
                masks.is_dirty(),
                !masks.destageable().is_empty(),
                !masks.lost().is_empty(),
            ]
        };
        let counts = [
            &mut self.live,
            &mut self.dirty,
            &mut self.destageable,
            &mut self.lost,
        ];
        for ((count, before), after) in counts.into_iter().zip(traits(before)).zip(traits(after)) {
            *count += after.into();
            *count -= before.into();
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Chunk {
    opened: u64,
    /// In seconds, while it has anything to destage.
    dirty_since: u32,
    volume: VolumeId,
    /// Slots handed out.
    used: u16,
    /// Slots handed out whose commit has not finished.
    writing: u16,
    tally: Tally<u16>,
    phase: Phase,
    /// Reclaim has failed to empty it, so it waits its turn however sparse it is.
    stuck: bool,
}

/// A chunk's place in each of its volume's orders.
#[derive(Default, PartialEq)]
struct Filing {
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
pub struct Holdings {
    pub chunks: u64,
    pub tally: Tally<u64>,
    open: [Option<ChunkId>; 3],
    by_age: BTreeSet<(u64, ChunkId)>,
    sparse: BTreeSet<(u16, ChunkId)>,
    /// Mostly dirty: moving them would win little, so they wait for the destager.
    parked: BTreeSet<(u16, ChunkId)>,
    /// Those with something to destage, the longest waiting first.
    pub dirty: BTreeSet<DirtyChunk>,
}

impl Holdings {
    /// Takes in a chunk with this tally.
    fn count(&mut self, tally: Tally<u16>) {
        self.tally.live += u64::from(tally.live);
        self.tally.dirty += u64::from(tally.dirty);
        self.tally.destageable += u64::from(tally.destageable);
        self.tally.lost += u64::from(tally.lost);
        self.chunks += 1;
    }

    fn refile(&mut self, before: Filing, after: Filing) {
        refile(&mut self.by_age, before.by_age, after.by_age);
        refile(&mut self.sparse, before.sparse, after.sparse);
        refile(&mut self.parked, before.parked, after.parked);
        refile(&mut self.dirty, before.dirty, after.dirty);
    }
}

pub struct Chunks {
    pub geometry: Geometry,
    chunks: Vec<Chunk>,
    free: VecDeque<ChunkId>,
    /// Chunks from here on have never been used.
    pub ever_used: u32,
    pub next_opened: u64,
}

impl std::ops::Index<ChunkId> for Chunks {
    type Output = Chunk;
    fn index(&self, id: ChunkId) -> &Chunk {
        &self.chunks[id.0 as usize]
    }
}

impl Chunks {
    /// The first `ever_used` must each be given to `restore`.
    pub fn new(geometry: Geometry, ever_used: u32) -> Self {
        Self {
            geometry,
            chunks: vec![Chunk::default(); geometry.chunks as usize],
            free: VecDeque::new(),
            ever_used,
            next_opened: 0,
        }
    }

    /// Takes in a recovered chunk. It is never appended to again.
    pub fn restore(
        &mut self,
        id: ChunkId,
        owner: Owner,
        holdings: &mut Holdings,
        slots: &SlotTable,
    ) {
        self.next_opened = self.next_opened.max(owner.opened + 1);
        let used = self.geometry.chunk_slots() as u16;
        let (clean, dirty, partial) = slots.census(self.geometry.slots_of(id));
        let mut tally = Tally {
            live: clean + dirty,
            dirty,
            destageable: dirty,
            lost: 0,
        };
        partial
            .into_iter()
            .for_each(|masks| tally.change(Masks::NONE, masks));
        holdings.count(tally);
        let Owner { volume, opened } = owner;
        self.update(id, holdings, |chunk| {
            *chunk = Chunk {
                opened,
                volume,
                used,
                tally,
                phase: Phase::Closed,
                ..*chunk
            };
        });
    }

    pub fn free_count(&self) -> u32 {
        self.free.len() as u32 + self.geometry.chunks - self.ever_used
    }

    pub fn owner(&self, id: ChunkId) -> Owner {
        Owner {
            volume: self[id].volume,
            opened: self[id].opened,
        }
    }

    pub fn dirty_since(&self, slot: Slot) -> u32 {
        self[self.geometry.chunk_of(slot)].dirty_since
    }

    /// The next slot of a stream, leaving `reserve` chunks free. Must be followed by `written`.
    pub fn allocate(
        &mut self,
        volume: VolumeId,
        holdings: &mut Holdings,
        stream: Stream,
        reserve: u32,
    ) -> Option<Slot> {
        let id = match holdings.open[stream as usize] {
            Some(id) => id,
            None if self.free_count() > reserve => self.open(volume, holdings),
            None => return None,
        };
        let chunk_slots = self.geometry.chunk_slots();
        let chunk = &mut self.chunks[id.0 as usize];
        let slot = Slot(id.0 * chunk_slots + u32::from(chunk.used));
        chunk.used += 1;
        chunk.writing += 1;
        let full = u32::from(chunk.used) == chunk_slots;
        holdings.open[stream as usize] = (!full).then_some(id);
        if full {
            chunk.phase = Phase::Closed;
        }
        Some(slot)
    }

    fn open(&mut self, volume: VolumeId, holdings: &mut Holdings) -> ChunkId {
        let id = self.free.pop_front().unwrap_or_else(|| {
            self.ever_used += 1;
            ChunkId(self.ever_used - 1)
        });
        assert_eq!(
            self[id].phase,
            Phase::Free,
            "a chunk is reused while it holds data"
        );
        let opened = self.next_opened;
        self.next_opened += 1;
        self.chunks[id.0 as usize] = Chunk {
            opened,
            volume,
            phase: Phase::Open,
            ..Chunk::default()
        };
        holdings.chunks += 1;
        id
    }

    /// An allocated slot's commit has ended: with empty masks if it failed.
    pub fn written(&mut self, slot: Slot, holdings: &mut Holdings, masks: Masks, dirty_since: u32) {
        holdings.tally.change(Masks::NONE, masks);
        self.update(self.geometry.chunk_of(slot), holdings, |chunk| {
            if !masks.destageable().is_empty()
                && (chunk.tally.destageable == 0 || dirty_since < chunk.dirty_since)
            {
                chunk.dirty_since = dirty_since;
            }
            chunk.writing = chunk.writing.strict_sub(1);
            chunk.tally.change(Masks::NONE, masks);
        });
    }

    pub fn narrowed(&mut self, slot: Slot, holdings: &mut Holdings, before: Masks, after: Masks) {
        holdings.tally.change(before, after);
        self.update(self.geometry.chunk_of(slot), holdings, |chunk| {
            chunk.tally.change(before, after)
        });
    }

    /// The volume's best chunk to reclaim, which is then left alone until it empties or `put_back`.
    /// `desperate` also takes chunks that are nearly all dirty.
    pub fn take_victim(
        &mut self,
        holdings: &mut Holdings,
        desperate: bool,
    ) -> Option<(ChunkId, Ground)> {
        let unfilled = || {
            let idle = |id: &&ChunkId| self[**id].writing == 0 && self[**id].tally.dirty == 0;
            holdings
                .open
                .iter()
                .flatten()
                .filter(idle)
                .min_by_key(|&&id| self[id].opened)
                .copied()
        };
        let worth_moving = |id: &ChunkId| {
            desperate && u32::from(self[*id].tally.dirty) * 8 <= self.geometry.chunk_slots() * 7
        };
        let (id, ground) = (holdings.sparse.first().map(|&(_, id)| (id, Ground::Sparse)))
            .or_else(|| holdings.by_age.first().map(|&(_, id)| (id, Ground::Oldest)))
            .or_else(|| unfilled().map(|id| (id, Ground::Unfilled)))
            .or_else(|| {
                holdings
                    .parked
                    .first()
                    .map(|&(_, id)| id)
                    .filter(worth_moving)
                    .map(|id| (id, Ground::Oldest))
            })?;
        holdings.open = holdings.open.map(|open| open.filter(|&open| open != id));
        self.update(id, holdings, |chunk| chunk.phase = Phase::Reclaiming);
        Some((id, ground))
    }

    /// Returns a victim that could not be emptied to the young end of the queue.
    pub fn put_back(&mut self, id: ChunkId, holdings: &mut Holdings) {
        let opened = self.next_opened;
        self.next_opened += 1;
        self.update(id, holdings, |chunk| {
            (chunk.phase, chunk.opened, chunk.stuck) = (Phase::Closed, opened, true)
        });
    }

    /// The volume's chunks, the oldest first, without those that a job is working on.
    pub fn by_age(&self, holdings: &Holdings) -> Vec<ChunkId> {
        let closed = holdings
            .by_age
            .iter()
            .map(|&(_, id)| id)
            .chain(holdings.parked.iter().map(|&(_, id)| id));
        let mut all: Vec<ChunkId> = closed.chain(holdings.open.into_iter().flatten()).collect();
        all.sort_by_key(|&id| self[id].opened);
        all
    }

    pub fn is_reclaiming(&self, id: ChunkId) -> bool {
        self[id].phase == Phase::Reclaiming
    }

    /// Ends appending to the volume's chunks, so that they are freed as they empty.
    pub fn close_all(&mut self, holdings: &mut Holdings) {
        for id in std::mem::take(&mut holdings.open).into_iter().flatten() {
            self.update(id, holdings, |chunk| chunk.phase = Phase::Closed);
        }
    }

    /// Recounts every chunk from `slots`, and every volume from its chunks.
    pub fn check(&self, slots: &SlotTable, volumes: &PerVolume<Holdings>) {
        let mut recounted = PerVolume::<Holdings>::default();
        (volumes.iter()).for_each(|(id, _)| recounted.insert(id, Holdings::default()));
        let mut free = 0;
        for id in (0..self.ever_used).map(ChunkId) {
            let (chunk, mut tally) = (&self[id], Tally::default());
            let masks = self
                .geometry
                .slots_of(id)
                .map(|slot| slots.masks(Some(slot)));
            masks.for_each(|masks| tally.change(Masks::NONE, masks));
            assert_eq!(chunk.tally, tally, "the tally of {id:?}");
            assert!(tally.live + chunk.writing <= chunk.used, "{chunk:?}");
            if chunk.phase == Phase::Free {
                assert_eq!(tally.live + chunk.writing, 0, "{chunk:?}");
                free += 1;
                continue;
            }
            let is_open = volumes[chunk.volume].open.contains(&Some(id));
            assert_eq!(is_open, chunk.phase == Phase::Open, "{chunk:?}");
            let holdings = &mut recounted[chunk.volume];
            holdings.count(tally);
            holdings.refile(Filing::default(), self.filing(id));
        }
        assert_eq!(self.free.len(), free, "the list of free chunks");
        for (id, holdings) in volumes.iter() {
            recounted[id].open = holdings.open;
            assert_eq!(*holdings, recounted[id], "the chunks of {id:?}");
        }
    }

    /// Every change that can move a chunk in an order goes through here, which keeps its volume's orders true.
    fn update(&mut self, id: ChunkId, holdings: &mut Holdings, change: impl FnOnce(&mut Chunk)) {
        let before = self.filing(id);
        let chunk = &mut self.chunks[id.0 as usize];
        change(chunk);
        if chunk.phase != Phase::Open && chunk.tally.live == 0 && chunk.writing == 0 {
            chunk.phase = Phase::Free;
            holdings.chunks -= 1;
            self.free.push_back(id);
        }
        holdings.refile(before, self.filing(id));
    }

    fn filing(&self, id: ChunkId) -> Filing {
        let chunk = &self[id];
        let half = (self.geometry.chunk_slots() / 2) as u16;
        let settled = chunk.phase == Phase::Closed && chunk.writing == 0;
        let parked = chunk.tally.dirty > half;
        let sparse =
            u32::from(chunk.tally.live) * 100 <= self.geometry.chunk_slots() * SPARSE_PERCENT;
        // In steps, so that most changes to a chunk leave the orders alone.
        let step = |count: u16| count / half.div_ceil(4);
        Filing {
            by_age: (settled && !parked).then_some((chunk.opened, id)),
            sparse: (settled && !chunk.stuck && sparse).then_some((step(chunk.tally.live), id)),
            parked: (settled && parked)
                .then_some((step(chunk.tally.dirty - u16::from(parked)), id)),
            dirty: (chunk.tally.destageable > 0).then_some(DirtyChunk {
                since: chunk.dirty_since,
                opened: chunk.opened,
                chunk: id,
            }),
        }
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
