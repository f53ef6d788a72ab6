//! Rates, from the differences between one status and the next.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use hotplate_cache::VolumeStatus;
use hotplate_server::status::Status;

/// As many as the widest graph shows.
const KEPT_SAMPLES: usize = 240;

/// One volume during one interval. All but `dirty_bytes` are per second.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub requests: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub destaged_bytes: u64,
    pub read_hits: u64,
    pub read_blocks: u64,
    pub dirty_bytes: u64,
}

pub struct History {
    pub status: Status,
    pub flash_written_per_second: u64,
    taken: Instant,
    /// By volume name, newest first.
    samples: HashMap<String, VecDeque<Sample>>,
}

impl History {
    pub fn new(status: Status) -> Self {
        Self {
            status,
            flash_written_per_second: 0,
            taken: Instant::now(),
            samples: HashMap::new(),
        }
    }

    pub fn add(&mut self, status: Status) {
        let elapsed = std::mem::replace(&mut self.taken, Instant::now()).elapsed();
        // Counters go back to zero when the server restarts.
        let rate = |old: u64, new: u64| {
            (new.saturating_sub(old) as f64 / elapsed.as_secs_f64()).round() as u64
        };
        let old = std::mem::replace(&mut self.status, status).cache;
        let new = &self.status.cache;
        self.flash_written_per_second = rate(old.flash_written_bytes, new.flash_written_bytes);
        let before: HashMap<_, _> = old.volumes.iter().map(|v| (&v.name, v)).collect();
        let mut earlier = std::mem::take(&mut self.samples);
        for volume in &new.volumes {
            let before = before.get(&volume.name).unwrap_or(&volume);
            let of = |counter: fn(&VolumeStatus) -> u64| rate(counter(before), counter(volume));
            let mut samples = earlier.remove(&volume.name).unwrap_or_default();
            samples.truncate(KEPT_SAMPLES - 1);
            samples.push_front(Sample {
                requests: of(|v| v.reads + v.writes),
                read_bytes: of(|v| v.read_bytes),
                written_bytes: of(|v| v.written_bytes),
                destaged_bytes: of(|v| v.destaged_bytes),
                read_hits: of(|v| v.read_hits),
                read_blocks: of(|v| v.read_hits + v.read_misses),
                dirty_bytes: volume.dirty_bytes,
            });
            self.samples.insert(volume.name.clone(), samples);
        }
    }

    /// Newest first.
    pub fn samples(&self, volume: &str) -> impl Iterator<Item = &Sample> {
        self.samples.get(volume).into_iter().flatten()
    }

    pub fn latest(&self, volume: &str) -> Sample {
        self.samples(volume).next().copied().unwrap_or_default()
    }
}
