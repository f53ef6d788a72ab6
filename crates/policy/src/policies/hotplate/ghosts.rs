//! Remembers blocks that have left the cache, in a byte each.

use super::hash::{mix, scale};

/// Neighbours lie side by side, and so tend to be forgotten together: half a request on flash
/// saves no seek.
const RUN: usize = 16;

/// Six bits of fingerprint over two of use count. A newcomer overwrites whatever has its place, so
/// memories fade gradually, and one stranger in 63 is taken for a ghost.
#[derive(Default)]
pub(super) struct Ghosts {
    slots: Vec<u8>,
}

impl Ghosts {
    /// Keeps at most one and a half slots for each block that the volume holds.
    /// Resizing forgets everything: copying millions of slots would hold up the engine.
    pub fn fit(&mut self, held_blocks: u64) {
        let held = held_blocks as usize;
        if !(held * 2 / 3..=held * 3 / 2).contains(&self.slots.len()) {
            self.slots = vec![0; held * 5 / 4];
        }
    }

    fn find(&self, block: u64) -> (usize, u8) {
        let run = scale(
            mix(block / RUN as u64),
            self.slots.len().saturating_sub(RUN),
        );
        (
            run + block as usize % RUN,
            (mix(!block) as u16 % 63 + 1) as u8,
        )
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

#[cfg(test)]
mod tests {
    use super::Ghosts;

    #[test]
    fn the_table_follows_the_share_up_and_down() {
        let mut ghosts = Ghosts::default();
        for held in (1..100).chain((1..100).rev()).map(|step| step * 1000) {
            ghosts.fit(held);
            assert!((held / 2..=held * 3 / 2).contains(&(ghosts.slots.len() as u64)));
        }
    }

    #[test]
    fn ghosts_are_known_and_strangers_seldom_are() {
        let mut ghosts = Ghosts::default();
        ghosts.fit(80_000);
        (0..1_000_000).for_each(|block| ghosts.insert(block * 17, 0));
        let known = |blocks: std::ops::Range<u64>| {
            blocks.filter(|block| ghosts.uses(block * 17) > 0).count()
        };
        // Of the last tenth of 100,000 slots, (1 − e^−0.1) / 0.1 = 95% have not been overwritten.
        assert!((9400..9650).contains(&known(990_000..1_000_000)));
        // One in 63 is 1,587.
        assert!((1450..1750).contains(&known(1_000_000..1_100_000)));
    }
}
