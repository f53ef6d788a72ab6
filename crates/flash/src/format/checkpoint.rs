//! The stored form of a checkpoint: the slot table, one fixed-size entry for each chunk.

use std::ops::Range;

use bytes::Buf as _;

use super::geometry::{CHUNK_HEAD, Geometry, PACKED_SLOT, SEGMENT_CHUNKS};
use super::page::crc32c_of;
use super::slots::{Masks, SlotTable};
use crate::units::{ChunkId, VolumeId};

/// Whose a chunk is, and when it was opened relative to the others.
#[derive(Clone, Copy, Debug, Default)]
pub struct Owner {
    pub volume: VolumeId,
    pub opened: u64,
}

/// Reads and writes the entries of one checkpoint.
///
/// A segment is written only if it has changed, so each entry has a *stamp*: the number of the
/// first checkpoint that had the segment as it is. The superblock has the sum of the stamps, which
/// shows a segment whose last write the device has lost.
pub struct Codec {
    pub geometry: Geometry,
    pub cache_id: u128,
    pub number: u64,
    pub is_version_1: bool,
}

const OPENED_BYTES: usize = 6;

/// The chunks in each segment of these, which start with one.
pub fn segments(chunks: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let starts = chunks.clone().step_by(SEGMENT_CHUNKS as usize);
    starts.map(move |start| start..chunks.end.min(start + SEGMENT_CHUNKS))
}

/// What the segment that starts with `chunk` adds to the sum of the stamps.
pub fn share_of_sum(chunk: u32, stamp: u32) -> u64 {
    u64::from(stamp) * u64::from(crc32c_of(&[&chunk.to_le_bytes()]) | 1)
}

impl Codec {
    /// Fills `entry`, which must be zeroed, all but its checksum.
    pub fn encode(
        &self,
        chunk: ChunkId,
        (owner, stamp): (Owner, u32),
        slots: &SlotTable,
        entry: &mut [u8],
    ) {
        entry[4..6].copy_from_slice(&owner.volume.0.to_le_bytes());
        entry[6..12].copy_from_slice(&owner.opened.to_le_bytes()[..OPENED_BYTES]);
        entry[12..CHUNK_HEAD].copy_from_slice(&stamp.to_le_bytes());
        for (n, slot) in self.geometry.slots_of(chunk).enumerate() {
            let (packed, masks) = slots.export(slot);
            entry[CHUNK_HEAD + n * PACKED_SLOT..][..PACKED_SLOT].copy_from_slice(&packed);
            if let Some(masks) = masks {
                masks.encode(&mut entry[self.masks_at(n)]);
            }
        }
    }

    pub fn add_checksum(&self, chunk: ChunkId, entry: &mut [u8]) {
        let crc = self.crc(chunk, entry);
        entry[..4].copy_from_slice(&crc.to_le_bytes());
    }

    /// `None` unless the entry is whole, and no newer than the checkpoint. Zero in version 1.
    pub fn stamp_of(&self, chunk: ChunkId, entry: &[u8]) -> Option<u32> {
        let stamp = if self.is_version_1 {
            0
        } else {
            (&entry[12..]).get_u32_le()
        };
        ((&entry[..]).get_u32_le() == self.crc(chunk, entry) && u64::from(stamp) <= self.number)
            .then_some(stamp)
    }

    /// Puts the chunk's slots in the table. The entry must have a stamp.
    pub fn decode(&self, chunk: ChunkId, entry: &[u8], slots: &mut SlotTable) -> Owner {
        let volume = VolumeId((&entry[4..]).get_u16_le());
        let opened = (&entry[if self.is_version_1 { 8 } else { 6 }..]).get_uint_le(OPENED_BYTES);
        let packed = entry[CHUNK_HEAD..].as_chunks::<PACKED_SLOT>().0;
        for (n, slot) in self.geometry.slots_of(chunk).enumerate() {
            slots.import(slot, packed[n], || Masks::decode(&entry[self.masks_at(n)]));
        }
        Owner { volume, opened }
    }

    /// Also covers what the entry should be part of, so that a foreign or misplaced one fails.
    fn crc(&self, chunk: ChunkId, entry: &[u8]) -> u32 {
        let (id, number) = (self.cache_id.to_le_bytes(), self.number.to_le_bytes());
        let number = if self.is_version_1 { &number[..] } else { &[] };
        crc32c_of(&[&id, number, &chunk.0.to_le_bytes(), &entry[4..]])
    }

    fn masks_at(&self, n: usize) -> Range<usize> {
        let len = 2 * self.geometry.block_size.mask_bytes();
        let start = CHUNK_HEAD + self.geometry.chunk_slots() as usize * PACKED_SLOT + n * len;
        start..start + len
    }
}

/// The bytes that `push_history` adds to each volume's own.
pub const HISTORY_HEAD: usize = 10;

pub fn push_history(all: &mut Vec<u8>, volume: VolumeId, history: &[u8]) {
    all.extend(volume.0.to_le_bytes());
    all.extend((history.len() as u64).to_le_bytes());
    all.extend(history);
}

pub fn split_history(mut all: &[u8]) -> impl Iterator<Item = (VolumeId, &[u8])> {
    std::iter::from_fn(move || {
        let volume = VolumeId(all.try_get_u16_le().ok()?);
        let len = all.try_get_u64_le().ok()?;
        Some((volume, all.split_off(..len as usize)?))
    })
}
