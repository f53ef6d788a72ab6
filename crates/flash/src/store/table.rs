//! Which block each slot holds, and which volume each chunk belongs to.
//!
//! - While the flash works, the table is exactly what is durable, heat aside. Only a finished
//!   commit changes it.
//! - A slot is given a block only while it is free, and from then on its sectors only shrink.
//! - The counts of chunks, of volumes and of the whole are those of the slots.

use std::collections::BTreeSet;

use super::chunks::{Chunks, DirtyChunk, Ground, Holdings, Stream, Tally};
use crate::format::checkpoint::{Codec, Owner};
use crate::format::geometry::Geometry;
use crate::format::slots::{Content, Masks, SlotTable};
use crate::media::SlotRef;
use crate::per_volume::PerVolume;
use crate::units::{Block, ChunkId, Slot, VolumeId};

pub struct Table {
    slots: SlotTable,
    chunks: Chunks,
    holdings: PerVolume<Holdings>,
    dirty_blocks: u64,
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

    /// The blocks in the chunk with their heat, if it exists and is the volume's.
    pub fn heats_in(&self, chunk: ChunkId, id: VolumeId) -> impl Iterator<Item = (Block, u8)> {
        let is_own = chunk.0 < self.chunks_used() && self.chunks.owner(chunk).volume == id;
        let slots = is_own.then(|| self.geometry().slots_of(chunk));
        (slots.into_iter().flatten())
            .filter_map(|slot| Some((self.slots.block(slot)?, self.slots.heat(slot))))
    }

    pub fn tally(&self, id: VolumeId) -> Tally<u64> {
        self.holdings[id].tally
    }

    pub fn chunk_count(&self, id: VolumeId) -> u64 {
        self.holdings[id].chunks
    }

    /// The volume's chunks that have something to destage, the longest waiting first.
    pub fn dirty_chunks(&self, id: VolumeId) -> &BTreeSet<DirtyChunk> {
        &self.holdings[id].dirty
    }

    /// The volume's chunks, the oldest first, without those that a job is working on.
    pub fn chunks_by_age(&self, id: VolumeId) -> Vec<ChunkId> {
        self.chunks.by_age(&self.holdings[id])
    }

    /// Over all volumes.
    pub fn dirty_blocks(&self) -> u64 {
        self.dirty_blocks
    }

    /// Chunks from here on have never been used.
    pub fn chunks_used(&self) -> u32 {
        self.chunks.ever_used
    }

    pub fn free_chunks(&self) -> u32 {
        self.chunks.free_count()
    }

    /// Reclaim keeps this many chunks free.
    pub fn free_chunks_wanted(&self) -> u32 {
        (self.geometry().chunks / 128).clamp(2, 32)
    }

    /// The blocks that it holds when it is full: less the free chunks, and the part-filled ones.
    pub fn capacity(&self) -> u64 {
        let geometry = self.geometry();
        let chunks = (geometry.chunks).saturating_sub(self.free_chunks_wanted() + 2);
        u64::from(chunks) * u64::from(geometry.chunk_slots())
    }

    fn owner_of(&self, slot: Slot) -> Owner {
        self.chunks.owner(self.geometry().chunk_of(slot))
    }
}

impl Table {
    pub(super) fn empty(geometry: Geometry) -> Self {
        Self::restore(geometry, SlotTable::new(&geometry), &[], Vec::new())
    }

    /// `chunks` are all that were ever used. Those of other volumes than `ids` must be empty.
    pub(super) fn restore(
        geometry: Geometry,
        slots: SlotTable,
        chunks: &[(ChunkId, Owner)],
        ids: Vec<VolumeId>,
    ) -> Self {
        let mut table = Self {
            slots,
            chunks: Chunks::new(geometry, chunks.len() as u32),
            holdings: PerVolume::default(),
            dirty_blocks: 0,
        };
        ids.into_iter().for_each(|id| table.add_volume(id));
        for &(chunk, owner) in chunks {
            let mut unowned = Holdings::default();
            let holdings = table.holdings.get_mut(owner.volume).unwrap_or(&mut unowned);
            table.chunks.restore(chunk, owner, holdings, &table.slots);
            assert_eq!(unowned.chunks, 0, "a block belongs to no volume");
        }
        table.dirty_blocks = table.holdings.iter().map(|(_, h)| h.tally.dirty).sum();
        table
    }

    /// For the flash that takes this one's place. No read from the old can pass for one from the new.
    pub(super) fn successor(&self, geometry: Geometry, ids: Vec<VolumeId>) -> Self {
        let mut next = Self::restore(geometry, SlotTable::new(&geometry), &[], ids);
        next.chunks.next_opened = self.chunks.next_opened;
        next
    }

    /// The number that the next chunk to be opened gets.
    pub(super) fn next_opened(&self) -> u64 {
        self.chunks.next_opened
    }

    pub(super) fn add_volume(&mut self, id: VolumeId) {
        self.holdings.insert(id, Holdings::default());
    }

    pub(super) fn remove_volume(&mut self, id: VolumeId) {
        self.close_chunks(id);
        let holdings = self.holdings.remove(id).expect("it was known");
        assert_eq!(
            holdings.chunks, 0,
            "a volume is forgotten before its blocks"
        );
    }

    pub(super) fn close_chunks(&mut self, id: VolumeId) {
        self.chunks.close_all(&mut self.holdings[id]);
    }

    pub(super) fn set_heat(&mut self, slot: Slot, heat: u8) {
        self.slots.set_heat(slot, heat);
    }

    /// Looser than `still_current`, which a chunk's going back into the queue already ends.
    pub(crate) fn holds_same_bytes(&self, then: &SlotRef) -> bool {
        (self.slots.get(then.slot)).is_some_and(|now| now.crc == then.content.crc)
    }

    /// In seconds.
    pub(super) fn dirty_since(&self, slot: Slot) -> u32 {
        self.chunks.dirty_since(slot)
    }

    /// Leaves `reserve` chunks free. The slot must then be filled, or given back.
    pub(super) fn allocate(&mut self, id: VolumeId, stream: Stream, reserve: u32) -> Option<Slot> {
        let slot = (self.chunks).allocate(id, &mut self.holdings[id], stream, reserve)?;
        assert!(
            self.slots.block(slot).is_none(),
            "a live slot is about to be overwritten"
        );
        Some(slot)
    }

    pub(super) fn fill(&mut self, slot: Slot, content: Content, dirty_since: u32) {
        let id = self.volume_of(slot);
        self.slots.set(slot, content);
        (self.chunks).written(slot, &mut self.holdings[id], content.masks, dirty_since);
        self.dirty_blocks += u64::from(content.masks.is_dirty());
    }

    pub(super) fn give_back(&mut self, slot: Slot) {
        let id = self.volume_of(slot);
        (self.chunks).written(slot, &mut self.holdings[id], Masks::NONE, 0);
    }

    pub(super) fn narrow(&mut self, slot: Slot, after: Masks) {
        let (id, before) = (self.volume_of(slot), self.masks(Some(slot)));
        assert_eq!(
            before.and(after),
            after,
            "a slot gains sectors that it was not written with"
        );
        self.slots.set_masks(slot, after);
        (self.chunks).narrowed(slot, &mut self.holdings[id], before, after);
        self.dirty_blocks -= u64::from(before.is_dirty() && !after.is_dirty());
    }

    pub(super) fn take_victim(
        &mut self,
        id: VolumeId,
        desperate: bool,
    ) -> Option<(ChunkId, Ground)> {
        self.chunks.take_victim(&mut self.holdings[id], desperate)
    }

    /// Says whether the victim was emptied. Otherwise it goes to the young end of the queue.
    pub(super) fn release_victim(&mut self, id: VolumeId, chunk: ChunkId) -> bool {
        let is_left = self.chunks.is_reclaiming(chunk);
        if is_left {
            self.chunks.put_back(chunk, &mut self.holdings[id]);
        }
        !is_left
    }

    pub(crate) fn encode(&self, codec: &Codec, chunk: ChunkId, entry: &mut [u8]) {
        codec.encode(chunk, self.chunks.owner(chunk), &self.slots, entry);
    }

    pub(super) fn check(&self, ids: &[VolumeId]) {
        assert_eq!(
            self.holdings.ids(),
            ids,
            "the table's volumes are the catalog's"
        );
        self.chunks.check(&self.slots, &self.holdings);
        let dirty = self.holdings.iter().map(|(_, h)| h.tally.dirty);
        assert_eq!(
            self.dirty_blocks,
            dirty.sum::<u64>(),
            "dirty blocks on flash"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::BlockSize;

    const ID: VolumeId = VolumeId(3);

    /// With one dirty block.
    fn table() -> (Table, Slot) {
        let mut table =
            Table::empty(Geometry::plan(8 << 20, BlockSize::DEFAULT, 64 << 10).unwrap());
        table.add_volume(ID);
        let (slot, all) = (
            table.allocate(ID, Stream::Written, 0).unwrap(),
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
        table.check(&[ID]);
        (table, slot)
    }

    #[test]
    #[should_panic(expected = "the tally of")]
    fn the_check_finds_a_slot_that_was_freed_behind_the_counts() {
        let (mut table, slot) = table();
        table.slots.free(slot);
        table.check(&[ID]);
    }

    #[test]
    #[should_panic(expected = "the chunks of")]
    fn the_check_finds_a_dirty_chunk_that_would_never_be_destaged() {
        let (mut table, _) = table();
        table.holdings[ID].dirty.clear();
        table.check(&[ID]);
    }
}
