//! Failures that a test can plant in a simulated disk.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use crate::ranges::overlap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Zero,
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// `EIO`. Some leading sectors of a write or zeroing may still land.
    Error,
    /// The same with `ENOSPC`.
    NoSpace,
    /// The same with `ENOTCONN`, as from a disk that is away.
    Unreachable,
    /// The request takes this much longer. The disk needs a runtime.
    Stall(Duration),
    /// The request waits for [`Media::clear_faults`](super::Media::clear_faults).
    Hold,
    /// A flush fails, and the writes that it should have made durable vanish.
    LoseUnflushed,
    /// The request succeeds, but at this offset (or as near as it fits).
    Misdirect { to: u64 },
}

/// By default it strikes every request of its kinds, until faults are cleared.
#[derive(Clone, Debug)]
pub struct Fault {
    operations: Vec<Operation>,
    effect: Effect,
    range: Option<Range<u64>>,
    probability: f64,
    spared: u64,
    strikes: u64,
}

impl Fault {
    pub fn new(operations: &[Operation], effect: Effect) -> Self {
        Self {
            operations: operations.to_vec(),
            effect,
            range: None,
            probability: 1.0,
            spared: 0,
            strikes: u64::MAX,
        }
    }

    /// Only requests that overlap these bytes, which a flush never does.
    pub fn within(mut self, range: Range<u64>) -> Self {
        self.range = Some(range);
        self
    }

    pub fn with_probability(mut self, probability: f64) -> Self {
        self.probability = probability;
        self
    }

    /// Spares the first matching requests.
    pub fn after(mut self, requests: u64) -> Self {
        self.spared = requests;
        self
    }

    /// Goes away after striking this often.
    pub fn times(mut self, strikes: u64) -> Self {
        self.strikes = strikes;
        self
    }

    pub(super) fn strike(
        &mut self,
        operation: Operation,
        bytes: &Range<u64>,
        rng: &mut Rng,
    ) -> Option<Effect> {
        let overlaps = |range: &Range<u64>| overlap(range, bytes);
        if !self.operations.contains(&operation) || !self.range.as_ref().is_none_or(overlaps) {
            return None;
        }
        if self.spared > 0 {
            self.spared -= 1;
            return None;
        }
        if self.strikes == 0 || rng.f64() >= self.probability {
            return None;
        }
        self.strikes -= 1;
        Some(self.effect)
    }
}

/// Feeds any number of disks. While it is cut their requests neither proceed nor return.
#[derive(Clone, Debug, Default)]
pub struct PowerSupply(Arc<Supply>);

#[derive(Debug, Default)]
struct Supply {
    writes: AtomicU64,
    /// The value of `writes` that cuts the power; zero for never.
    cut_at: AtomicU64,
}

impl PowerSupply {
    /// Cuts the power as the `nth` write, zeroing or flush from now is submitted, counting from 1.
    /// That request is left in flight.
    pub fn cut_at_write(&self, nth: u64) {
        self.0.cut_at.store(self.writes() + nth.max(1), Relaxed);
    }

    pub fn is_cut(&self) -> bool {
        (1..=self.writes()).contains(&self.0.cut_at.load(Relaxed))
    }

    /// Call it after [`Media::power_cut`](super::Media::power_cut) on each disk.
    pub fn restore(&self) {
        self.0.cut_at.store(0, Relaxed);
    }

    /// Writes, zeroings and flushes submitted so far.
    pub fn writes(&self) -> u64 {
        self.0.writes.load(Relaxed)
    }

    pub(super) fn count_write(&self) {
        self.0.writes.fetch_add(1, Relaxed);
    }
}
