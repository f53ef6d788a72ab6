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
pub struct Codec {
    pub geometry: Geometry,
    pub cache_id: u128,
    pub number: u64,
}

/// The chunks in each segment of a checkpoint of `chunks` chunks.
pub fn segments(chunks: u32) -> impl Iterator<Item = Range<u32>> {
    let starts = (0..chunks).step_by(SEGMENT_CHUNKS as usize);
    starts.map(move |start| start..chunks.min(start + SEGMENT_CHUNKS))
}

impl Codec {
    /// Fills `entry`, which must be zeroed, all but its checksum.
    pub fn encode(&self, chunk: ChunkId, owner: Owner, slots: &SlotTable, entry: &mut [u8]) {
        entry[4..6].copy_from_slice(&owner.volume.0.to_le_bytes());
        entry[8..CHUNK_HEAD].copy_from_slice(&owner.opened.to_le_bytes());
        for (n, slot) in self.geometry.slots_of(chunk).enumerate() {
            let (packed, masks) = slots.export(slot);
            entry[CHUNK_HEAD + n * PACKED_SLOT..][..PACKED_SLOT].copy_from_slice(packed);
            if let Some(masks) = masks {
                masks.encode(&mut entry[self.masks_at(n)]);
            }
        }
    }

    pub fn add_checksum(&self, chunk: ChunkId, entry: &mut [u8]) {
        let crc = self.crc(chunk, entry);
        entry[..4].copy_from_slice(&crc.to_le_bytes());
    }

    /// Puts the chunk's slots in the table, if the entry is whole.
    pub fn decode(&self, chunk: ChunkId, entry: &[u8], slots: &mut SlotTable) -> Option<Owner> {
        let mut head = entry;
        if head.get_u32_le() != self.crc(chunk, entry) {
            return None;
        }
        let volume = VolumeId(head.get_u16_le());
        head.advance(2);
        let opened = head.get_u64_le().min(u64::MAX / 2);
        let packed = head.as_chunks::<PACKED_SLOT>().0;
        for (n, slot) in self.geometry.slots_of(chunk).enumerate() {
            slots.import(slot, packed[n], || Masks::decode(&entry[self.masks_at(n)]));
        }
        Some(Owner { volume, opened })
    }

    /// Also covers what the entry should be part of, so that a stale or misplaced one fails.
    fn crc(&self, chunk: ChunkId, entry: &[u8]) -> u32 {
        let (id, number) = (self.cache_id.to_le_bytes(), self.number.to_le_bytes());
        crc32c_of(&[&id, &number, &chunk.0.to_le_bytes(), &entry[4..]])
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
