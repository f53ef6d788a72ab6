//! Writers' exclusive holds on ranges of one volume's blocks. They never overlap.

use hotplate_flash::Blocks;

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
pub(crate) struct Claims(Vec<(Blocks, Purpose)>);

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn overlap(&self, blocks: Blocks) -> bool {
        self.0.iter().any(|(claimed, _)| claimed.overlaps(blocks))
    }

    pub fn going_around(&self, blocks: Blocks) -> bool {
        self.with_purpose(Purpose::GoingAround)
            .any(|claimed| claimed.overlaps(blocks))
    }

    pub fn with_purpose(&self, wanted: Purpose) -> impl Iterator<Item = Blocks> {
        self.0
            .iter()
            .filter(move |(_, purpose)| *purpose == wanted)
            .map(|(blocks, _)| *blocks)
    }

    /// False if another claim is in the way.
    pub fn try_take(&mut self, blocks: Blocks) -> bool {
        let is_free = !self.overlap(blocks);
        (self.0).extend(is_free.then_some((blocks, Purpose::Writing)));
        is_free
    }

    pub fn set_purpose(&mut self, blocks: Blocks, purpose: Purpose) {
        let at = self.position(blocks);
        self.0[at].1 = purpose;
    }

    pub fn release(&mut self, blocks: Blocks) {
        self.0.remove(self.position(blocks));
    }

    fn position(&self, blocks: Blocks) -> usize {
        let found = self.0.iter().position(|(claimed, _)| *claimed == blocks);
        found.expect("a claim lasts until it is released")
    }
}
