//! Blocks, sectors, slots, chunks and volumes, as types that cannot be mixed up.

use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Range, Sub};

pub const SECTOR: usize = 512;

/// A block's number within its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub u64);

impl Block {
    /// What a slot has room for.
    pub const BITS: u32 = 38;

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocks {
    pub first: Block,
    pub end: Block,
}

impl Blocks {
    pub const ALL: Self = Self::new(0..1 << Block::BITS);

    pub const fn new(numbers: Range<u64>) -> Self {
        Self {
            first: Block(numbers.start),
            end: Block(numbers.end),
        }
    }

    pub fn one(block: Block) -> Self {
        Self {
            first: block,
            end: block.next(),
        }
    }

    pub fn len(self) -> usize {
        self.end.0.saturating_sub(self.first.0) as usize
    }

    pub fn is_empty(self) -> bool {
        self.first >= self.end
    }

    pub fn iter(self) -> impl Iterator<Item = Block> {
        (self.first.0..self.end.0).map(Block)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first < other.end && other.first < self.end
    }

    /// The position of `block` among these.
    pub fn index_of(self, block: Block) -> usize {
        (block.0 - self.first.0) as usize
    }

    pub fn starting_at(self, first: Block) -> Self {
        Self { first, ..self }
    }

    /// The same blocks in pieces of at most `most`.
    pub fn pieces(self, most: usize) -> impl Iterator<Item = Self> {
        let starts = (self.first.0..self.end.0).step_by(most);
        starts.map(move |start| Self::new(start..self.end.0.min(start + most as u64)))
    }
}

/// A place for one block on flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChunkId(pub u32);

/// A volume's number on flash, and in the engine's tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeId(pub u16);

/// A set of one block's sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sectors(pub u128);

impl Sectors {
    pub const NONE: Self = Self(0);
    /// Every sector of a block of any size.
    pub const EVERY: Self = Self(u128::MAX);

    /// The sectors that these bytes of a block touch.
    pub fn touching(bytes: Range<usize>) -> Self {
        if bytes.is_empty() {
            return Self::NONE;
        }
        let (first, end) = (bytes.start / SECTOR, bytes.end.div_ceil(SECTOR));
        Self(u128::MAX >> (128 - (end - first)) << first)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    /// Each stretch of consecutive sectors, as bytes of the block.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let mut rest = self;
        std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let first = rest.0.trailing_zeros() as usize;
            let count = (rest.0 >> first).trailing_ones() as usize;
            let bytes = first * SECTOR..(first + count) * SECTOR;
            rest = rest - Self::touching(bytes.clone());
            Some(bytes)
        })
    }

    pub fn copy(self, from: &[u8], to: &mut [u8]) {
        for run in self.runs() {
            to[run.clone()].copy_from_slice(&from[run]);
        }
    }
}

impl BitOr for Sectors {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Sectors {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Sectors {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitAndAssign for Sectors {
    fn bitand_assign(&mut self, other: Self) {
        self.0 &= other.0;
    }
}

impl Sub for Sectors {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// The size of a block, and the conversions that depend on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize {
    shift: u32,
}

impl BlockSize {
    pub const DEFAULT: Self = Self { shift: 12 };

    pub fn new(bytes: u32) -> Option<Self> {
        let allowed = bytes.is_power_of_two() && (4096..=65536).contains(&bytes);
        allowed.then(|| Self {
            shift: bytes.ilog2(),
        })
    }

    pub fn bytes(self) -> usize {
        1 << self.shift
    }

    pub fn bytes_of(self, blocks: u64) -> u64 {
        blocks << self.shift
    }

    /// How many whole blocks fit.
    pub fn count_in(self, bytes: u64) -> u64 {
        bytes >> self.shift
    }

    pub fn offset(self, block: Block) -> u64 {
        self.bytes_of(block.0)
    }

    pub fn sectors(self) -> Sectors {
        Sectors::touching(0..self.bytes())
    }

    /// The bytes that a stored set of sectors takes.
    pub fn mask_bytes(self) -> usize {
        self.bytes() / SECTOR / 8
    }

    /// The blocks that these bytes of a volume touch.
    pub fn touching(self, bytes: &Range<u64>) -> Blocks {
        let first = self.count_in(bytes.start);
        let end = if bytes.is_empty() {
            first
        } else {
            bytes.end.div_ceil(1 << self.shift)
        };
        Blocks::new(first..end)
    }

    pub fn span(self, blocks: Blocks) -> Range<u64> {
        self.offset(blocks.first)..self.offset(blocks.end)
    }

    /// The part of these bytes of a volume that lies in `block`, as bytes of the block.
    pub fn within(self, block: Block, bytes: &Range<u64>) -> Range<usize> {
        let inside = |at: u64| at.saturating_sub(self.offset(block)).min(1 << self.shift) as usize;
        inside(bytes.start)..inside(bytes.end)
    }

    pub fn sectors_within(self, block: Block, bytes: &Range<u64>) -> Sectors {
        Sectors::touching(self.within(block, bytes))
    }

    /// Each stretch of a block's `sectors`, as bytes of the volume.
    pub fn ranges(self, block: Block, sectors: Sectors) -> impl Iterator<Item = Range<u64>> {
        let start = self.offset(block);
        sectors
            .runs()
            .map(move |run| start + run.start as u64..start + run.end as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sectors_round_outwards_and_split_into_runs() {
        assert_eq!(Sectors::touching(511..1025), Sectors(0b111));
        assert_eq!(Sectors::touching(0..65536), Sectors::EVERY);
        assert_eq!(Sectors::touching(700..700), Sectors::NONE);
        let runs: Vec<_> = Sectors(0b1101 | 1 << 127).runs().collect();
        assert_eq!(runs, [0..512, 1024..2048, 65024..65536]);
    }

    #[test]
    fn a_byte_range_is_cut_at_block_edges() {
        let (size, bytes) = (BlockSize::DEFAULT, 4000..8200);
        assert_eq!(size.touching(&bytes), Blocks::new(0..3));
        let parts: Vec<_> = (0..4).map(|n| size.within(Block(n), &bytes)).collect();
        assert_eq!(parts, [4000..4096, 0..4096, 0..8, 0..0]);
    }
}
