//! A bounded memory of recently seen blocks.

use rustc_hash::FxHashMap;

/// Growing a table stops the engine while it is rehashed, so the entries are spread over several.
const SHARDS: usize = 16;

/// Two generations. When the young one is full the old one is forgotten.
#[derive(Default)]
pub(super) struct Recent<V> {
    shards: [[FxHashMap<u64, V>; 2]; SHARDS],
    young_len: u64,
}

impl<V: Copy> Recent<V> {
    fn shard(block: u64) -> usize {
        (block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % SHARDS
    }

    pub fn get(&self, block: u64) -> Option<V> {
        self.shards[Self::shard(block)]
            .iter()
            .find_map(|map| map.get(&block))
            .copied()
    }

    pub fn remove(&mut self, block: u64) -> Option<V> {
        let [young, old] = &mut self.shards[Self::shard(block)];
        young
            .remove(&block)
            .inspect(|_| self.young_len -= 1)
            .or_else(|| old.remove(&block))
    }

    /// Remembers at least the last `generation` blocks, and at most twice as many.
    pub fn insert(&mut self, block: u64, value: V, generation: u64) {
        if self.young_len >= generation {
            self.young_len = 0;
            for [young, old] in &mut self.shards {
                *old = std::mem::take(young);
            }
        }
        let [young, old] = &mut self.shards[Self::shard(block)];
        if young.insert(block, value).is_none() {
            self.young_len += 1;
            old.remove(&block);
        }
    }

    pub fn len(&self) -> u64 {
        self.shards
            .iter()
            .flatten()
            .map(|map| map.len() as u64)
            .sum()
    }

    pub fn blocks(&self) -> impl Iterator<Item = u64> {
        self.shards
            .iter()
            .flatten()
            .flat_map(|map| map.keys().copied())
    }
}
