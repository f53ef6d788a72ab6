//! Who owns each chunk, how full it is, and the order in which reclaim takes them.
//!
//! - A chunk is free, or belongs to one volume. No slot is filled twice before it is free again.
//! - It becomes free when it is closed and idle, and holds nothing.
//! - Its tally counts its slots in the table. Those of a volume and a zone are sums of chunks'.

use std::ops::Range;

use super::chunk::{Chunk, Filing, Holdings, Phase};
use super::tally::Tally;
use super::zones::{Access, Zones};
use crate::format::checkpoint::Owner;
use crate::format::geometry::Geometry;
use crate::format::slots::{Masks, SlotTable};
use crate::per_volume::PerVolume;
use crate::sheets::Sheets;
use crate::units::{ChunkId, Slot, VolumeId};

/// Blocks that are written together tend to die together, so each kind fills its own chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Written,
    Admitted,
    Rewritten,
}

/// Why reclaim takes a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ground {
    /// Enough of it is dead, so space is won without evicting anything.
    Sparse,
    Oldest,
    /// Its volume has no full chunk to give.
    Unfilled,
    /// Its place is to be given up.
    Vacated,
    /// The same, because its device has failed.
    Failed,
}

pub(super) struct Chunks {
    pub geometry: Geometry,
    chunks: Sheets<Chunk>,
    pub zones: Zones,
    pub holdings: PerVolume<Holdings>,
    pub next_opened: u64,
}

impl Chunks {
    pub fn new(geometry: Geometry) -> Self {
        let (chunks, zones, holdings) = Default::default();
        Self {
            geometry,
            chunks,
            zones,
            holdings,
            next_opened: 0,
        }
    }

    pub fn get(&self, id: ChunkId) -> Chunk {
        self.chunks.get(id.0 as usize)
    }

    /// Takes in a recovered chunk that its zone counts as taken. It is never appended to again.
    pub fn restore(&mut self, id: ChunkId, Owner { volume, opened }: Owner, slots: &SlotTable) {
        self.next_opened = self.next_opened.max(opened + 1);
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
        if tally.live == 0 {
            return self.zones.give_back(id);
        }
        let used = self.geometry.chunk_slots() as u16;
        self.update(id, |chunk| {
            *chunk = Chunk {
                opened,
                volume,
                used,
                tally,
                phase: Phase::Closed,
                ..Chunk::default()
            }
        });
    }

    /// The next slot of a stream, leaving `reserve` chunks free. Must be followed by `written`.
    pub fn allocate(&mut self, volume: VolumeId, stream: Stream, reserve: u32) -> Option<Slot> {
        let id = match self.holdings[volume].open[stream as usize] {
            Some(id) => id,
            None => self.open(
                volume,
                reserve,
                Chunk {
                    phase: Phase::Open,
                    ..Chunk::default()
                },
            )?,
        };
        let (chunk_slots, chunk) = (
            self.geometry.chunk_slots(),
            self.chunks.get_mut(id.0 as usize),
        );
        let slot = Slot(id.0 * chunk_slots + u32::from(chunk.used));
        chunk.used += 1;
        chunk.writing += 1;
        let is_full = u32::from(chunk.used) == chunk_slots;
        self.holdings[volume].open[stream as usize] = (!is_full).then_some(id);
        if is_full {
            chunk.phase = Phase::Closed;
        }
        Some(slot)
    }

    /// A pinned chunk whose slots the caller hands out itself, each through `claim`.
    pub fn open_pinned(&mut self, volume: VolumeId, reserve: u32) -> Option<ChunkId> {
        let used = self.geometry.chunk_slots() as u16;
        self.open(
            volume,
            reserve,
            Chunk {
                phase: Phase::Closed,
                used,
                pins: 1,
                ..Chunk::default()
            },
        )
    }

    pub fn claim(&mut self, slot: Slot) {
        self.update(self.geometry.chunk_of(slot), |chunk| chunk.writing += 1);
    }

    fn open(&mut self, volume: VolumeId, reserve: u32, like: Chunk) -> Option<ChunkId> {
        let id = (self.zones.free() > reserve).then(|| self.zones.take())??;
        assert_eq!(
            self.get(id).phase,
            Phase::Free,
            "a chunk is reused while it holds data"
        );
        let opened = self.next_opened;
        self.next_opened += 1;
        self.update(id, |chunk| {
            *chunk = Chunk {
                opened,
                volume,
                ..like
            }
        });
        Some(id)
    }

    /// An allocated slot's commit has ended: with empty masks if it failed.
    pub fn written(&mut self, slot: Slot, masks: Masks, dirty_since: u32) {
        self.update(self.geometry.chunk_of(slot), |chunk| {
            if !masks.destageable().is_empty()
                && (chunk.tally.destageable == 0 || dirty_since < chunk.dirty_since)
            {
                chunk.dirty_since = dirty_since;
            }
            chunk.writing = chunk.writing.strict_sub(1);
            chunk.tally.change(Masks::NONE, masks);
        });
    }

    /// The volume's best chunk to reclaim, which is then left alone until it empties or `put_back`.
    /// `desperate` also takes chunks that are nearly all dirty.
    pub fn take_victim(&mut self, volume: VolumeId, desperate: bool) -> Option<(ChunkId, Ground)> {
        let holdings =
            Some(&self.holdings[volume]).filter(|holdings| !holdings.is_being_emptied)?;
        let unfilled = || {
            let open = holdings.open.into_iter().flatten();
            let idle = open.filter(|&id| self.get(id).is_idle() && self.get(id).tally.dirty == 0);
            idle.min_by_key(|&id| self.get(id).opened)
        };
        let worth_moving = |id: &ChunkId| {
            desperate && u32::from(self.get(*id).tally.dirty) * 8 <= self.geometry.chunk_slots() * 7
        };
        let parked = || {
            holdings
                .parked
                .first()
                .map(|&(_, id)| id)
                .filter(worth_moving)
        };
        let (id, ground) = (holdings.sparse.first().map(|&(_, id)| (id, Ground::Sparse)))
            .or_else(|| holdings.by_age.first().map(|&(_, id)| (id, Ground::Oldest)))
            .or_else(|| unfilled().map(|id| (id, Ground::Unfilled)))
            .or_else(|| parked().map(|id| (id, Ground::Oldest)))?;
        self.close(id, Phase::Reclaiming);
        Some((id, ground))
    }

    /// Returns a victim that could not be emptied to the young end of the queue.
    pub fn put_back(&mut self, id: ChunkId) {
        let opened = self.next_opened;
        self.next_opened += 1;
        self.update(id, |chunk| {
            (chunk.phase, chunk.opened, chunk.stuck) = (Phase::Closed, opened, true)
        });
    }

    /// Ends appending to the chunk, so that it is freed as it empties.
    pub fn close(&mut self, id: ChunkId, phase: Phase) {
        let open = &mut self.holdings[self.chunks.get(id.0 as usize).volume].open;
        *open = open.map(|open| open.filter(|&open| open != id));
        self.update(id, |chunk| chunk.phase = phase);
    }

    /// Every change that can move a chunk in an order goes through here, which keeps the orders true.
    pub fn update(&mut self, id: ChunkId, change: impl FnOnce(&mut Chunk)) {
        let (chunk_slots, chunk) = (
            self.geometry.chunk_slots(),
            self.chunks.get_mut(id.0 as usize),
        );
        let before = chunk.filing(id, chunk_slots);
        change(chunk);
        assert_ne!(chunk.phase, Phase::Free, "a free chunk is changed");
        if chunk.phase != Phase::Open && chunk.tally.live == 0 && chunk.is_idle() {
            chunk.phase = Phase::Free;
            self.zones.give_back(id);
        }
        let after = chunk.filing(id, chunk_slots);
        self.holdings[chunk.volume].refile(&before, &after);
        self.zones
            .of_mut(id)
            .tally
            .change(before.tally, after.tally);
    }

    /// No slot among `chunks` is handed out any more.
    pub fn bar(&mut self, chunks: &Range<u32>) {
        let tally_of = |id: ChunkId| {
            self.chunks
                .get(id.0 as usize)
                .filing(id, self.geometry.chunk_slots())
                .tally
        };
        self.zones.split(chunks.start, tally_of);
        self.zones.split(chunks.end, tally_of);
        (self.zones).set_access(|zone| chunks.contains(&zone.chunks.start), Access::Barred);
        let open = self.holdings.iter().flat_map(|(_, own)| own.open).flatten();
        for id in Vec::from_iter(open.filter(|id| chunks.contains(&id.0))) {
            self.close(id, Phase::Closed);
        }
    }

    /// Recounts every chunk from `slots`, and every volume and zone from its chunks. `groomed`
    /// chunks are free, and in no list.
    pub fn check(&self, slots: &SlotTable, groomed: usize) {
        let mut recounted = PerVolume::<Holdings>::default();
        for (id, own) in self.holdings.iter() {
            recounted.insert(
                id,
                Holdings {
                    open: own.open,
                    is_being_emptied: own.is_being_emptied,
                    ..Holdings::default()
                },
            );
        }
        let (mut free, mut listed) = (0, groomed);
        for zone in self.zones.iter() {
            let mut in_zone = Tally::<u64>::default();
            for id in zone.used().map(ChunkId) {
                let (chunk, mut tally) = (self.get(id), Tally::<u16>::default());
                (self.geometry.slots_of(id))
                    .for_each(|slot| tally.change(Masks::NONE, slots.masks(Some(slot))));
                assert_eq!(chunk.tally, tally, "the tally of {id:?}");
                assert!(tally.live + chunk.writing <= chunk.used, "{chunk:?}");
                if chunk.phase == Phase::Free {
                    assert!(tally.live == 0 && chunk.is_idle(), "{chunk:?}");
                    free += 1;
                    continue;
                }
                let is_open = self.holdings[chunk.volume].open.contains(&Some(id));
                assert_eq!(is_open, chunk.phase == Phase::Open, "{chunk:?}");
                assert!(
                    !is_open || zone.access == Access::Open,
                    "{chunk:?} is filled in a zone that is not open"
                );
                let filing = chunk.filing(id, self.geometry.chunk_slots());
                recounted[chunk.volume].refile(&Filing::default(), &filing);
                in_zone.change(Tally::default(), filing.tally);
            }
            assert_eq!(zone.tally, in_zone, "the tally of zone {:?}", zone.chunks);
            listed += (zone.free() - (zone.chunks.end - zone.unused)) as usize;
        }
        assert_eq!(listed, free, "the lists of free chunks");
        for (id, holdings) in self.holdings.iter() {
            assert_eq!(*holdings, recounted[id], "the chunks of {id:?}");
        }
    }
}
