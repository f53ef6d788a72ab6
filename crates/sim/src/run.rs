//! The figures of one replay.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Kind;

/// The field names are public, as JSON. Device traffic includes draining the cache at the end.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Run {
    /// `none` for the bare origin.
    pub policy: String,
    pub dram_bytes: u64,
    pub flash_bytes: u64,
    /// Of the cache blocks that reads touched, cold misses included. Zero with no reads.
    pub read_miss_ratio: f64,
    pub dram_read_hits: u64,
    pub flash_read_hits: u64,
    pub read_misses: u64,
    pub origin_read_bytes: u64,
    pub origin_written_bytes: u64,
    /// Reads, writes and zeroings; not flushes.
    pub origin_requests: u64,
    pub flash_read_bytes: u64,
    /// All wear: data, rewrites, metadata and checkpoints.
    pub flash_written_bytes: u64,
    pub flash_rewritten_bytes: u64,
    pub bypassed_bytes: u64,
    pub prefetched_bytes: u64,
    pub prefetch_used_bytes: u64,
    /// When the last request had been answered.
    pub final_dirty_bytes: u64,
    /// Over all requests, flushes and discards too.
    pub mean_latency_us: f64,
    pub mean_read_latency_us: f64,
    pub mean_write_latency_us: f64,
    pub p50_latency_us: f64,
    pub p99_latency_us: f64,
    /// Virtual time up to the last answer.
    pub duration_seconds: f64,
    pub drain_seconds: f64,
}

#[derive(Default)]
struct Mean {
    total: Duration,
    count: u64,
}

impl Mean {
    fn add(&mut self, latency: Duration) {
        self.total += latency;
        self.count += 1;
    }

    fn micros(&self) -> f64 {
        (self.total.as_nanos() / u128::from(self.count.max(1))) as f64 / 1e3
    }
}

pub(crate) struct Latencies {
    all: Mean,
    reads: Mean,
    writes: Mean,
    nanos: Histogram<u64>,
}

impl Latencies {
    pub fn new() -> Self {
        let nanos = Histogram::new_with_bounds(1, u64::MAX, 2);
        Self {
            all: Mean::default(),
            reads: Mean::default(),
            writes: Mean::default(),
            nanos: nanos.expect("the bounds are valid"),
        }
    }

    pub fn add(&mut self, (kind, latency): (Kind, Duration)) {
        self.all.add(latency);
        match kind {
            Kind::Read => self.reads.add(latency),
            Kind::Write | Kind::DurableWrite => self.writes.add(latency),
            Kind::Flush | Kind::Discard => {}
        }
        self.nanos.saturating_record(latency.as_nanos() as u64);
    }

    /// A run with only its latencies filled in.
    pub fn into_run(self) -> Run {
        Run {
            mean_latency_us: self.all.micros(),
            mean_read_latency_us: self.reads.micros(),
            mean_write_latency_us: self.writes.micros(),
            p50_latency_us: self.nanos.value_at_quantile(0.5) as f64 / 1e3,
            p99_latency_us: self.nanos.value_at_quantile(0.99) as f64 / 1e3,
            ..Run::default()
        }
    }
}
