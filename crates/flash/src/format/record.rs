//! Journal records: one commit's changes to the slot table.
//!
//! Each record repeats the changes of the one before it, so that one damaged record loses nothing.

use bytes::Buf as _;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::Geometry;
use super::page::{PAGE, crc32c};
use super::slots::{Content, Masks};
use crate::units::{Block, Slot, VolumeId};

const MAGIC: [u8; 4] = *b"HPJR";
const STORE: u8 = 1;
const NARROW: u8 = 2;
const HEAL: u8 = 3;
const NO_SLOT: u32 = u32::MAX;
/// A `Store` without its masks.
const STORE_BYTES: usize = 21;
const NARROW_BYTES: usize = 5;

/// Applying a change again, or over a checkpoint that is newer than it, does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A slot was written, and the block's earlier slot is free.
    Store {
        slot: Slot,
        replaces: Option<Slot>,
        volume: VolumeId,
        content: Content,
    },
    /// Sectors became clean or invalid. With empty masks the slot is free.
    Narrow { slot: Slot, masks: Masks },
    /// Bytes that an earlier flash lost have been overwritten.
    Heal {
        volume: VolumeId,
        start: u64,
        end: u64,
    },
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    /// Of everything after this field, up to the end of the changes.
    crc: U32,
    cache_id: U128,
    opening: U64,
    page: U64,
    previous_page: U64,
    repeated_bytes: U32,
    own_bytes: U32,
}

const HEADER: usize = size_of::<Header>();

#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    /// Counts the times that the cache was opened.
    pub opening: u64,
    /// The number of its first page: its sequence number.
    pub page: u64,
    pub previous_page: u64,
    pub repeated: Vec<Change>,
    pub changes: Vec<Change>,
}

impl Record {
    /// How many stores and narrowings a record takes, with half its room kept for the repeat.
    pub fn limits(geometry: &Geometry) -> (usize, usize) {
        let own = (geometry.max_record_pages() as usize * PAGE - HEADER) / 2;
        let masks = 2 * geometry.block_size.mask_bytes();
        (
            own / 3 * 2 / (STORE_BYTES + masks),
            own / 3 / (NARROW_BYTES + masks),
        )
    }

    /// Whole pages.
    pub fn encode(&self, cache_id: u128, geometry: &Geometry) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(PAGE);
        bytes.resize(HEADER, 0);
        let [repeated_bytes, own_bytes] = [&self.repeated, &self.changes].map(|changes| {
            let start = bytes.len();
            changes
                .iter()
                .for_each(|change| change.encode(geometry, &mut bytes));
            U32::new((bytes.len() - start) as u32)
        });
        let header = Header {
            magic: MAGIC,
            crc: 0.into(),
            cache_id: cache_id.into(),
            opening: self.opening.into(),
            page: self.page.into(),
            previous_page: self.previous_page.into(),
            repeated_bytes,
            own_bytes,
        };
        bytes[..HEADER].copy_from_slice(header.as_bytes());
        let crc = crc32c(&bytes[8..]);
        bytes[4..8].copy_from_slice(&crc.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(PAGE), 0);
        bytes
    }

    /// The record that starts `bytes`, and its length in pages, if it is whole, this cache's,
    /// and not left from an earlier turn of the ring than `page`.
    pub fn decode(
        bytes: &[u8],
        page: u64,
        cache_id: u128,
        geometry: &Geometry,
    ) -> Option<(Self, u64)> {
        let (header, body) = Header::ref_from_prefix(bytes).ok()?;
        if header.magic != MAGIC || header.cache_id != cache_id || header.page != page {
            return None;
        }
        let (repeated, rest) = body.split_at_checked(header.repeated_bytes.get() as usize)?;
        let own = rest.get(..header.own_bytes.get() as usize)?;
        let len = HEADER + repeated.len() + own.len();
        if header.crc != crc32c(&bytes[8..len]) {
            return None;
        }
        let record = Self {
            opening: header.opening.get(),
            page,
            previous_page: header.previous_page.get(),
            repeated: Change::decode_all(repeated, geometry)?,
            changes: Change::decode_all(own, geometry)?,
        };
        let (stores, narrowings) = Self::limits(geometry);
        let (mut stored, mut narrowed) = (0, 0);
        for change in &record.changes {
            match change {
                Change::Store { .. } => stored += 1,
                Change::Narrow { .. } => narrowed += 1,
                Change::Heal { .. } => narrowed += Change::NARROWINGS_PER_HEAL,
            }
        }
        let repeatable = stored <= stores && narrowed <= narrowings;
        repeatable.then_some((record, len.div_ceil(PAGE) as u64))
    }
}

impl Change {
    /// A healing takes no more room than this many narrowings.
    pub const NARROWINGS_PER_HEAL: usize = 3;

    fn encode(&self, geometry: &Geometry, out: &mut Vec<u8>) {
        let masks = match *self {
            Self::Store {
                slot,
                replaces,
                volume,
                content,
            } => {
                out.push(STORE);
                out.extend(slot.0.to_le_bytes());
                out.extend(replaces.map_or(NO_SLOT, |slot| slot.0).to_le_bytes());
                out.extend(volume.0.to_le_bytes());
                out.extend(&content.block.0.to_le_bytes()[..5]);
                out.push(content.heat);
                out.extend(content.crc.to_le_bytes());
                content.masks
            }
            Self::Narrow { slot, masks } => {
                out.push(NARROW);
                out.extend(slot.0.to_le_bytes());
                masks
            }
            Self::Heal { volume, start, end } => {
                out.push(HEAL);
                out.extend(volume.0.to_le_bytes());
                out.extend([start, end].map(u64::to_le_bytes).as_flattened());
                return;
            }
        };
        let start = out.len();
        out.resize(start + 2 * geometry.block_size.mask_bytes(), 0);
        masks.encode(&mut out[start..]);
    }

    fn decode_all(mut bytes: &[u8], geometry: &Geometry) -> Option<Vec<Self>> {
        let mut changes = Vec::new();
        while !bytes.is_empty() {
            changes.push(Self::decode(&mut bytes, geometry)?);
        }
        Some(changes)
    }

    fn decode(bytes: &mut &[u8], geometry: &Geometry) -> Option<Self> {
        let checked = |slot: u32| (u64::from(slot) < geometry.slots()).then_some(Slot(slot));
        let masks = |bytes: &mut &[u8]| {
            bytes
                .split_off(..2 * geometry.block_size.mask_bytes())
                .map(Masks::decode)
        };
        let tag = bytes.try_get_u8().ok()?;
        if tag == HEAL {
            return Some(Self::Heal {
                volume: VolumeId(bytes.try_get_u16_le().ok()?),
                start: bytes.try_get_u64_le().ok()?,
                end: bytes.try_get_u64_le().ok()?,
            });
        }
        let slot = checked(bytes.try_get_u32_le().ok()?)?;
        match tag {
            NARROW => Some(Self::Narrow {
                slot,
                masks: masks(bytes)?,
            }),
            STORE => Some(Self::Store {
                slot,
                replaces: match bytes.try_get_u32_le().ok()? {
                    NO_SLOT => None,
                    slot => Some(checked(slot)?),
                },
                volume: VolumeId(bytes.try_get_u16_le().ok()?),
                content: Content {
                    block: Block(
                        bytes
                            .try_get_uint_le(5)
                            .ok()
                            .filter(|n| n >> Block::BITS == 0)?,
                    ),
                    heat: bytes.try_get_u8().ok()?,
                    crc: bytes.try_get_u32_le().ok()?,
                    masks: masks(bytes)?,
                },
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{BlockSize, Sectors};

    fn fullest_record(geometry: &Geometry) -> Record {
        let masks = Masks {
            valid: geometry.block_size.sectors(),
            dirty: Sectors(0b101),
        };
        let content = Content {
            block: Block((1 << Block::BITS) - 1),
            crc: 7,
            heat: 9,
            masks,
        };
        let (slot, volume) = (Slot(3), VolumeId(1023));
        let (stores, narrowings) = Record::limits(geometry);
        let mut changes = vec![
            Change::Store {
                slot,
                replaces: Some(Slot(0)),
                volume,
                content
            };
            stores
        ];
        changes.extend(vec![Change::Narrow { slot, masks }; narrowings]);
        Record {
            opening: 2,
            page: 40,
            previous_page: 36,
            repeated: changes.clone(),
            changes,
        }
    }

    #[test]
    fn the_fullest_record_fits_and_reads_back() {
        for (size, block) in [(8 << 20, 4096), (8 << 20, 65536), (1 << 30, 4096)] {
            let geometry = Geometry::plan(size, BlockSize::new(block).unwrap(), 512 << 10).unwrap();
            let record = fullest_record(&geometry);
            let bytes = record.encode(5, &geometry);
            assert_eq!(bytes.len() as u64, geometry.max_record_pages() * 4096);
            let read = Record::decode(&bytes, 40, 5, &geometry);
            assert_eq!(read, Some((record, geometry.max_record_pages())));
            assert_eq!(
                Record::decode(&bytes, 40, 6, &geometry),
                None,
                "another cache's"
            );
            assert_eq!(Record::decode(&bytes, 41, 5, &geometry), None);
        }
    }

    #[test]
    fn any_damaged_or_missing_byte_is_noticed() {
        let geometry = Geometry::plan(8 << 20, BlockSize::DEFAULT, 512 << 10).unwrap();
        let mut bytes = fullest_record(&geometry).encode(5, &geometry);
        for at in 0..bytes.iter().rposition(|&byte| byte != 0).unwrap() {
            assert_eq!(Record::decode(&bytes[..at], 40, 5, &geometry), None);
            bytes[at] ^= 0x40;
            assert_eq!(Record::decode(&bytes, 40, 5, &geometry), None);
            bytes[at] ^= 0x40;
        }
    }
}
