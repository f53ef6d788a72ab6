//! Which block each slot holds, and which volume each chunk belongs to.
//!
//! - While the flash works, the table is exactly what is durable, heat aside. Only a finished
//!   commit changes it.
//! - A slot is given a block only while it is free, and from then on its sectors only shrink.
//! - The counts of chunks, of volumes and of the whole are those of the slots.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

use rangemap::RangeSet;

use super::chunk::{Chunk, DirtyChunk, Holdings, Phase};
use super::chunks::Chunks;
use super::stamps::Stamps;
use super::tally::Tally;
use super::zones::{Access, Zone};
use crate::drives::Drives;
use crate::format::checkpoint::{Codec, Owner};
use crate::format::geometry::{Geometry, SEGMENT_CHUNKS};
use crate::format::placement::Span;
use crate::format::slots::{Content, Masks, SlotTable};
use crate::media::SlotRef;
use crate::units::{Block, ChunkId, Slot, VolumeId};

pub struct Table {
    slots: SlotTable,
    pub(super) chunks: Chunks,
    pub(crate) stamps: Stamps,
}

impl Table {
    pub fn geometry(&self) -> Geometry {
        self.chunks.geometry
    }

    pub fn content(&self, slot: Slot) -> Option<Content> {
        self.slots.get(slot)
    }

    /// Empty for a free slot, and for none.
    pub fn masks(&self, slot: Option<Slot>) -> Masks {
        self.slots.masks(slot)
    }

    pub fn heat(&self, slot: Slot) -> u8 {
        self.slots.heat(slot)
    }

    pub fn volume_of(&self, slot: Slot) -> VolumeId {
        self.owner_of(slot).volume
    }

    pub fn slot_ref(&self, slot: Slot) -> Option<SlotRef> {
        let content = self.slots.get(slot)?;
        Some(SlotRef {
            slot,
            opened: self.owner_of(slot).opened,
            content,
        })
    }

    /// The slot as it is now, if it still holds the bytes that it held then.
    pub fn still_current(&self, then: &SlotRef) -> Option<SlotRef> {
        self.slot_ref(then.slot)
            .filter(|now| now.opened == then.opened)
    }

    /// The chunk's slots that hold a block.
    pub fn slots_in(&self, chunk: ChunkId) -> Vec<SlotRef> {
        let slots = self.geometry().slots_of(chunk);
        slots.filter_map(|slot| self.slot_ref(slot)).collect()
    }

    /// The blocks in the chunk with their heat, if it is the volume's.
    pub fn heats_in(&self, chunk: ChunkId, id: VolumeId) -> impl Iterator<Item = (Block, u8)> {
        let slots = (self.chunks.get(chunk).volume == id).then(|| self.geometry().slots_of(chunk));
        (slots.into_iter().flatten())
            .filter_map(|slot| Some((self.slots.block(slot)?, self.slots.heat(slot))))
    }

    /// Whether the slot's dirty sectors cannot be read, since its device has failed.
    pub fn is_stranded(&self, slot: Slot) -> bool {
        self.chunks.get(self.geometry().chunk_of(slot)).is_stranded
    }

    pub fn tally(&self, id: VolumeId) -> Tally<u64> {
        self.chunks.holdings[id].tally
    }

    pub fn is_volume_being_emptied(&self, id: VolumeId) -> bool {
        self.chunks.holdings[id].is_being_emptied
    }

    pub fn chunk_count(&self, id: VolumeId) -> u64 {
        self.chunks.holdings[id].all.len() as u64
    }

    /// The volume's chunks that have something to destage, the longest waiting first.
    pub fn dirty_chunks(&self, id: VolumeId) -> &BTreeSet<DirtyChunk> {
        &self.chunks.holdings[id].dirty
    }

    /// The volume's chunks that follow `after`, the oldest first, each with when it was opened.
    pub fn chunks_by_age(
        &self,
        id: VolumeId,
        after: Option<(u64, ChunkId)>,
    ) -> impl Iterator<Item = (u64, ChunkId)> {
        (self.chunks.holdings[id]
            .all
            .range((after.map_or(Unbounded, Excluded), Unbounded)))
        .copied()
    }

    /// The number that the next chunk to be opened gets.
    pub fn next_opened(&self) -> u64 {
        self.chunks.next_opened
    }

    /// Over all volumes.
    pub fn dirty_blocks(&self) -> u64 {
        self.chunks.zones.iter().map(|zone| zone.tally.dirty).sum()
    }

    /// Those of them that lie where nothing more is written, and so take no room from writers.
    pub fn leaving_dirty_blocks(&self) -> Tally<u64> {
        self.chunks
            .zones
            .with(Access::Barred)
            .map(|zone| zone.tally)
            .sum()
    }

    /// The first chunk from `chunk` on that has ever been used.
    pub fn next_used(&self, chunk: u32) -> Option<ChunkId> {
        let rest = |zone: &Zone| (zone.chunks.start.max(chunk)..zone.unused).next();
        self.chunks.zones.iter().find_map(rest).map(ChunkId)
    }

    /// Those that blocks may be written to.
    pub fn open_chunks(&self) -> u32 {
        self.chunks.zones.open_chunks()
    }

    pub fn free_chunks(&self) -> u32 {
        self.chunks.zones.free()
    }

    /// Reclaim keeps this many chunks free.
    pub fn free_chunks_wanted(&self) -> u32 {
        (self.open_chunks() / 128).clamp(2, 32)
    }

    /// The blocks that it holds when it is full: less the free chunks, and the part-filled ones.
    pub fn capacity(&self) -> u64 {
        let chunks = self
            .open_chunks()
            .saturating_sub(self.free_chunks_wanted() + 2);
        u64::from(chunks) * u64::from(self.geometry().chunk_slots())
    }

    fn owner_of(&self, slot: Slot) -> Owner {
        let Chunk { volume, opened, .. } = self.chunks.get(self.geometry().chunk_of(slot));
        Owner { volume, opened }
    }
}

impl Table {
    /// With no chunks yet.
    pub(super) fn new(geometry: Geometry, slots: SlotTable, ids: Vec<VolumeId>) -> Self {
        let mut table = Self {
            slots,
            chunks: Chunks::new(geometry),
            stamps: Stamps::default(),
        };
        ids.into_iter().for_each(|id| table.add_volume(id));
        table
    }

    /// For a chunk that recovery has found used.
    pub(super) fn restore(&mut self, chunk: ChunkId, owner: Owner) {
        self.chunks.restore(chunk, owner, &self.slots);
    }

    /// For the flash that takes this one's place. No read from the old can pass for one from the new.
    pub(super) fn successor(&self, drives: &Drives, ids: Vec<VolumeId>) -> Self {
        let mut next = Self::new(drives.geometry, SlotTable::new(&drives.geometry), ids);
        next.chunks.next_opened = self.chunks.next_opened;
        for Span { chunks, .. } in &drives.placement.spans {
            next.chunks
                .zones
                .add(chunks.clone(), chunks.start, Access::Open);
        }
        next
    }

    pub(super) fn add_volume(&mut self, id: VolumeId) {
        self.chunks.holdings.insert(id, Holdings::default());
    }

    pub(super) fn remove_volume(&mut self, id: VolumeId) {
        self.close_chunks(id);
        let holdings = self.chunks.holdings.remove(id).expect("it was known");
        assert!(
            holdings.all.is_empty(),
            "a volume is forgotten before its blocks"
        );
    }

    pub(super) fn close_chunks(&mut self, id: VolumeId) {
        for chunk in self.chunks.holdings[id].open.into_iter().flatten() {
            self.chunks.close(chunk, Phase::Closed);
        }
    }

    pub(super) fn is_being_emptied(&self, slot: Slot) -> bool {
        let holdings = self.chunks.holdings.get(self.volume_of(slot));
        holdings.is_none_or(|holdings| holdings.is_being_emptied)
    }

    pub(super) fn set_heat(&mut self, slot: Slot, heat: u8) {
        if self.slots.set_heat(slot, heat) {
            self.stamps.note_heat(self.geometry().chunk_of(slot));
        }
    }

    /// Looser than `still_current`, which a chunk's going back into the queue already ends.
    pub(crate) fn holds_same_bytes(&self, then: &SlotRef) -> bool {
        (self.slots.get(then.slot)).is_some_and(|now| now.crc == then.content.crc)
    }

    pub(crate) fn has_dirty_blocks(&self, chunk: ChunkId) -> bool {
        self.chunks.get(chunk).tally.dirty > 0
    }

    /// In seconds.
    pub(super) fn dirty_since(&self, slot: Slot) -> u32 {
        self.chunks.get(self.geometry().chunk_of(slot)).dirty_since
    }

    pub(super) fn fill(&mut self, slot: Slot, content: Content, dirty_since: u32) {
        assert!(
            self.slots.block(slot).is_none(),
            "a live slot has been overwritten"
        );
        self.slots.set(slot, content);
        self.stamps.note_change(self.geometry().chunk_of(slot));
        self.chunks.written(slot, content.masks, dirty_since);
    }

    pub(super) fn narrow(&mut self, slot: Slot, after: Masks) {
        let (chunk, before) = (self.geometry().chunk_of(slot), self.masks(Some(slot)));
        assert_eq!(
            before.and(after),
            after,
            "a slot gains sectors that it was not written with"
        );
        self.slots.set_masks(slot, after);
        self.stamps.note_change(chunk);
        self.chunks
            .update(chunk, |chunk| chunk.tally.change(before, after));
    }

    pub(super) fn empty_chunk(&mut self, chunk: ChunkId) {
        if self.chunks.get(chunk).tally.live > 0 {
            self.geometry()
                .slots_of(chunk)
                .for_each(|slot| self.slots.free(slot));
            self.stamps.note_change(chunk);
            self.chunks
                .update(chunk, |chunk| chunk.tally = Tally::default());
        }
    }

    /// Says whether the victim was emptied. Otherwise it goes to the young end of the queue.
    pub(super) fn release_victim(&mut self, chunk: ChunkId) -> bool {
        let is_left = self.chunks.get(chunk).phase == Phase::Reclaiming;
        if is_left {
            self.chunks.put_back(chunk);
        }
        !is_left
    }

    /// The whole segments that a checkpoint must have, as far as the cache has their chunks.
    pub(crate) fn chunks_to_store(&self) -> Vec<Range<u32>> {
        let zones = || self.chunks.zones.iter();
        let all = RangeSet::from_iter(zones().map(|zone| zone.chunks.clone()));
        let needed = zones().filter(|zone| {
            let is_given_up = zone.access == Access::Barred && zone.is_empty();
            !zone.used().is_empty() && !is_given_up
        });
        let whole = |zone: &Zone| {
            zone.chunks.start / SEGMENT_CHUNKS * SEGMENT_CHUNKS
                ..zone.unused.next_multiple_of(SEGMENT_CHUNKS)
        };
        RangeSet::from_iter(needed.map(whole))
            .intersection(&all)
            .collect()
    }

    pub(crate) fn encode(&self, codec: &Codec, (chunk, stamp): (ChunkId, u32), entry: &mut [u8]) {
        codec.encode(
            chunk,
            (self.owner_of(self.geometry().first_slot(chunk)), stamp),
            &self.slots,
            entry,
        );
    }

    pub(super) fn check(&self, ids: &[VolumeId], groomed: usize) {
        assert_eq!(
            self.chunks.holdings.ids(),
            ids,
            "the table's volumes are the catalog's"
        );
        self.chunks.check(&self.slots, groomed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::chunks::Stream;
    use crate::units::BlockSize;

    const ID: VolumeId = VolumeId(3);

    /// With one dirty block.
    fn table() -> (Table, Slot) {
        let geometry = Geometry::plan(8 << 20, BlockSize::DEFAULT, 64 << 10).unwrap();
        let mut table = Table::new(geometry, SlotTable::new(&geometry), vec![ID]);
        table.chunks.zones.add(0..100, 0, Access::Open);
        let (slot, all) = (
            table.chunks.allocate(ID, Stream::Written, 0).unwrap(),
            BlockSize::DEFAULT.sectors(),
        );
        let masks = Masks {
            valid: all,
            dirty: all,
        };
        table.fill(
            slot,
            Content {
                block: Block(5),
                crc: 0,
                heat: 0,
                masks,
            },
            0,
        );
        table.check(&[ID], 0);
        (table, slot)
    }

    #[test]
    #[should_panic(expected = "the tally of")]
    fn the_check_finds_a_slot_that_was_freed_behind_the_counts() {
        let (mut table, slot) = table();
        table.slots.free(slot);
        table.check(&[ID], 0);
    }

    #[test]
    #[should_panic(expected = "the chunks of")]
    fn the_check_finds_a_dirty_chunk_that_would_never_be_destaged() {
        let (mut table, _) = table();
        table.chunks.holdings[ID].dirty.clear();
        table.check(&[ID], 0);
    }
}
