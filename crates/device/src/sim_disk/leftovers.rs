//! What a discard that does not zero leaves behind.

use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;

use super::pages::{Pages, SECTOR};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leftovers {
    /// Every sector repeats a random word, whose last byte is [`Leftovers::JUNK_MARK`].
    Junk,
    /// Each sector keeps its bytes, is zeroed, or gets junk.
    Anything,
}

impl Leftovers {
    pub const JUNK_MARK: u8 = 0xdb;

    /// The new contents of `range`.
    pub(super) fn draw(self, pages: &Pages, range: Range<u64>, rng: &mut Rng) -> Bytes {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        pages.read(range.start, &mut bytes);
        for sector in bytes.chunks_mut(SECTOR as usize) {
            let junk = u64::from(Self::JUNK_MARK) << 56 | rng.u64(..) >> 8;
            let word = match (self, rng.u8(..3)) {
                (Self::Anything, 0) => continue,
                (Self::Anything, 1) => 0,
                _ => junk,
            };
            for part in sector.chunks_mut(8) {
                part.copy_from_slice(&word.to_le_bytes()[..part.len()]);
            }
        }
        bytes.into()
    }
}
