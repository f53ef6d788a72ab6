//! What a trace holds, found in one pass and in bounded memory.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{Format, Kind, Request};

const BLOCK: u64 = 4096;
/// Each disk's part of the volume is a multiple of this, so blocks and stripes keep their places.
const DISK_UNIT: u64 = 1 << 20;
const MAX_GROUPS: usize = 1 << 20;

/// The field names are public, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Summary {
    pub name: String,
    /// `None` for a trace that was made in memory.
    pub format: Option<Format>,
    pub disks: u64,
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The distinct 4 KiB blocks that are read or written. Estimated when they are very many.
    pub footprint_bytes: u64,
    /// All its disks, end to end.
    pub volume_bytes: u64,
    pub duration_seconds: f64,
}

#[derive(Default)]
pub(super) struct Survey {
    summary: Summary,
    disk_ends: Vec<u64>,
    /// A bit for each block, by disk and group of 64.
    touched: FxHashMap<(u32, u64), u64>,
    /// One group in two to this power is kept.
    sampling: u32,
}

impl Survey {
    pub fn add(&mut self, disk: usize, request: &Request) {
        let summary = &mut self.summary;
        summary.requests += 1;
        summary.duration_seconds = request.time.as_secs_f64();
        match request.kind {
            Kind::Read => {
                summary.reads += 1;
                summary.read_bytes += request.len;
            }
            Kind::Write | Kind::DurableWrite => {
                summary.writes += 1;
                summary.written_bytes += request.len;
            }
            Kind::Flush => summary.flushes += 1,
            Kind::Discard => summary.discards += 1,
        }
        let end = request.offset + request.len;
        if self.disk_ends.len() <= disk {
            self.disk_ends.resize(disk + 1, 0);
        }
        self.disk_ends[disk] = self.disk_ends[disk].max(end);
        if !matches!(request.kind, Kind::Flush | Kind::Discard) {
            self.touch(disk as u32, request.offset / BLOCK, end.div_ceil(BLOCK));
        }
    }

    fn touch(&mut self, disk: u32, mut block: u64, end: u64) {
        let is_sampled = |group: &(u32, u64), sampling| {
            let hasher = BuildHasherDefault::<DefaultHasher>::new();
            sampling == 0 || hasher.hash_one(group).trailing_zeros() >= sampling
        };
        while block < end {
            let count = (64 - block % 64).min(end - block);
            let group = (disk, block / 64);
            if is_sampled(&group, self.sampling) {
                *self.touched.entry(group).or_default() |= u64::MAX >> (64 - count) << (block % 64);
            }
            block += count;
        }
        if self.touched.len() > MAX_GROUPS {
            self.sampling += 1;
            (self.touched).retain(|group, _| is_sampled(group, self.sampling));
        }
    }

    /// Also returns where each disk starts in the volume.
    pub fn finish(self, name: &str, format: Option<Format>) -> (Summary, Vec<u64>) {
        let mut summary = self.summary;
        let place = |end: &u64| {
            let start = summary.volume_bytes;
            summary.volume_bytes = start.saturating_add(end.next_multiple_of(DISK_UNIT));
            start
        };
        let starts: Vec<u64> = self.disk_ends.iter().map(place).collect();
        let blocks = self.touched.values().map(|bits| bits.count_ones());
        let summary = Summary {
            name: name.to_owned(),
            format,
            disks: starts.len() as u64,
            footprint_bytes: (blocks.map(u64::from).sum::<u64>() << self.sampling) * BLOCK,
            ..summary
        };
        (summary, starts)
    }
}
