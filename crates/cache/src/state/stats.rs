//! Counters, and the status that is made from them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::State;
use crate::units::VolumeId;
use crate::volume::Served;
use crate::{CacheStatus, Latency, StoredVolume, VolumeStatus};

#[derive(Default)]
pub(crate) struct Stats {
    pub reads: Requests,
    pub writes: Requests,
    pub flushes: Requests,
    pub dram_hits: u64,
    pub flash_hits: u64,
    pub misses: u64,
    pub bypassed_bytes: u64,
    pub prefetched_blocks: u64,
    pub prefetch_used_blocks: u64,
    pub destaged_bytes: u64,
    /// Origin requests that clients waited for.
    pub origin_waits: u64,
    pub last_write: Duration,
}

/// Percentiles cover the present window and the last, so that trouble shows after any uptime.
const WINDOW_SECONDS: u64 = 60;

/// Completed requests of one kind.
#[derive(Default)]
pub(crate) struct Requests {
    pub count: u64,
    bytes: u64,
    /// The number of the latest window with a request.
    window: u64,
    /// Of that window and the one before. Made on first use, to keep idle volumes small.
    microseconds: [Option<Histogram<u32>>; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Read,
    Write,
    Flush,
}

impl Requests {
    fn record(&mut self, bytes: u64, started: Duration, now: Duration) {
        const HOUR: u64 = 3_600_000_000;
        self.count += 1;
        self.bytes += bytes;
        let window = now.as_secs() / WINDOW_SECONDS;
        let passed = window - std::mem::replace(&mut self.window, window);
        for _ in 0..passed.min(2) {
            self.microseconds.swap(0, 1);
            self.microseconds[0].iter_mut().for_each(Histogram::reset);
        }
        let new = || Histogram::new_with_max(HOUR, 1).expect("the bounds are constant");
        self.microseconds[0]
            .get_or_insert_with(new)
            .saturating_record((now - started).as_micros() as u64);
    }

    fn latency(&self, now: Duration) -> Latency {
        let current = 2u64.saturating_sub(now.as_secs() / WINDOW_SECONDS - self.window);
        let windows = self.microseconds[..current as usize].iter().flatten();
        let all = windows.cloned().reduce(|all, other| all + other);
        let at = |quantile| {
            all.as_ref()
                .map_or(0, |all| all.value_at_quantile(quantile))
        };
        Latency {
            p50_us: at(0.5),
            p99_us: at(0.99),
            p999_us: at(0.999),
        }
    }
}

impl State {
    pub fn count_request(&mut self, id: VolumeId, kind: Kind, bytes: u64, started: Duration) {
        let stats = &mut self.volumes[id].stats;
        let requests = match kind {
            Kind::Read => &mut stats.reads,
            Kind::Write => &mut stats.writes,
            Kind::Flush => &mut stats.flushes,
        };
        requests.record(bytes, started, self.now);
    }

    pub fn volume_status(&self, served: &Served) -> VolumeStatus {
        let volume = &self.volumes[served.id];
        let (stats, origin) = (&volume.stats, &served.origin);
        let bytes = |blocks| self.block_size.bytes_of(blocks);
        let block_seconds = volume.destager.block_time.as_secs_f64();
        let measured = |value: f64| (block_seconds > 0.0).then_some(value.ceil() as u64);
        VolumeStatus {
            name: served.name.clone(),
            origin: origin.monitor.name.clone(),
            size_bytes: volume.entry.size,
            mode: volume.settings.mode,
            write_cache: served.write_cache(),
            read_only: volume.settings.read_only,
            priority: volume.settings.priority,
            cached_bytes: bytes(volume.cached_blocks()),
            dram_bytes: bytes(volume.lists.len.total()),
            flash_bytes: bytes(volume.holdings.tally.live),
            dirty_bytes: bytes(volume.dirty_blocks()),
            lost_bytes: bytes(volume.holdings.tally.lost) + volume.lost.bytes(),
            reads: stats.reads.count,
            writes: stats.writes.count,
            flushes: stats.flushes.count,
            read_bytes: stats.reads.bytes,
            written_bytes: stats.writes.bytes,
            read_hits: stats.dram_hits + stats.flash_hits,
            dram_read_hits: stats.dram_hits,
            flash_read_hits: stats.flash_hits,
            read_misses: stats.misses,
            origin_read_bytes: origin.monitor.read_bytes.load(Relaxed),
            origin_written_bytes: origin.monitor.written_bytes.load(Relaxed),
            origin_requests: origin.requests.load(Relaxed),
            bypassed_bytes: stats.bypassed_bytes,
            prefetched_bytes: bytes(stats.prefetched_blocks),
            prefetch_used_bytes: bytes(stats.prefetch_used_blocks),
            destaged_bytes: stats.destaged_bytes,
            destage_bytes_per_second: measured(bytes(1) as f64 / block_seconds).unwrap_or(0),
            drain_seconds: measured(volume.destageable_blocks() as f64 * block_seconds),
            read_latency: stats.reads.latency(self.now),
            write_latency: stats.writes.latency(self.now),
            flush_latency: stats.flushes.latency(self.now),
            origin_health: origin.monitor.health(),
            clients: Vec::new(),
        }
    }

    pub fn stored_volume(&self, id: VolumeId) -> StoredVolume {
        let volume = &self.volumes[id];
        StoredVolume {
            name: volume.entry.name.clone(),
            origin: volume.entry.origin.clone(),
            origin_identity: volume.entry.origin_identity.clone(),
            cached_bytes: self.block_size.bytes_of(volume.cached_blocks()),
            dirty_bytes: self.block_size.bytes_of(volume.dirty_blocks()),
        }
    }

    /// Without the served volumes, which are asked one by one to keep the lock short.
    pub fn cache_status(&self) -> CacheStatus {
        let bytes = |blocks| self.block_size.bytes_of(blocks);
        let absent = self
            .volumes
            .iter()
            .filter(|(_, volume)| volume.served.is_none());
        let status = CacheStatus {
            block_size: bytes(1) as u32,
            dram_bytes: self.dram.bytes,
            dram_used_bytes: bytes(self.frames.len.total().min(self.dram.total)),
            checksum_errors: self.checksum_errors,
            mirror: self.mirror_status(),
            absent_volumes: absent.map(|(id, _)| self.stored_volume(id)).collect(),
            ..CacheStatus::default()
        };
        let Some(log) = &self.log else { return status };
        CacheStatus {
            flash_bytes: log.media.size,
            flash_used_bytes: bytes(
                self.volumes
                    .iter()
                    .map(|(_, volume)| volume.holdings.tally.live)
                    .sum(),
            ),
            flash_read_bytes: log.media.monitor.read_bytes.load(Relaxed),
            flash_written_bytes: log.media.monitor.written_bytes.load(Relaxed),
            flash_rewritten_bytes: bytes(log.rewritten_blocks),
            commits: log.commits,
            epoch: log.mark.epoch,
            mended_blocks: log.mended_blocks,
            checkpoints: log.checkpoints,
            scrubbed_bytes: bytes(log.scrubbed_blocks),
            flash_health: log.media.monitor.health(),
            flash_failed: log.failure.is_some() || self.mirror_leads(),
            ..status
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_forget_what_is_two_windows_old() {
        let (mut requests, at) = (Requests::default(), Duration::from_secs);
        let slowest = |requests: &Requests, now| requests.latency(at(now)).p999_us / 1_000_000;
        requests.record(0, at(10), at(11));
        requests.record(0, at(70), at(70));
        assert_eq!((slowest(&requests, 119), slowest(&requests, 120)), (1, 0));
        requests.record(0, at(125), at(126));
        requests.record(0, at(240), at(240));
        assert_eq!((slowest(&requests, 240), requests.count), (0, 4));
    }
}
