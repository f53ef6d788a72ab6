//! The slot table: which block each slot holds, at nine bytes a slot.

use super::geometry::{Geometry, PACKED_SLOT};
use crate::sheets::Sheets;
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

/// The low 30 bits of the block number with the kind above them, the heat, and the checksum.
type Entry = [u8; 9];
const LOW_BITS: u32 = 30;

pub struct SlotTable {
    entries: Sheets<Entry>,
    /// The rest of the block number. It takes memory only near blocks that have one.
    high: Sheets<u8>,
    /// Likewise, only near partial blocks.
    masks: Sheets<u8>,
    mask_bytes: usize,
    whole: Sectors,
}

impl SlotTable {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            entries: Sheets::default(),
            high: Sheets::default(),
            masks: Sheets::default(),
            mask_bytes: 2 * geometry.block_size.mask_bytes(),
            whole: geometry.block_size.sectors(),
        }
    }

    pub fn get(&self, slot: Slot) -> Option<Content> {
        let entry = self.entry(slot);
        let [.., heat, a, b, c, d] = entry;
        (kind(&entry) != FREE).then(|| Content {
            block: self.block_in(slot, &entry),
            crc: u32::from_le_bytes([a, b, c, d]),
            heat,
            masks: self.masks_in(slot, &entry),
        })
    }

    /// Empty for a free slot, and for none.
    pub fn masks(&self, slot: Option<Slot>) -> Masks {
        slot.map_or(Masks::NONE, |slot| self.masks_in(slot, &self.entry(slot)))
    }

    pub fn block(&self, slot: Slot) -> Option<Block> {
        let entry = self.entry(slot);
        (kind(&entry) != FREE).then(|| self.block_in(slot, &entry))
    }

    /// How many of `slots` are wholly clean and wholly dirty, and the masks of the partial ones.
    pub fn census(&self, slots: impl Iterator<Item = Slot>) -> (u16, u16, Vec<Masks>) {
        let (mut counts, mut partial) = ([0; 4], Vec::new());
        for slot in slots {
            let entry = self.entry(slot);
            counts[usize::from(kind(&entry))] += 1;
            if kind(&entry) == PARTIAL {
                partial.push(self.masks_in(slot, &entry));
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
        let kind = match content.masks {
            Masks::NONE => return self.free(slot),
            Masks {
                valid,
                dirty: Sectors::NONE,
            } if valid == self.whole => CLEAN,
            Masks { valid, dirty } if valid == self.whole && dirty == self.whole => DIRTY,
            masks => {
                masks.encode(
                    self.masks
                        .run_mut(slot.0 as usize * self.mask_bytes, self.mask_bytes),
                );
                PARTIAL
            }
        };
        self.put(
            slot,
            content.block,
            kind,
            content.heat,
            content.crc.to_le_bytes(),
        );
    }

    pub fn free(&mut self, slot: Slot) {
        if kind(&self.entry(slot)) != FREE {
            *self.entries.get_mut(slot.0 as usize) = Entry::default();
        }
    }

    pub fn set_masks(&mut self, slot: Slot, masks: Masks) {
        if let Some(content) = self.get(slot) {
            self.set(slot, Content { masks, ..content });
        }
    }

    pub fn heat(&self, slot: Slot) -> u8 {
        self.entry(slot)[4]
    }

    /// Says whether that has changed it.
    pub fn set_heat(&mut self, slot: Slot, heat: u8) -> bool {
        std::mem::replace(&mut self.entries.get_mut(slot.0 as usize)[4], heat) != heat
    }

    /// The slot as a checkpoint stores it, with its masks if those do not follow from its kind.
    pub fn export(&self, slot: Slot) -> (Packed, Option<Masks>) {
        let (entry, mut packed) = (self.entry(slot), Packed::default());
        if kind(&entry) != FREE {
            let head = self.block_in(slot, &entry).0 | u64::from(kind(&entry)) << Block::BITS;
            packed[..5].copy_from_slice(&head.to_le_bytes()[..5]);
            packed[5..].copy_from_slice(&entry[4..]);
        }
        (
            packed,
            (kind(&entry) == PARTIAL).then(|| self.masks_in(slot, &entry)),
        )
    }

    /// The reverse of `export`, into a free slot.
    pub fn import(&mut self, slot: Slot, packed: Packed, masks: impl FnOnce() -> Masks) {
        let [a, b, c, d, e, heat, crc @ ..] = packed;
        let block = Block(u64::from_le_bytes([a, b, c, d, e & 0x3f, 0, 0, 0]));
        match e >> 6 {
            FREE => {}
            PARTIAL => self.set(
                slot,
                Content {
                    block,
                    crc: u32::from_le_bytes(crc),
                    heat,
                    masks: masks(),
                },
            ),
            kind => self.put(slot, block, kind, heat, crc),
        }
    }

    fn put(&mut self, slot: Slot, block: Block, kind: u8, heat: u8, crc: [u8; 4]) {
        let (at, high) = (slot.0 as usize, (block.0 >> LOW_BITS) as u8);
        let [a, b, c, d] =
            ((block.0 % (1 << LOW_BITS)) as u32 | u32::from(kind) << LOW_BITS).to_le_bytes();
        *self.entries.get_mut(at) = [a, b, c, d, heat, crc[0], crc[1], crc[2], crc[3]];
        if self.high.get(at) != high {
            *self.high.get_mut(at) = high;
        }
    }

    fn entry(&self, slot: Slot) -> Entry {
        self.entries.get(slot.0 as usize)
    }

    fn block_in(&self, slot: Slot, entry: &Entry) -> Block {
        let [a, b, c, d, ..] = *entry;
        let low = u32::from_le_bytes([a, b, c, d]) % (1 << LOW_BITS);
        Block(u64::from(self.high.get(slot.0 as usize)) << LOW_BITS | u64::from(low))
    }

    fn masks_in(&self, slot: Slot, entry: &Entry) -> Masks {
        match kind(entry) {
            FREE => Masks::NONE,
            CLEAN => Masks {
                valid: self.whole,
                dirty: Sectors::NONE,
            },
            DIRTY => Masks {
                valid: self.whole,
                dirty: self.whole,
            },
            _ => {
                let stored = self
                    .masks
                    .run(slot.0 as usize * self.mask_bytes, self.mask_bytes);
                Masks::decode(stored.expect("a partial block has masks"))
            }
        }
    }
}

fn kind(entry: &Entry) -> u8 {
    entry[3] >> 6
}
