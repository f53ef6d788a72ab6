//! The byte ranges of a volume whose newest data failed with a flash, and which flash had each.
//!
//! A range may be blamed on a cache only if that cache's dirty data for it is still the newest,
//! because the data is taken from there should the cache return.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};
use serde::{Deserialize, Serialize};

use crate::units::SECTOR;
use crate::{Id, Mark};

/// Caches that failed earlier than the last this many are no longer waited for.
const MAX_FAILED: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Listed", into = "Listed")]
pub struct Losses {
    /// With the cache that may still hold the data.
    ranges: RangeMap<u64, Option<Id>>,
    /// The caches that the volume went on without, as they were then. The last is the latest.
    failed: Vec<Mark>,
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// That a cache failed is worth keeping even if nothing was lost with it.
    pub fn says_nothing(&self) -> bool {
        self.ranges.is_empty() && self.failed.is_empty()
    }

    pub fn count(&self) -> usize {
        self.ranges.len()
    }

    pub fn bytes(&self) -> u64 {
        self.ranges.iter().map(|(r, _)| r.end - r.start).sum()
    }

    pub fn overlaps(&self, bytes: &Range<u64>) -> bool {
        self.ranges.overlaps(bytes)
    }

    /// The first lost byte among `bytes`.
    pub fn first_in(&self, bytes: &Range<u64>) -> Option<u64> {
        let (first, _) = self.ranges.overlapping(bytes).next()?;
        Some(first.start.max(bytes.start))
    }

    pub fn ranges(&self) -> RangeSet<u64> {
        self.ranges.iter().map(|(range, _)| range.clone()).collect()
    }

    /// The ranges that `cache` could make good.
    pub fn held_by(&self, cache: Id) -> RangeSet<u64> {
        let held = self.ranges.iter().filter(|(_, with)| **with == Some(cache));
        held.map(|(range, _)| range.clone()).collect()
    }

    /// Whether `cache` could make any range good.
    pub fn awaits(&self, cache: Id) -> bool {
        self.ranges.iter().any(|(_, with)| *with == Some(cache))
    }

    pub fn failed(&self) -> &[Mark] {
        &self.failed
    }

    pub fn failure_of(&self, cache: Option<Id>) -> Option<Mark> {
        self.failed.iter().copied().find(|mark| mark.cache == cache)
    }

    /// Notes that the volume goes on without the cache at `failed`, which alone has `ranges`.
    pub fn add(&mut self, failed: Mark, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.failed.retain(|mark| mark.cache != failed.cache);
        self.failed.extend(failed.cache.map(|_| failed));
        if self.failed.len() > MAX_FAILED {
            self.give_up_on(self.failed[0].cache);
        }
        let ranges = ranges.into_iter().filter(|range| !range.is_empty());
        ranges.for_each(|range| self.ranges.insert(range, failed.cache));
    }

    pub fn remove(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.ranges.remove(bytes);
        }
    }

    /// Forgets the ranges, but not which caches have failed.
    pub fn clear(&mut self) {
        self.ranges.clear();
    }

    /// What is still lost stays so, but is no longer expected from `cache`.
    pub fn give_up_on(&mut self, cache: Option<Id>) {
        self.failed.retain(|mark| mark.cache != cache);
        for range in cache.map(|id| self.held_by(id)).unwrap_or_default() {
            self.ranges.insert(range, None);
        }
    }

    /// Adds what `other` calls lost. Since it is not known which is later, no cache is trusted
    /// with those ranges.
    pub fn unite(&mut self, other: &Self) {
        for (range, _) in other.ranges.iter() {
            self.ranges.insert(range.clone(), None);
        }
    }

    /// Keeps only what `other` calls lost too.
    pub fn intersect(&mut self, other: &Self) {
        let healed: Vec<_> = other.ranges.gaps(&(0..u64::MAX)).collect();
        healed.into_iter().for_each(|gap| self.ranges.remove(gap));
    }

    /// At most `most` ranges that cover all of these, made by bridging the smallest gaps.
    #[must_use]
    pub fn coarsened(&self, most: usize) -> Self {
        let ranges: Vec<_> = self.ranges.iter().map(|(range, _)| range.clone()).collect();
        let mut pairs: Vec<_> = ranges.windows(2).collect();
        pairs.sort_by_key(|pair| pair[1].start - pair[0].end);
        pairs.truncate(ranges.len().saturating_sub(most.max(1)));
        let mut coarse = self.clone();
        for pair in pairs {
            // The gap may hold newer data than any cache that failed.
            coarse.ranges.insert(pair[0].start..pair[1].end, None);
        }
        coarse
    }

    /// The numbers of the failed caches stand for their ids in both stored forms.
    fn numbered(&self) -> impl Iterator<Item = LostRange> {
        self.ranges.iter().map(|(range, cache)| LostRange {
            start: range.start,
            end: range.end,
            with: self.failed.iter().position(|mark| mark.cache == *cache),
        })
    }
}

/// The form in the state folder, which people may read.
#[derive(Serialize, Deserialize)]
struct Listed {
    #[serde(default)]
    lost: Vec<LostRange>,
    #[serde(default)]
    failed: Vec<Mark>,
}

#[derive(Serialize, Deserialize)]
struct LostRange {
    start: u64,
    end: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    with: Option<usize>,
}

impl From<Losses> for Listed {
    fn from(losses: Losses) -> Self {
        Self {
            lost: losses.numbered().collect(),
            failed: losses.failed,
        }
    }
}

impl From<Listed> for Losses {
    fn from(Listed { lost, failed }: Listed) -> Self {
        let cache = |lost: &LostRange| failed.get(lost.with?)?.cache;
        let lost = lost.iter().filter(|lost| lost.start < lost.end);
        Self {
            ranges: lost.map(|r| (r.start..r.end, cache(r))).collect(),
            failed,
        }
    }
}

/// The form on flash and on origins, where room is short. For `#[serde(with)]`.
pub mod packed {
    use serde::{Deserializer, Serializer};

    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Packed {
        /// For each range, in sectors: the gap before it and its length; then 0, or 1 more than
        /// the number of its cache in `failed`.
        runs: Vec<u64>,
        failed: Vec<Mark>,
    }

    pub fn serialize<S: Serializer>(losses: &Losses, to: S) -> Result<S::Ok, S::Error> {
        let (mut runs, mut at) = (Vec::new(), 0);
        for lost in losses.numbered() {
            let start = (lost.start / SECTOR as u64).max(at);
            let end = lost.end.div_ceil(SECTOR as u64);
            let with = lost.with.map_or(0, |number| number as u64 + 1);
            runs.extend([start - at, end - start, with]);
            at = end;
        }
        let failed = losses.failed.clone();
        Packed { runs, failed }.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Losses, D::Error> {
        let Packed { runs, failed } = Packed::deserialize(from)?;
        let mut at = 0u64;
        let range = |&[gap, len, with]: &[u64; 3]| {
            let start = at.saturating_add(gap.saturating_mul(SECTOR as u64));
            at = start.saturating_add(len.saturating_mul(SECTOR as u64));
            let with = (with as usize).checked_sub(1);
            LostRange {
                start,
                end: at,
                with,
            }
        };
        let lost = runs.as_chunks().0.iter().map(range).collect();
        Ok(Listed { lost, failed }.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mark(cache: u128) -> Mark {
        Mark::default().next(Some(Id(cache)))
    }

    fn sectors(ranges: &[(u64, u64)]) -> RangeSet<u64> {
        let bytes = |&(start, end): &(u64, u64)| start * 512..end * 512;
        ranges.iter().map(bytes).collect()
    }

    fn two_failures() -> Losses {
        let mut losses = Losses::default();
        losses.add(mark(1), sectors(&[(0, 8), (10, 12), (900, 901)]));
        losses.add(mark(2), sectors(&[(4, 6), (100, 108)]));
        losses
    }

    #[test]
    fn a_range_is_expected_from_the_cache_that_had_it_last() {
        let losses = two_failures();
        let first = sectors(&[(0, 4), (6, 8), (10, 12), (900, 901)]);
        assert_eq!(losses.held_by(Id(1)), first);
        assert_eq!(losses.held_by(Id(2)), sectors(&[(4, 6), (100, 108)]));
    }

    #[test]
    fn both_stored_forms_read_back() {
        #[derive(Serialize, Deserialize)]
        struct Both(Losses, #[serde(with = "packed")] Losses);
        let text = serde_json::to_string(&Both(two_failures(), two_failures())).unwrap();
        let Both(listed, packed) = serde_json::from_str(&text).unwrap();
        assert_eq!([listed, packed], [two_failures(), two_failures()]);
    }

    #[test]
    fn coarsening_covers_more_and_blames_no_cache_for_it() {
        let exact = two_failures();
        for most in 1..7 {
            let mut coarse = exact.coarsened(most);
            assert!(coarse.count() <= most);
            for cache in [Id(1), Id(2)] {
                let held = exact.held_by(cache);
                assert!(
                    coarse
                        .held_by(cache)
                        .iter()
                        .all(|r| held.gaps(r).count() == 0)
                );
            }
            coarse.intersect(&exact);
            assert_eq!(coarse.ranges(), exact.ranges());
        }
    }
}
