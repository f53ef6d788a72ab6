//! Where everything lies on flash.

use super::page::PAGE;
use crate::error::Unfit;
use crate::units::{BlockSize, ChunkId, Slot};

/// Fewer would leave little beside the reserve and the chunks being filled.
const MIN_CHUNKS: u32 = 12;
/// The index has 31 bits for a slot.
const MAX_SLOTS: u64 = 1 << 31;
const MIN_JOURNAL_PAGES: u64 = 32;
const MAX_CHUNK_SIZE: u32 = 16 << 20;
const MAX_CATALOG_BYTES: u64 = 16 << 20;
/// A checkpoint is written in segments of this many chunks, each padded to whole pages.
pub const SEGMENT_CHUNKS: u32 = 64;
pub const CHUNK_HEAD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub block_size: BlockSize,
    pub chunk_size: u32,
    pub chunks: u32,
    /// Room for each copy of the catalog.
    pub catalog_pages: u32,
    pub journal_pages: u32,
    /// Room in each checkpoint for the policies' history.
    pub history_pages: u32,
}

impl Geometry {
    /// No slots at all, for a cache without flash.
    pub fn empty(block_size: BlockSize) -> Self {
        Self {
            block_size,
            chunk_size: block_size.bytes() as u32,
            chunks: 0,
            catalog_pages: 0,
            journal_pages: 0,
            history_pages: 0,
        }
    }

    /// Lays out a device of `size` bytes.
    pub fn plan(size: u64, block_size: BlockSize, chunk_size: u32) -> Result<Self, Unfit> {
        let slots = block_size.count_in(size);
        if slots > MAX_SLOTS {
            return Err(Unfit::TooManyBlocks { most: MAX_SLOTS });
        }
        let pages = |bytes: u64| bytes.div_ceil(PAGE as u64) as u32;
        let mut geometry = Self {
            block_size,
            chunk_size,
            chunks: MIN_CHUNKS,
            catalog_pages: pages((size / 400).clamp(32 << 10, 8 << 20)),
            journal_pages: pages(slots * 64).max(MIN_JOURNAL_PAGES as u32),
            history_pages: pages(slots * 3) + 1,
        };
        if !geometry.has_sound_chunks() {
            return Err(Unfit::ChunkSize { bytes: chunk_size });
        }
        if geometry.end() > size {
            let least = geometry.end().div_ceil(1 << 20) + 1;
            return Err(Unfit::TooSmall {
                size,
                least_mib: least,
            });
        }
        geometry.chunks = (size / u64::from(chunk_size)) as u32;
        let room = (size - geometry.data_offset()) / u64::from(chunk_size);
        geometry.chunks = (room as u32).max(MIN_CHUNKS);
        Ok(geometry)
    }

    /// Whether the other methods can be trusted with figures that came from a device.
    pub fn is_sound(&self) -> bool {
        self.has_sound_chunks()
            && self.chunks >= MIN_CHUNKS
            && self.slots() <= MAX_SLOTS
            && u64::from(self.journal_pages) >= MIN_JOURNAL_PAGES
            && bytes(self.catalog_pages) <= MAX_CATALOG_BYTES
            && bytes(self.history_pages) <= self.slots() * 16 + (1 << 20)
    }

    fn has_sound_chunks(&self) -> bool {
        self.chunk_size.is_power_of_two()
            && (4 * self.block_size.bytes() as u32..=MAX_CHUNK_SIZE).contains(&self.chunk_size)
    }

    pub fn chunk_slots(&self) -> u32 {
        self.block_size.count_in(self.chunk_size.into()) as u32
    }

    pub fn slots(&self) -> u64 {
        u64::from(self.chunks) * u64::from(self.chunk_slots())
    }

    pub fn chunk_of(&self, slot: Slot) -> ChunkId {
        ChunkId(slot.0 >> self.chunk_slots().trailing_zeros())
    }

    pub fn slots_of(&self, chunk: ChunkId) -> impl Iterator<Item = Slot> + use<> {
        let first = chunk.0 * self.chunk_slots();
        (first..first + self.chunk_slots()).map(Slot)
    }

    pub const fn superblock_offset(copy: usize) -> u64 {
        (copy * PAGE) as u64
    }

    pub fn catalog_offset(&self, copy: usize) -> u64 {
        Self::superblock_offset(2) + copy as u64 * self.catalog_bytes()
    }

    pub fn catalog_bytes(&self) -> u64 {
        bytes(self.catalog_pages)
    }

    /// The journal is a ring of pages, which are numbered from the format on.
    pub fn journal_offset(&self, page: u64) -> u64 {
        self.catalog_offset(2) + page % u64::from(self.journal_pages) * PAGE as u64
    }

    pub fn max_record_pages(&self) -> u64 {
        (u64::from(self.journal_pages) / 8).min(32)
    }

    /// The bytes that describe one chunk in a checkpoint.
    pub fn chunk_entry_bytes(&self) -> usize {
        CHUNK_HEAD + self.chunk_slots() as usize * (PACKED_SLOT + 2 * self.block_size.mask_bytes())
    }

    /// Where the checkpoint segment that starts with `chunk` lies.
    pub fn segment_offset(&self, area: usize, chunk: u32) -> u64 {
        self.checkpoint_offset(area) + u64::from(chunk / SEGMENT_CHUNKS) * self.segment_bytes()
    }

    pub fn history_offset(&self, area: usize) -> u64 {
        self.checkpoint_offset(area + 1) - self.history_bytes()
    }

    pub fn history_bytes(&self) -> u64 {
        bytes(self.history_pages)
    }

    pub fn slot_offset(&self, slot: Slot) -> u64 {
        self.data_offset() + self.block_size.bytes_of(slot.0.into())
    }

    pub fn end(&self) -> u64 {
        self.data_offset() + self.block_size.bytes_of(self.slots())
    }

    fn segment_bytes(&self) -> u64 {
        (self.chunk_entry_bytes() * SEGMENT_CHUNKS as usize).next_multiple_of(PAGE) as u64
    }

    fn checkpoint_offset(&self, area: usize) -> u64 {
        let segments = u64::from(self.chunks.div_ceil(SEGMENT_CHUNKS));
        let each = segments * self.segment_bytes() + self.history_bytes();
        self.catalog_offset(2) + bytes(self.journal_pages) + area as u64 * each
    }

    fn data_offset(&self) -> u64 {
        self.checkpoint_offset(2)
            .next_multiple_of(self.chunk_size.into())
    }
}

fn bytes(pages: u32) -> u64 {
    u64::from(pages) * PAGE as u64
}

/// Five bytes of block number and kind, one of heat, four of checksum.
pub const PACKED_SLOT: usize = 10;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_plan_fits_its_device_and_wastes_little() {
        for block_size in [4096, 16384, 65536].map(|bytes| BlockSize::new(bytes).unwrap()) {
            for size in (23..=43).flat_map(|bits| [1u64 << bits, (1 << bits) - 12345]) {
                let geometry = Geometry::plan(size, block_size, 512 << 10).unwrap();
                assert!(
                    geometry.is_sound() && geometry.end() <= size,
                    "{geometry:?}"
                );
                let data = block_size.bytes_of(geometry.slots());
                assert!(size < 256 << 20 || data > size / 100 * 97, "{geometry:?}");
            }
        }
    }

    #[test]
    fn the_size_that_a_refusal_names_is_enough() {
        let plan = |size| Geometry::plan(size, BlockSize::DEFAULT, 512 << 10);
        assert!(
            plan(1 << 20)
                .unwrap_err()
                .to_string()
                .ends_with("at least 8 MiB")
        );
        assert!(plan(8 << 20).is_ok());
    }
}
