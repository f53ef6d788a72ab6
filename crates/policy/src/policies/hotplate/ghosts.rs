//! Remembers blocks that have left the cache, in a byte each.

use super::hash::{mix, scale};

/// Six bits of fingerprint over two of use count. A newcomer overwrites whatever has its place, so
/// memories fade gradually, and one stranger in 63 is taken for a ghost.
#[derive(Default)]
pub(super) struct Ghosts {
    slots: Vec<u8>,
}

impl Ghosts {
    /// Keeps between one and one and a half slots for each block that the volume holds.
    /// Resizing forgets everything: copying millions of slots would hold up the engine.
    pub fn fit(&mut self, held_blocks: u64) {
        let held = held_blocks as usize;
        if !(held..=held * 3 / 2).contains(&self.slots.len()) {
            self.slots = vec![0; held * 5 / 4];
        }
    }

    fn find(&self, block: u64) -> (usize, u8) {
        let hash = mix(block);
        (scale(hash, self.slots.len()), (hash as u16 % 63 + 1) as u8)
    }

    pub fn insert(&mut self, block: u64, uses: u8) {
        let (place, print) = self.find(block);
        if let Some(slot) = self.slots.get_mut(place) {
            *slot = print << 2 | (uses / 2 + u8::from(uses > 0)).min(3);
        }
    }

    /// The uses that a block starts with when it enters the cache: none, unless it is a ghost.
    pub fn uses(&self, block: u64) -> u8 {
        let (place, print) = self.find(block);
        let slot = self.slots.get(place).filter(|&slot| slot >> 2 == print);
        slot.map_or(0, |slot| [1, 2, 2, 3][usize::from(slot & 3)])
    }
}
