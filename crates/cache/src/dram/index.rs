//! One volume's ordered radix tree, from block number to where the block is cached.
//!
//! A root of nodes, 512 leaves in a node, 16 buckets in a leaf, up to 256 blocks in a bucket.
//! A leaf packs only the blocks that are present, at five bytes each.

use std::ops::Range;
use std::thread;

use hotplate_flash::{Block, Blocks, Slot};

use super::id::FrameId;

const LEAF_BITS: u32 = 12;
const NODE_LEAVES: usize = 512;
const BUCKETS: usize = 16;
const BLOCKS_WORTH_THREADS: usize = 1 << 20;
const MAX_THREADS: usize = 8;
const IN_DRAM: u32 = 1 << 31;

/// A block in both tiers points to its frame, which points to its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Dram(FrameId),
    Flash(Slot),
}

impl Location {
    pub fn frame(self) -> Option<FrameId> {
        match self {
            Self::Dram(frame) => Some(frame),
            Self::Flash(_) => None,
        }
    }
}

/// The low byte of the block number, then the location.
#[derive(Clone, Copy, Default)]
struct Entry([u8; 5]);

impl Entry {
    fn new(block: Block, location: Location) -> Self {
        let [a, b, c, d] = match location {
            Location::Dram(frame) => frame.0 | IN_DRAM,
            Location::Flash(slot) => slot.0,
        }
        .to_le_bytes();
        Self([block.0 as u8, a, b, c, d])
    }

    fn low_byte(&self) -> u8 {
        self.0[0]
    }

    fn location(self) -> Location {
        let [_, bytes @ ..] = self.0;
        match u32::from_le_bytes(bytes) {
            slot if slot < IN_DRAM => Location::Flash(Slot(slot)),
            frame => Location::Dram(FrameId(frame - IN_DRAM)),
        }
    }
}

#[derive(Default)]
struct Leaf {
    /// Where each bucket starts in `entries`, and where the last one ends.
    starts: [u16; BUCKETS + 1],
    entries: Vec<Entry>,
}

impl Leaf {
    fn bucket(&self, bucket: usize) -> Range<usize> {
        usize::from(self.starts[bucket])..usize::from(self.starts[bucket + 1])
    }

    fn find(&self, block: Block) -> Result<usize, usize> {
        let bucket = self.bucket(bucket_of(block));
        // Low bytes are distinct, which bounds the position: exactly so in a full bucket.
        let low = usize::from(block.0 as u8);
        let start = bucket.start + (low + bucket.len()).saturating_sub(256);
        let end = bucket.end.min(bucket.start + low + 1);
        let found = self.entries[start..end].binary_search_by_key(&(low as u8), Entry::low_byte);
        found.map(|at| start + at).map_err(|at| start + at)
    }

    /// Growing in small steps, not by doubling, is what keeps the index small.
    fn slack(&self) -> usize {
        self.entries.len() / 32 + 3
    }
}

fn bucket_of(block: Block) -> usize {
    (block.0 >> 8) as usize % BUCKETS
}

/// The node and the leaf within it.
fn path(block: Block) -> (usize, usize) {
    let leaf = (block.0 >> LEAF_BITS) as usize;
    (leaf / NODE_LEAVES, leaf % NODE_LEAVES)
}

struct Node {
    leaves: [Option<Box<Leaf>>; NODE_LEAVES],
    present: usize,
}

#[derive(Default)]
pub(crate) struct Index {
    root: Vec<Option<Box<Node>>>,
}

impl Index {
    pub fn get(&self, block: Block) -> Option<Location> {
        let (node, leaf) = path(block);
        let leaf = self.root.get(node)?.as_ref()?.leaves[leaf].as_ref()?;
        Some(leaf.entries[leaf.find(block).ok()?].location())
    }

    pub fn set(&mut self, block: Block, location: Location) {
        let (leaf, entry) = (self.leaf_for(block), Entry::new(block, location));
        match leaf.find(block) {
            Ok(at) => leaf.entries[at] = entry,
            Err(at) => {
                if leaf.entries.len() == leaf.entries.capacity() {
                    leaf.entries.reserve_exact(leaf.slack());
                }
                leaf.entries.insert(at, entry);
                leaf.starts[bucket_of(block) + 1..]
                    .iter_mut()
                    .for_each(|start| *start += 1);
            }
        }
    }

    pub fn remove(&mut self, block: Block) {
        let (node_at, leaf_at) = path(block);
        let Some(Some(node)) = self.root.get_mut(node_at) else {
            return;
        };
        let Some(leaf) = &mut node.leaves[leaf_at] else {
            return;
        };
        let Ok(at) = leaf.find(block) else { return };
        leaf.entries.remove(at);
        leaf.starts[bucket_of(block) + 1..]
            .iter_mut()
            .for_each(|start| *start -= 1);
        if leaf.entries.is_empty() {
            node.leaves[leaf_at] = None;
            node.present -= 1;
            if node.present == 0 {
                self.root[node_at] = None;
            }
        } else if leaf.entries.capacity() > leaf.entries.len() + 2 * leaf.slack() {
            leaf.entries.shrink_to(leaf.entries.len() + leaf.slack());
        }
    }

    /// The cached ones among `blocks`, in order, at the cost of what is cached.
    pub fn range(&self, blocks: Blocks) -> impl Iterator<Item = (Block, Location)> {
        let mut from = blocks.first;
        std::iter::from_fn(move || {
            let found = self.first_in(blocks.starting_at(from))?;
            from = found.0.next();
            Some(found)
        })
    }

    fn first_in(&self, blocks: Blocks) -> Option<(Block, Location)> {
        let mut from = blocks.first;
        while from < blocks.end {
            let (node, leaf) = path(from);
            let leaf_start = from.0 >> LEAF_BITS << LEAF_BITS;
            let Some(node) = self.root.get(node)? else {
                from = Block((((node + 1) * NODE_LEAVES) as u64) << LEAF_BITS);
                continue;
            };
            if let Some(leaf) = &node.leaves[leaf] {
                let (Ok(at) | Err(at)) = leaf.find(from);
                if let Some(entry) = leaf.entries.get(at) {
                    let bucket = leaf.starts.partition_point(|&s| usize::from(s) <= at) - 1;
                    let block =
                        Block(leaf_start + (bucket << 8) as u64 + u64::from(entry.low_byte()));
                    return (block < blocks.end).then(|| (block, entry.location()));
                }
            }
            from = Block(leaf_start + (1 << LEAF_BITS));
        }
        None
    }

    fn leaf_for(&mut self, block: Block) -> &mut Leaf {
        let (node, leaf) = path(block);
        if node >= self.root.len() {
            self.root.resize_with(node + 1, || None);
        }
        let node = self.root[node].get_or_insert_with(|| {
            Box::new(Node {
                leaves: [const { None }; NODE_LEAVES],
                present: 0,
            })
        });
        node.leaves[leaf].get_or_insert_with(|| {
            node.present += 1;
            Box::default()
        })
    }

    /// Builds an index from unordered blocks, on all cores if they are many. Of slots that claim one
    /// block, the first is kept and the others returned.
    pub fn load<I>(blocks: impl Fn() -> I + Sync) -> (Self, Vec<Slot>)
    where
        I: Iterator<Item = (Block, Slot)>,
    {
        let is_large = blocks().nth(BLOCKS_WORTH_THREADS).is_some();
        let threads =
            thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
        if !is_large || threads == 1 {
            return Self::load_alone(blocks);
        }
        // Each thread goes through all blocks, which costs far less than placing its share of them.
        let share = |n: usize| {
            Self::load_alone(|| {
                blocks().filter(move |(block, _)| (path(*block).0 ^ path(*block).1) % threads == n)
            })
        };
        thread::scope(|scope| {
            let others = Vec::from_iter((1..threads).map(|n| {
                (
                    n,
                    thread::Builder::new().spawn_scoped(scope, move || share(n)),
                )
            }));
            let (mut index, mut twins) = share(0);
            for (n, thread) in others {
                let (part, more) = thread.map_or_else(
                    |_| share(n),
                    |thread| thread.join().expect("loading does not panic"),
                );
                index.absorb(part);
                twins.extend(more);
            }
            (index, twins)
        })
    }

    /// `other` has none of the same leaves.
    fn absorb(&mut self, other: Self) {
        for (node_at, node) in other.root.into_iter().enumerate() {
            let leaves = node
                .into_iter()
                .flat_map(|node| node.leaves.into_iter().enumerate());
            for (leaf_at, leaf) in leaves.filter_map(|(at, leaf)| Some((at, leaf?))) {
                *self.leaf_for(Block(
                    ((node_at * NODE_LEAVES + leaf_at) as u64) << LEAF_BITS,
                )) = *leaf;
            }
        }
    }

    /// Takes 4 MiB at most beyond the result, and goes through the blocks twice.
    fn load_alone<I>(blocks: impl Fn() -> I) -> (Self, Vec<Slot>)
    where
        I: Iterator<Item = (Block, Slot)>,
    {
        let mut index = Self::default();
        let mut crowded = false;
        blocks().for_each(|(block, _)| {
            let count = &mut index.leaf_for(block).starts[bucket_of(block) + 1];
            crowded |= *count == 256;
            *count = count.saturating_add(1);
        });
        if crowded {
            return Self::load_one_by_one(blocks());
        }
        for leaf in index.leaves_mut() {
            // Each bucket's end starts out at its start, and advances as the bucket fills.
            let mut total = 0;
            for end in &mut leaf.starts[1..] {
                total += std::mem::replace(end, total);
            }
            leaf.entries = vec![Entry::default(); total.into()];
        }
        let leaves = index.root.len() * NODE_LEAVES;
        by_neighbourhood(blocks(), leaves, |block, slot| {
            let leaf = index.leaf_for(block);
            let end = &mut leaf.starts[bucket_of(block) + 1];
            leaf.entries[usize::from(*end)] = Entry::new(block, Location::Flash(slot));
            *end += 1;
        });
        let distinct = index.leaves_mut().all(|leaf| {
            (0..BUCKETS).all(|bucket| {
                let bucket = leaf.bucket(bucket);
                sort_bucket(&mut leaf.entries[bucket])
            })
        });
        if distinct {
            (index, Vec::new())
        } else {
            Self::load_one_by_one(blocks())
        }
    }

    fn load_one_by_one(blocks: impl Iterator<Item = (Block, Slot)>) -> (Self, Vec<Slot>) {
        let (mut index, mut twins) = (Self::default(), Vec::new());
        for (block, slot) in blocks {
            match index.get(block) {
                Some(_) => twins.push(slot),
                None => index.set(block, Location::Flash(slot)),
            }
        }
        (index, twins)
    }

    fn leaves_mut(&mut self) -> impl Iterator<Item = &mut Box<Leaf>> {
        let nodes = self.root.iter_mut().flatten();
        nodes.flat_map(|node| node.leaves.iter_mut().flatten())
    }
}

/// Hands over the blocks in groups that lie close together, since at random addresses each one
/// would wait for memory.
fn by_neighbourhood(
    blocks: impl Iterator<Item = (Block, Slot)>,
    leaves: usize,
    mut take: impl FnMut(Block, Slot),
) {
    const BINS: usize = 512;
    const GROUP: usize = 512;
    let shift = LEAF_BITS + leaves.div_ceil(BINS).next_power_of_two().ilog2();
    let mut bins = vec![Vec::new(); BINS];
    blocks.for_each(|(block, slot)| {
        let bin = &mut bins[(block.0 >> shift) as usize];
        bin.push((block, slot));
        if bin.len() == GROUP {
            bin.drain(..).for_each(|(block, slot)| take(block, slot));
        }
    });
    bins.into_iter()
        .flatten()
        .for_each(|(block, slot)| take(block, slot));
}

/// Sorts without comparing, by low byte. False if two entries share one.
fn sort_bucket(entries: &mut [Entry]) -> bool {
    let mut by_byte = [Entry::default(); 256];
    let mut present = [0u64; 4];
    for entry in entries.iter() {
        let low = usize::from(entry.low_byte());
        by_byte[low] = *entry;
        present[low / 64] |= 1 << (low % 64);
    }
    let mut placed = 0;
    for (word, mut bits) in present.into_iter().enumerate() {
        while bits != 0 {
            entries[placed] = by_byte[word * 64 + bits.trailing_zeros() as usize];
            placed += 1;
            bits &= bits - 1;
        }
    }
    placed == entries.len()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Dense stretches around the edges of buckets, leaves and nodes.
    fn some_block(rng: &mut fastrand::Rng) -> Block {
        let edges = [300, 4096, 1 << 21, 1 << 30, (1 << Block::BITS) - 300];
        Block(edges[rng.usize(..edges.len())] + rng.u64(..600) - 300)
    }

    #[test]
    fn agrees_with_an_ordered_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut index, mut model) = (Index::default(), BTreeMap::new());
        for step in 0..120_000u32 {
            let block = some_block(&mut rng);
            // Fills to completely dense, then empties.
            if step < 40_000 || (step < 60_000 && rng.bool()) {
                let locations = [Location::Flash(Slot(step)), Location::Dram(FrameId(step))];
                let location = locations[rng.usize(..2)];
                index.set(block, location);
                model.insert(block, location);
            } else {
                index.remove(block);
                model.remove(&block);
            }
            let probe = some_block(&mut rng);
            assert_eq!(index.get(probe), model.get(&probe).copied());
            if step % 500 == 0 {
                let (first, end) = (block.min(probe), block.max(probe));
                let expected = model.range(first..end).map(|(block, at)| (*block, *at));
                assert!(index.range(Blocks { first, end }).eq(expected));
            }
        }
        assert!(
            index.root.iter().all(Option::is_none),
            "memory is given back"
        );
    }

    #[test]
    fn loading_sorts_and_reports_twins() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut blocks: Vec<u64> = (0..9000)
            .map(|n| if n < 5000 { n } else { n * 77 })
            .collect();
        rng.shuffle(&mut blocks);
        for twin in [None, Some(10), Some(77 * 6000)] {
            let pairs = || {
                blocks
                    .iter()
                    .copied()
                    .chain(twin)
                    .map(Block)
                    .zip((0..).map(Slot))
            };
            let (index, twins) = Index::load(pairs);
            let mut expected: Vec<_> = pairs()
                .take(9000)
                .map(|(b, s)| (b, Location::Flash(s)))
                .collect();
            expected.sort_by_key(|(block, _)| *block);
            assert!(index.range(Blocks::ALL).eq(expected));
            assert_eq!(twins, Vec::from_iter(twin.map(|_| Slot(9000))));
        }
    }
}
