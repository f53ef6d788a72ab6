//! Writers' exclusive holds on ranges of one volume's blocks. They never overlap.

use std::collections::{BTreeMap, BTreeSet};

use hotplate_flash::{Block, Blocks};

/// Who else a claim keeps out, besides other writers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Writing,
    /// The blocks are to be destaged before all others.
    AwaitingDestage,
    /// The origin is being changed. Nothing may enter the cache (invariant 6) or be destaged
    /// from it (invariant 5).
    GoingAround,
}

/// There are no more than requests in flight.
#[derive(Default)]
pub(crate) struct Claims {
    /// Each one's end and purpose, by its first block.
    all: BTreeMap<Block, (Block, Purpose)>,
    /// The first blocks of those that await destaging.
    awaiting: BTreeSet<Block>,
    /// Claims of no blocks, which are in nobody's way.
    hollow: usize,
}

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.hollow == 0
    }

    pub fn overlap(&self, blocks: Blocks) -> bool {
        self.purposes_in(blocks).next().is_some()
    }

    pub fn going_around(&self, blocks: Blocks) -> bool {
        self.purposes_in(blocks)
            .any(|purpose| purpose == Purpose::GoingAround)
    }

    pub fn awaiting_destage(&self) -> impl Iterator<Item = Blocks> {
        (self.awaiting.iter()).map(|&first| Blocks {
            first,
            end: self.all[&first].0,
        })
    }

    /// False if another claim is in the way.
    pub fn try_take(&mut self, blocks: Blocks) -> bool {
        if blocks.is_empty() {
            self.hollow += 1;
            return true;
        }
        let is_free = !self.overlap(blocks);
        (self.all).extend(is_free.then_some((blocks.first, (blocks.end, Purpose::Writing))));
        is_free
    }

    pub fn set_purpose(&mut self, blocks: Blocks, purpose: Purpose) {
        if blocks.is_empty() {
            return;
        }
        self.all
            .get_mut(&blocks.first)
            .expect("a claim lasts until it is released")
            .1 = purpose;
        match purpose {
            Purpose::AwaitingDestage => self.awaiting.insert(blocks.first),
            _ => self.awaiting.remove(&blocks.first),
        };
    }

    pub fn release(&mut self, blocks: Blocks) {
        if blocks.is_empty() {
            self.hollow -= 1;
            return;
        }
        self.all
            .remove(&blocks.first)
            .expect("a claim lasts until it is released");
        self.awaiting.remove(&blocks.first);
    }

    fn purposes_in(&self, blocks: Blocks) -> impl Iterator<Item = Purpose> {
        let before_end = self.all.range(..blocks.end).rev().map(|(_, claim)| *claim);
        before_end
            .take_while(move |&(end, _)| end > blocks.first)
            .map(|(_, purpose)| purpose)
    }
}
