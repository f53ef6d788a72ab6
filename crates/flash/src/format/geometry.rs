//! The sizes that a cache keeps for life, on whatever devices it lies.

use std::ops::Range;

use super::page::PAGE;
use crate::error::Unfit;
use crate::units::{BlockSize, ChunkId, Slot};

/// The index has 31 bits for a slot.
pub const MAX_SLOTS: u64 = 1 << 31;
const MAX_CHUNK_SIZE: u32 = 16 << 20;
const MAX_CATALOG_BYTES: u64 = 16 << 20;
const RECORD_PAGES: Range<u32> = 4..33;
/// A journal holds at least this many of the longest records.
pub const RECORDS_PER_RING: u32 = 8;
const JOURNAL_BYTES_PER_SLOT: u64 = 64;

/// A checkpoint is written in segments of this many chunks, each padded to whole pages.
pub const SEGMENT_CHUNKS: u32 = 64;
pub const CHUNK_HEAD: usize = 16;
/// Five bytes of block number and kind, one of heat, four of checksum.
pub const PACKED_SLOT: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub block_size: BlockSize,
    pub chunk_size: u32,
    /// Room for each copy of the catalog.
    pub catalog_pages: u32,
    /// The length of the longest journal record.
    pub record_pages: u32,
}

impl Geometry {
    /// For a cache without flash.
    pub fn empty(block_size: BlockSize) -> Self {
        Self {
            block_size,
            chunk_size: block_size.bytes() as u32,
            catalog_pages: 0,
            record_pages: 0,
        }
    }

    /// For a cache whose first device has `size` bytes.
    pub fn plan(size: u64, block_size: BlockSize, chunk_size: u32) -> Result<Self, Unfit> {
        let mut geometry = Self {
            block_size,
            chunk_size,
            catalog_pages: pages_for((size / 400).clamp(32 << 10, 8 << 20)),
            record_pages: RECORD_PAGES.start,
        };
        geometry.record_pages = record_pages_in(geometry.journal_pages_for(size));
        (geometry.is_sound().then_some(geometry)).ok_or(Unfit::ChunkSize { bytes: chunk_size })
    }

    /// Whether the other methods can be trusted with figures that came from a device.
    pub fn is_sound(&self) -> bool {
        self.chunk_size.is_power_of_two()
            && (4 * self.block_size.bytes() as u32..=MAX_CHUNK_SIZE).contains(&self.chunk_size)
            && RECORD_PAGES.contains(&self.record_pages)
            && self.catalog_bytes() <= MAX_CATALOG_BYTES
    }

    pub fn chunk_slots(&self) -> u32 {
        self.block_size.count_in(self.chunk_size.into()) as u32
    }

    /// No chunk has this number, or a higher one.
    pub fn max_chunks(&self) -> u32 {
        (MAX_SLOTS / u64::from(self.chunk_slots())) as u32
    }

    pub fn chunk_of(&self, slot: Slot) -> ChunkId {
        ChunkId(slot.0 >> self.chunk_slots().trailing_zeros())
    }

    pub fn first_slot(&self, chunk: ChunkId) -> Slot {
        Slot(chunk.0 * self.chunk_slots())
    }

    pub fn slots_of(&self, chunk: ChunkId) -> impl Iterator<Item = Slot> + use<> {
        let first = self.first_slot(chunk).0;
        (first..first + self.chunk_slots()).map(Slot)
    }

    /// Whether `next` lies right behind `slot` on every copy, which holds within a segment.
    pub fn is_followed_by(&self, slot: Slot, next: Slot) -> bool {
        slot.0 + 1 == next.0 && !next.0.is_multiple_of(SEGMENT_CHUNKS * self.chunk_slots())
    }

    pub fn bytes_of_chunks(&self, chunks: u32) -> u64 {
        u64::from(chunks) * u64::from(self.chunk_size)
    }

    pub const fn superblock_offset(copy: usize) -> u64 {
        (copy * PAGE) as u64
    }

    pub fn catalog_offset(&self, copy: usize) -> u64 {
        Self::superblock_offset(2) + copy as u64 * self.catalog_bytes()
    }

    pub fn catalog_bytes(&self) -> u64 {
        bytes_of_pages(self.catalog_pages)
    }

    pub fn max_record_pages(&self) -> u64 {
        self.record_pages.into()
    }

    pub fn min_journal_pages(&self) -> u32 {
        self.record_pages * RECORDS_PER_RING
    }

    /// Long enough that checkpoints of a device of `size` bytes write less than the journal does.
    pub fn journal_pages_for(&self, size: u64) -> u32 {
        let slots = self.block_size.count_in(size).min(MAX_SLOTS);
        pages_for(slots * JOURNAL_BYTES_PER_SLOT).max(self.min_journal_pages())
    }

    pub fn history_pages_for(&self, size: u64) -> u32 {
        pages_for(self.block_size.count_in(size).min(MAX_SLOTS) * 3) + 1
    }

    /// The bytes that describe one chunk in a checkpoint.
    pub fn chunk_entry_bytes(&self) -> usize {
        CHUNK_HEAD + self.chunk_slots() as usize * (PACKED_SLOT + 2 * self.block_size.mask_bytes())
    }

    /// The bytes that describe so many chunks in a checkpoint.
    pub fn table_bytes(&self, chunks: u32) -> u64 {
        let segment = (self.chunk_entry_bytes() * SEGMENT_CHUNKS as usize).next_multiple_of(PAGE);
        u64::from(chunks.div_ceil(SEGMENT_CHUNKS)) * segment as u64
    }
}

pub fn record_pages_in(journal_pages: u32) -> u32 {
    (journal_pages / RECORDS_PER_RING).min(RECORD_PAGES.end - 1)
}

pub fn bytes_of_pages(pages: u32) -> u64 {
    u64::from(pages) * PAGE as u64
}

fn pages_for(bytes: u64) -> u32 {
    bytes.div_ceil(PAGE as u64) as u32
}
