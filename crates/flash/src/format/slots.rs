//! The slot table: which block each slot holds, at ten bytes a slot.

use rustc_hash::FxHashMap;

use super::geometry::{Geometry, PACKED_SLOT};
use crate::units::{Block, Sectors, Slot};

pub type Packed = [u8; PACKED_SLOT];

const FREE: u8 = 0;
const CLEAN: u8 = 1;
const DIRTY: u8 = 2;
/// Its masks are kept aside.
const PARTIAL: u8 = 3;

/// The state of a block's sectors in a slot. A sector that is dirty but not valid is lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Masks {
    pub valid: Sectors,
    pub dirty: Sectors,
}

impl Masks {
    /// A slot with these is free.
    pub const NONE: Self = Self {
        valid: Sectors::NONE,
        dirty: Sectors::NONE,
    };

    /// Narrowing to these drops what was clean, and marks what was dirty as lost.
    pub const UNREADABLE: Self = Self {
        valid: Sectors::NONE,
        dirty: Sectors::EVERY,
    };

    pub fn is_dirty(self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn destageable(self) -> Sectors {
        self.dirty & self.valid
    }

    pub fn lost(self) -> Sectors {
        self.dirty - self.valid
    }

    /// With nothing that the origin has too.
    pub fn only_dirty(self) -> Self {
        Self {
            valid: self.destageable(),
            ..self
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            valid: self.valid & other.valid,
            dirty: self.dirty & other.dirty,
        }
    }

    /// Stores both masks in `out`, half each.
    pub fn encode(self, out: &mut [u8]) {
        let (valid, dirty) = out.split_at_mut(out.len() / 2);
        valid.copy_from_slice(&self.valid.0.to_le_bytes()[..valid.len()]);
        dirty.copy_from_slice(&self.dirty.0.to_le_bytes()[..dirty.len()]);
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mask = |half: &[u8]| {
            let mut wide = [0; 16];
            wide[..half.len()].copy_from_slice(half);
            Sectors(u128::from_le_bytes(wide))
        };
        let (valid, dirty) = bytes.split_at(bytes.len() / 2);
        Self {
            valid: mask(valid),
            dirty: mask(dirty),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub block: Block,
    /// Of the whole slot, valid or not.
    pub crc: u32,
    /// What the policy remembers of the block. The store only keeps it.
    pub heat: u8,
    pub masks: Masks,
}

pub struct SlotTable {
    packed: Vec<Packed>,
    partial: FxHashMap<Slot, Masks>,
    whole: Sectors,
}

impl SlotTable {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            packed: vec![[0; PACKED_SLOT]; geometry.slots() as usize],
            partial: FxHashMap::default(),
            whole: geometry.block_size.sectors(),
        }
    }

    pub fn get(&self, slot: Slot) -> Option<Content> {
        let packed = self.packed.get(slot.0 as usize)?;
        let masks = match kind(packed) {
            FREE => return None,
            CLEAN => Masks {
                valid: self.whole,
                dirty: Sectors::NONE,
            },
            DIRTY => Masks {
                valid: self.whole,
                dirty: self.whole,
            },
            _ => self.partial[&slot],
        };
        let [.., heat, a, b, c, d] = *packed;
        Some(Content {
            block: block(packed),
            crc: u32::from_le_bytes([a, b, c, d]),
            heat,
            masks,
        })
    }

    /// Empty for a free slot, and for none.
    pub fn masks(&self, slot: Option<Slot>) -> Masks {
        slot.and_then(|slot| self.get(slot))
            .map_or(Masks::NONE, |content| content.masks)
    }

    pub fn block(&self, slot: Slot) -> Option<Block> {
        let packed = &self.packed[slot.0 as usize];
        (kind(packed) != FREE).then(|| block(packed))
    }

    /// How many of `slots` are wholly clean and wholly dirty, and the masks of the partial ones.
    pub fn census(&self, slots: impl Iterator<Item = Slot>) -> (u16, u16, Vec<Masks>) {
        let (mut counts, mut partial) = ([0; 4], Vec::new());
        for slot in slots {
            let kind = kind(&self.packed[slot.0 as usize]);
            counts[usize::from(kind)] += 1;
            if kind == PARTIAL {
                partial.push(self.partial[&slot]);
            }
        }
        (
            counts[usize::from(CLEAN)],
            counts[usize::from(DIRTY)],
            partial,
        )
    }

    /// Content with empty masks frees the slot.
    pub fn set(&mut self, slot: Slot, content: Content) {
        self.free(slot);
        let kind = match content.masks {
            Masks::NONE => return,
            Masks {
                valid,
                dirty: Sectors::NONE,
            } if valid == self.whole => CLEAN,
            Masks { valid, dirty } if valid == self.whole && dirty == self.whole => DIRTY,
            masks => {
                self.partial.insert(slot, masks);
                PARTIAL
            }
        };
        let head = content.block.0 | u64::from(kind) << Block::BITS;
        let packed = &mut self.packed[slot.0 as usize];
        packed[..5].copy_from_slice(&head.to_le_bytes()[..5]);
        packed[5] = content.heat;
        packed[6..].copy_from_slice(&content.crc.to_le_bytes());
    }

    pub fn free(&mut self, slot: Slot) {
        if kind(&std::mem::take(&mut self.packed[slot.0 as usize])) == PARTIAL {
            self.partial.remove(&slot);
        }
    }

    pub fn set_masks(&mut self, slot: Slot, masks: Masks) {
        if let Some(content) = self.get(slot) {
            self.set(slot, Content { masks, ..content });
        }
    }

    pub fn heat(&self, slot: Slot) -> u8 {
        self.packed[slot.0 as usize][5]
    }

    pub fn set_heat(&mut self, slot: Slot, heat: u8) {
        self.packed[slot.0 as usize][5] = heat;
    }

    /// The slot as a checkpoint stores it, with its masks if those do not follow from its kind.
    pub fn export(&self, slot: Slot) -> (&Packed, Option<Masks>) {
        let packed = &self.packed[slot.0 as usize];
        (
            packed,
            (kind(packed) == PARTIAL).then(|| self.partial[&slot]),
        )
    }

    /// The reverse of `export`, into a free slot.
    pub fn import(&mut self, slot: Slot, packed: Packed, masks: impl FnOnce() -> Masks) {
        self.packed[slot.0 as usize] = packed;
        if kind(&packed) == PARTIAL {
            let masks = masks();
            self.partial.insert(slot, masks);
            // Stored masks may be empty, or whole after all.
            self.set_masks(slot, masks);
        }
    }
}

fn kind(packed: &Packed) -> u8 {
    packed[4] >> 6
}

fn block(packed: &Packed) -> Block {
    let [a, b, c, d, e, ..] = *packed;
    Block(u64::from_le_bytes([a, b, c, d, e & 0x3f, 0, 0, 0]))
}
