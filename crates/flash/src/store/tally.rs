//! Counts of slots: in a chunk, a zone or a volume.

use std::iter::Sum;

use crate::format::slots::Masks;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally<N> {
    pub live: N,
    pub dirty: N,
    pub destageable: N,
    pub lost: N,
}

impl Tally<u16> {
    /// A slot's masks have changed.
    pub fn change(&mut self, before: Masks, after: Masks) {
        let traits = |masks: Masks| {
            [
                masks != Masks::NONE,
                masks.is_dirty(),
                !masks.destageable().is_empty(),
                !masks.lost().is_empty(),
            ]
        };
        let counts = [
            &mut self.live,
            &mut self.dirty,
            &mut self.destageable,
            &mut self.lost,
        ];
        for ((count, before), after) in counts.into_iter().zip(traits(before)).zip(traits(after)) {
            *count = *count + u16::from(after) - u16::from(before);
        }
    }
}

impl Tally<u64> {
    /// A chunk's tally has changed.
    pub fn change(&mut self, before: Tally<u16>, after: Tally<u16>) {
        self.live = self.live + u64::from(after.live) - u64::from(before.live);
        self.dirty = self.dirty + u64::from(after.dirty) - u64::from(before.dirty);
        self.destageable =
            self.destageable + u64::from(after.destageable) - u64::from(before.destageable);
        self.lost = self.lost + u64::from(after.lost) - u64::from(before.lost);
    }
}

impl Sum for Tally<u64> {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            live: a.live + b.live,
            dirty: a.dirty + b.dirty,
            destageable: a.destageable + b.destageable,
            lost: a.lost + b.lost,
        })
    }
}
