//! Everything that the engine knows, and the changes to it that need no I/O.

pub(crate) mod dram;
pub(crate) mod evict;
pub(crate) mod frames;
pub(crate) mod log;
pub(crate) mod shares;
pub(crate) mod stats;
pub(crate) mod volume;

use std::ops::Range;
use std::time::Duration;

use hotplate_device::Extent;
use hotplate_policy::{Capacity, Occupancy};

use self::frames::{Frames, List};
use self::log::Log;
use self::shares::Debts;
use self::volume::{FlashUse, Volumes};
use crate::engine::Waiters;
use crate::flash::chunks::Chunks;
use crate::flash::geometry::Geometry;
use crate::flash::media::SlotRef;
use crate::flash::slots::SlotTable;
use crate::index::Location;
use crate::jobs::{Job, Running};
use crate::mirror::{Mirror, Unrecorded};
use crate::units::{Block, BlockSize, ChunkId, FrameId, Slot, VolumeId};

pub(crate) struct State {
    pub now: Duration,
    pub block_size: BlockSize,
    pub dram: DramLimits,
    pub volumes: Volumes,
    pub frames: Frames,
    /// Exactly what is durable, heat aside: only a finished commit changes it.
    pub slots: SlotTable,
    pub chunks: Chunks,
    /// `None` with no flash.
    pub log: Option<Log>,
    pub mirror: Option<Mirror>,
    /// A copy has been given up. No commit may finish until the superblock and the ledger say so.
    pub mirror_loss_unrecorded: bool,
    pub unrecorded: Unrecorded,
    pub debts: Debts,
    /// Over all volumes.
    pub dirty_blocks: u64,
    pub dirty_in_dram: u64,
    pub checksum_errors: u64,
    pub stopping: bool,
    pub running: Running,
    pub jobs_to_start: Vec<Job>,
    /// Woken when a commit or a flash job ends.
    pub flash_waiters: Waiters,
}

/// What a block in DRAM costs besides its data: its frame, and its buffer's reference count.
const FRAME_OVERHEAD: u64 = 192;
const MIN_STAGING: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) struct DramLimits {
    /// What the user gave. The rest is in blocks.
    pub bytes: u64,
    pub total: u64,
    /// Evicted blocks that gather before they are written.
    pub batch: u64,
    /// Evicted blocks that may be on their way out, beyond `total`, before writers wait.
    pub staging: u64,
}

impl DramLimits {
    pub fn new(bytes: u64, block_size: BlockSize) -> Self {
        let staging = (bytes / 32).clamp(bytes.min(MIN_STAGING), 32 << 20);
        // A small DRAM cannot spare its staging, which is then an I/O buffer like any other.
        let for_frames = if bytes / 32 < MIN_STAGING {
            bytes
        } else {
            bytes - staging
        };
        let total = for_frames / (block_size.bytes_of(1) + FRAME_OVERHEAD);
        Self {
            bytes,
            total,
            batch: (total / 32).clamp(1, block_size.count_in(512 << 10)),
            staging: block_size.count_in(staging),
        }
    }
}

impl State {
    pub fn new(block_size: BlockSize, dram_bytes: u64) -> Self {
        let (dram, no_flash) = (
            DramLimits::new(dram_bytes, block_size),
            Geometry::empty(block_size),
        );
        Self {
            now: Duration::ZERO,
            block_size,
            dram,
            volumes: Volumes::default(),
            frames: Frames::with_capacity((dram.total + 2 * dram.staging) as usize),
            slots: SlotTable::new(&no_flash),
            chunks: Chunks::new(no_flash, 0),
            log: None,
            mirror: None,
            mirror_loss_unrecorded: false,
            unrecorded: Unrecorded::default(),
            debts: Debts::default(),
            dirty_blocks: 0,
            dirty_in_dram: 0,
            checksum_errors: 0,
            stopping: false,
            running: Running::default(),
            jobs_to_start: Vec::new(),
            flash_waiters: Waiters::default(),
        }
    }

    pub fn frame_of(&self, volume: VolumeId, block: Block) -> Option<FrameId> {
        match self.volumes[volume].index.get(block)? {
            Location::Dram(frame) => Some(frame),
            Location::Flash(_) => None,
        }
    }

    pub fn slot_at(&self, location: Location) -> Option<Slot> {
        match location {
            Location::Dram(frame) => self.frames[frame].slot,
            Location::Flash(slot) => Some(slot),
        }
    }

    pub fn volume_of(&self, slot: Slot) -> VolumeId {
        self.chunks
            .owner(self.chunks.geometry.chunk_of(slot))
            .volume
    }

    /// The chunk's slots that hold a block.
    pub fn slots_in(&self, chunk: ChunkId) -> Vec<SlotRef> {
        self.chunks
            .geometry
            .slots_of(chunk)
            .filter_map(|slot| self.slot_ref(slot))
            .collect()
    }

    pub fn slot_ref(&self, slot: Slot) -> Option<SlotRef> {
        let content = self.slots.get(slot)?;
        let opened = self
            .chunks
            .owner(self.chunks.geometry.chunk_of(slot))
            .opened;
        Some(SlotRef {
            slot,
            opened,
            content,
        })
    }

    /// The slot as it is now, if it still holds the bytes that it held then.
    pub fn still_current(&self, then: &SlotRef) -> Option<SlotRef> {
        self.slot_ref(then.slot)
            .filter(|now| now.opened == then.opened)
    }

    /// Looser than `still_current`, which a chunk's going back into the queue already ends.
    pub fn holds_same_bytes(&self, then: &SlotRef) -> bool {
        self.slots
            .get(then.slot)
            .is_some_and(|now| now.crc == then.content.crc)
    }

    pub fn is_dirty(&self, location: Location) -> bool {
        matches!(location, Location::Dram(frame) if self.frames[frame].is_unsaved())
            || self.slots.masks(self.slot_at(location)).is_dirty()
    }

    /// How far from its start `bytes` is all dirty (data) or all left to the origin (a hole, as
    /// far as the cache knows), judging by at most `most` cached blocks.
    pub fn dirty_extent(&self, id: VolumeId, bytes: Range<u64>, most: usize) -> Extent {
        let (volume, blocks) = (&self.volumes[id], self.block_size.touching(&bytes));
        if volume.lost.overlaps(&bytes) {
            return Extent {
                len: bytes.end - bytes.start,
                hole: false,
            };
        }
        let dirty = |block| {
            volume
                .index
                .get(block)
                .is_some_and(|location| self.is_dirty(location))
        };
        let hole = !dirty(blocks.first);
        let end = if hole {
            let mut cached = volume.index.range(blocks).enumerate();
            let stop =
                cached.find(|&(seen, (_, location))| seen == most || self.is_dirty(location));
            stop.map_or(blocks.end, |(_, (block, _))| block)
        } else {
            blocks
                .iter()
                .take(most)
                .take_while(|&block| dirty(block))
                .last()
                .unwrap_or(blocks.first)
                .next()
        };
        Extent {
            len: self.block_size.offset(end).min(bytes.end) - bytes.start,
            hole,
        }
    }

    /// Reclaim keeps this many chunks free.
    pub fn free_chunks_wanted(&self) -> u32 {
        (self.chunks.geometry.chunks / 128).clamp(2, 32)
    }

    /// What flash holds when it is full: less the free chunks, and the part-filled ones.
    pub fn flash_blocks(&self) -> u64 {
        let geometry = &self.chunks.geometry;
        let chunks = geometry
            .chunks
            .saturating_sub(self.free_chunks_wanted() + 2);
        u64::from(chunks) * u64::from(geometry.chunk_slots())
    }

    pub fn capacity(&self, volume_bytes: u64) -> Capacity {
        Capacity {
            block_size: self.block_size.bytes() as u32,
            dram_blocks: self.dram.total,
            flash_blocks: self.flash_blocks(),
            volume_blocks: self.block_size.touching(&(0..volume_bytes)).len() as u64,
        }
    }

    pub fn occupancy(&self, volume: VolumeId) -> Occupancy {
        let volume = &self.volumes[volume];
        Occupancy {
            probation: volume.lists.len.of(List::Probation),
            copies: volume.lists.len.of(List::Copies),
            flash_blocks: volume.holdings.tally.live,
            flash_has_room: volume.flash_use == FlashUse::Active
                && self.chunks.free_count() > self.free_chunks_wanted() + 1,
        }
    }
}
