//! The changes to the slot table that the journal lists.

use bytes::Buf;

use super::geometry::{Geometry, MAX_SLOTS};
use super::slots::{Content, Masks};
use crate::units::{Block, ChunkId, Slot, VolumeId};

const STORE: u8 = 1;
const NARROW: u8 = 2;
const HEAL: u8 = 3;
const EMPTY: u8 = 4;
const LANES: u8 = 5;
const NO_SLOT: u32 = u32::MAX;

/// A `Store` without its masks.
pub const STORE_BYTES: usize = 21;
/// A `Narrow` without its masks. `Empty` and `Lanes` take no more.
pub const NARROW_BYTES: usize = 5;
const HEAL_BYTES: usize = 19;

/// Applying a change again, or over a checkpoint that is newer than it, does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A free slot was written, anywhere in a chunk of the volume, and the block's earlier slot is free.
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
    /// Every slot of the chunk is free.
    Empty(ChunkId),
    /// Until the next record in the ring, inline records may lie in this chunk.
    Lanes(ChunkId),
}

impl Change {
    /// A healing takes no more room than this many narrowings.
    pub const NARROWINGS_PER_HEAL: usize = 3;

    /// The slot and its content, if a dirty block was stored.
    pub fn dirty_block(&self) -> Option<(Slot, Content)> {
        match *self {
            Self::Store { slot, content, .. } if content.masks.is_dirty() => Some((slot, content)),
            _ => None,
        }
    }

    /// Whether rolling it back would lose a write, or bring back what one has replaced.
    pub fn matters(&self) -> bool {
        match self {
            Self::Store { .. } => self.dirty_block().is_some(),
            Self::Narrow { .. } | Self::Heal { .. } | Self::Empty(_) => true,
            Self::Lanes(_) => false,
        }
    }

    pub fn bytes(&self, geometry: &Geometry) -> usize {
        let masks = 2 * geometry.block_size.mask_bytes();
        match self {
            Self::Store { .. } => STORE_BYTES + masks,
            Self::Narrow { .. } => NARROW_BYTES + masks,
            Self::Heal { .. } => HEAL_BYTES,
            Self::Empty(_) | Self::Lanes(_) => NARROW_BYTES,
        }
    }

    /// The chunks that it names.
    pub fn chunks(&self, geometry: &Geometry) -> [Option<ChunkId>; 2] {
        let of = |slot| geometry.chunk_of(slot);
        match *self {
            Self::Store { slot, replaces, .. } => [Some(of(slot)), replaces.map(of)],
            Self::Narrow { slot, .. } => [Some(of(slot)), None],
            Self::Empty(chunk) | Self::Lanes(chunk) => [Some(chunk), None],
            Self::Heal { .. } => [None; 2],
        }
    }

    pub fn encode(&self, geometry: &Geometry, out: &mut Vec<u8>) {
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
            Self::Empty(chunk) | Self::Lanes(chunk) => {
                out.push(if matches!(self, Self::Empty(_)) {
                    EMPTY
                } else {
                    LANES
                });
                return out.extend(chunk.0.to_le_bytes());
            }
        };
        let start = out.len();
        out.resize(start + 2 * geometry.block_size.mask_bytes(), 0);
        masks.encode(&mut out[start..]);
    }

    pub fn decode_all(mut bytes: &[u8], geometry: &Geometry) -> Option<Vec<Self>> {
        let mut changes = Vec::new();
        while !bytes.is_empty() {
            changes.push(Self::decode(&mut bytes, geometry)?);
        }
        Some(changes)
    }

    fn decode(bytes: &mut &[u8], geometry: &Geometry) -> Option<Self> {
        let checked = |slot: u32| (u64::from(slot) < MAX_SLOTS).then_some(Slot(slot));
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
        if let EMPTY | LANES = tag {
            let chunk = ChunkId(
                bytes
                    .try_get_u32_le()
                    .ok()
                    .filter(|&n| n < geometry.max_chunks())?,
            );
            return Some(if tag == EMPTY {
                Self::Empty(chunk)
            } else {
                Self::Lanes(chunk)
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
