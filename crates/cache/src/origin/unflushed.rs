//! What an origin has been sent directly, and may not hold durably yet.
//!
//! - A *held* change may have been acknowledged. It is kept until a flush of the origin has covered
//!   it, or the cache has adopted it. Unless the cache has the sector dirty, it is the newest.
//! - An *unsure* range was changed by a request that nobody was told had succeeded. No client's
//!   flush waits for it, but nothing read from it is cached until the origin is flushed.
//! - A change *in flight* may land at any moment, so every later one to its bytes waits.

use std::ops::Range;

use bytes::Bytes;
use hotplate_device::{Zeroing, overlap};
use rangemap::RangeMap;

#[derive(Clone, Debug)]
pub(crate) enum HeldData {
    /// With the offset of its first byte, since the map may cut it.
    Data(u64, Bytes),
    Zeroes(Zeroing),
}

impl HeldData {
    /// Fills `out` with the bytes from `offset` of the origin on.
    pub fn copy_to(&self, offset: u64, out: &mut [u8]) {
        match self {
            Self::Data(start, data) => {
                out.copy_from_slice(&data[(offset - start) as usize..][..out.len()])
            }
            Self::Zeroes(_) => out.fill(0),
        }
    }
}

#[derive(Clone, Debug)]
struct Held {
    number: u64,
    contents: HeldData,
}

impl PartialEq for Held {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl Eq for Held {}

/// A point in the history of direct changes, which are numbered in the order that they ended.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watermark {
    number: u64,
    cost: u64,
}

#[derive(Default)]
pub(super) struct Unflushed {
    held: RangeMap<u64, Held>,
    unsure: RangeMap<u64, u64>,
    /// By the order in which they began.
    in_flight: Vec<(u64, Range<u64>)>,
    begun: u64,
    ended: Watermark,
    last_held: Watermark,
    /// The same, as it was when a client was last answered before its change was durable.
    acknowledged: Watermark,
    flushed: Watermark,
    adopted: Watermark,
    pub failed_flushes: u64,
    /// A flush has failed, and what is held has not been written again since.
    pub doubtful: bool,
}

impl Unflushed {
    /// Returns the change's place in the queue.
    pub fn begin(&mut self, range: Range<u64>) -> u64 {
        self.begun += 1;
        self.in_flight.push((self.begun, range));
        self.begun
    }

    pub fn leave(&mut self, place: u64) {
        self.in_flight.retain(|(other, _)| *other != place);
    }

    pub fn is_changing_before(&self, place: u64, range: &Range<u64>) -> bool {
        let mut in_flight = self.in_flight.iter();
        in_flight.any(|(other, changing)| *other < place && overlap(changing, range))
    }

    /// Notes a change that has ended. With no `contents` its range is unsure.
    pub fn record(
        &mut self,
        range: Range<u64>,
        cost: u64,
        contents: Option<HeldData>,
    ) -> Watermark {
        self.ended.number += 1;
        self.ended.cost += cost;
        let number = self.ended.number;
        match contents {
            Some(contents) => {
                self.held.insert(range, Held { number, contents });
                self.last_held = self.ended;
            }
            None => self.unsure.insert(range, number),
        }
        self.ended
    }

    pub fn ended(&self) -> Watermark {
        self.ended
    }

    /// The end of the changes that a client's flush must still make durable.
    pub fn owed(&self) -> Option<Watermark> {
        Some(self.last_held).filter(|&mark| !self.is_durable(mark))
    }

    pub fn acknowledge(&mut self) {
        self.acknowledged = self.last_held;
    }

    pub fn owes_clients(&self) -> bool {
        !self.is_durable(self.acknowledged)
    }

    /// Whether the origin or the cache durably has what was held up to `mark`.
    pub fn is_durable(&self, mark: Watermark) -> bool {
        self.is_flushed(mark) || self.adopted.number >= mark.number
    }

    pub fn is_flushed(&self, mark: Watermark) -> bool {
        self.flushed.number >= mark.number
    }

    /// Of all that has ended since the last flush.
    pub fn cost(&self) -> u64 {
        self.ended.cost - self.flushed.cost
    }

    /// A flush that began at `mark` has succeeded.
    pub fn flushed(&mut self, mark: Watermark) {
        self.let_go(mark);
        let unsure = std::mem::take(&mut self.unsure).into_iter();
        self.unsure = unsure.filter(|&(_, number)| number > mark.number).collect();
        self.flushed = mark;
    }

    pub fn adopted(&mut self, mark: Watermark) {
        self.let_go(mark);
        if mark.number > self.adopted.number {
            self.adopted = mark;
        }
    }

    fn let_go(&mut self, mark: Watermark) {
        let held = std::mem::take(&mut self.held).into_iter();
        self.held = held.filter(|(_, held)| held.number > mark.number).collect();
    }

    /// Whether these bytes may change by themselves, even with what is held laid over them.
    pub fn is_unsure(&self, bytes: &Range<u64>) -> bool {
        self.unsure.overlaps(bytes) || self.is_changing_before(u64::MAX, bytes)
    }

    pub fn is_held(&self, bytes: &Range<u64>) -> bool {
        self.held.overlaps(bytes)
    }

    /// In address order, and cut to `bytes`.
    pub fn held_within<'a>(
        &'a self,
        bytes: &'a Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, HeldData)> + 'a {
        let cut = |range: &Range<u64>| range.start.max(bytes.start)..range.end.min(bytes.end);
        let held = self.held.overlapping(bytes);
        held.map(move |(range, held)| (cut(range), held.contents.clone()))
    }
}
