//! The free chunks, by where they lie. A *zone* is a run of chunks on one device.
//!
//! - A chunk of a zone is ready, cold, not yet used, or taken: by a volume, or to be groomed.
//! - Only open zones give chunks, and each in proportion to its size, so that their speeds add up.

use std::collections::VecDeque;
use std::ops::Range;

use super::tally::Tally;
use crate::units::ChunkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It is new, and its part of the checkpoints has no second place yet.
    Unopened,
    Open,
    /// It is being emptied.
    Barred,
}

pub struct Zone {
    pub chunks: Range<u32>,
    /// None from here on has ever been used.
    pub unused: u32,
    pub access: Access,
    pub tally: Tally<u64>,
    ready: VecDeque<ChunkId>,
    /// Free chunks whose space the device has been given back.
    cold: Vec<ChunkId>,
}

impl Zone {
    pub fn free(&self) -> u32 {
        (self.ready.len() + self.cold.len()) as u32 + self.chunks.end - self.unused
    }

    pub fn is_empty(&self) -> bool {
        self.free() as usize == self.chunks.len()
    }

    pub fn used(&self) -> Range<u32> {
        self.chunks.start..self.unused
    }

    fn take_cold(&mut self) -> Option<ChunkId> {
        self.cold.pop().or_else(|| {
            let next = Some(self.unused).filter(|&next| next < self.chunks.end)?;
            self.unused += 1;
            Some(ChunkId(next))
        })
    }

    /// The tally is left to the caller.
    fn split_off(&mut self, at: u32) -> Self {
        let tail = Self {
            chunks: at..self.chunks.end,
            unused: self.unused.max(at),
            access: self.access,
            tally: Tally::default(),
            ready: self.ready.iter().copied().filter(|id| id.0 >= at).collect(),
            cold: self.cold.extract_if(.., |id| id.0 >= at).collect(),
        };
        self.ready.retain(|id| id.0 < at);
        (self.chunks.end, self.unused) = (at, self.unused.min(at));
        tail
    }
}

/// In the order of their chunks.
#[derive(Default)]
pub struct Zones(Vec<Zone>);

impl Zones {
    pub fn iter(&self) -> impl Iterator<Item = &Zone> {
        self.0.iter()
    }

    pub fn with(&self, access: Access) -> impl Iterator<Item = &Zone> {
        self.iter().filter(move |zone| zone.access == access)
    }

    pub fn within(&self, chunks: &Range<u32>) -> impl Iterator<Item = &Zone> {
        self.iter()
            .filter(|zone| chunks.contains(&zone.chunks.start))
    }

    pub fn of(&self, id: ChunkId) -> Option<&Zone> {
        self.iter().find(|zone| zone.chunks.contains(&id.0))
    }

    pub fn of_mut(&mut self, id: ChunkId) -> &mut Zone {
        let found = self.0.iter_mut().find(|zone| zone.chunks.contains(&id.0));
        found.expect("every chunk in use has a zone")
    }

    pub fn open_chunks(&self) -> u32 {
        self.with(Access::Open)
            .map(|zone| zone.chunks.len() as u32)
            .sum()
    }

    pub fn free(&self) -> u32 {
        self.with(Access::Open).map(Zone::free).sum()
    }

    pub fn ready(&self) -> u32 {
        self.with(Access::Open)
            .map(|zone| zone.ready.len() as u32)
            .sum()
    }

    /// The chunks before `unused` count as taken.
    pub fn add(&mut self, chunks: Range<u32>, unused: u32, access: Access) {
        let (tally, ready, cold) = Default::default();
        self.0.push(Zone {
            chunks,
            unused,
            access,
            tally,
            ready,
            cold,
        });
        self.0.sort_by_key(|zone| zone.chunks.start);
        assert!(
            self.0.is_sorted_by(|a, b| a.chunks.end <= b.chunks.start),
            "two zones overlap"
        );
    }

    pub fn remove(&mut self, chunks: &Range<u32>) {
        let gone = self
            .0
            .extract_if(.., |zone| chunks.contains(&zone.chunks.start));
        assert!(
            gone.into_iter()
                .all(|zone| zone.is_empty() && zone.chunks.end <= chunks.end),
            "chunks in use are cut off"
        );
    }

    /// Makes a zone begin at `at`, if that lies within one. `tally_of` counts the new zone.
    pub fn split(&mut self, at: u32, tally_of: impl Fn(ChunkId) -> Tally<u16>) {
        let Some(n) = self
            .iter()
            .position(|zone| zone.chunks.start < at && at < zone.chunks.end)
        else {
            return;
        };
        let mut tail = self.0[n].split_off(at);
        for tally in tail.used().map(ChunkId).map(tally_of) {
            self.0[n].tally.change(tally, Tally::default());
            tail.tally.change(Tally::default(), tally);
        }
        self.0.insert(n + 1, tail);
    }

    pub fn set_access(&mut self, is_meant: impl Fn(&Zone) -> bool, access: Access) {
        self.0
            .iter_mut()
            .filter(|zone| is_meant(zone))
            .for_each(|zone| zone.access = access);
    }

    pub fn take(&mut self) -> Option<ChunkId> {
        let zone = self.emptiest(|zone| zone.free())?;
        zone.ready.pop_front().or_else(|| zone.take_cold())
    }

    /// One that is not ready, to be made so.
    pub fn take_cold(&mut self) -> Option<ChunkId> {
        self.emptiest(|zone| zone.free() - zone.ready.len() as u32)?
            .take_cold()
    }

    /// One that is ready, and would be the last to be used.
    pub fn take_surplus(&mut self) -> Option<ChunkId> {
        self.emptiest(|zone| zone.ready.len() as u32)?
            .ready
            .pop_back()
    }

    pub fn give_back(&mut self, id: ChunkId) {
        self.of_mut(id).ready.push_back(id);
    }

    pub fn give_back_cold(&mut self, id: ChunkId) {
        self.of_mut(id).cold.push(id);
    }

    /// The open zone of which `count` is the largest part, unless that is nothing.
    fn emptiest(&mut self, count: impl Fn(&Zone) -> u32) -> Option<&mut Zone> {
        let open = self
            .0
            .iter_mut()
            .filter(|zone| zone.access == Access::Open && count(zone) > 0);
        open.max_by_key(|zone| (u64::from(count(zone)) << 32) / zone.chunks.len() as u64)
    }
}
