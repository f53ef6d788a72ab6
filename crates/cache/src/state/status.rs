//! Counting requests, and making the status.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hotplate_device::Health;
use hotplate_flash::{StoredVolume, VolumeId};

use super::State;
use crate::live::LiveVolume;
use crate::stats::Kind;
use crate::{CacheStatus, VolumeStatus};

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

    pub fn volume_status(&self, live: &LiveVolume) -> VolumeStatus {
        let (id, volume) = (live.id, &self.volumes[live.id]);
        let (stats, origin) = (&volume.stats, &live.origin);
        let bytes = |blocks| self.block_size.bytes_of(blocks);
        let block_seconds = volume.write_back.block_time().as_secs_f64();
        let measured = |value: f64| (block_seconds > 0.0).then_some(value.ceil() as u64);
        VolumeStatus {
            name: live.name.clone(),
            origin: origin.monitor.name.clone(),
            size_bytes: self.store.entry(id).size,
            mode: volume.settings.mode,
            write_cache: live.write_cache(),
            read_only: volume.settings.read_only,
            priority: volume.settings.priority,
            cached_bytes: bytes(self.cached_blocks(id)),
            dram_bytes: bytes(self.dram.lengths(id).total()),
            flash_bytes: bytes(self.table().tally(id).live),
            dirty_bytes: bytes(self.dirty_blocks(id)),
            lost_bytes: bytes(self.table().tally(id).lost) + volume.rescue.lost().bytes(),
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
            drain_seconds: measured(self.destageable_blocks(id) as f64 * block_seconds),
            read_latency: stats.reads.latency(self.now),
            write_latency: stats.writes.latency(self.now),
            flush_latency: stats.flushes.latency(self.now),
            origin_health: origin.monitor.health(),
            clients: Vec::new(),
        }
    }

    pub fn stored_volume(&self, id: VolumeId) -> StoredVolume {
        StoredVolume {
            name: self.store.entry(id).name.clone(),
            origin: self.store.entry(id).origin.clone(),
            origin_identity: self.store.entry(id).origin_identity.clone(),
            cached_bytes: self.block_size.bytes_of(self.cached_blocks(id)),
            dirty_bytes: self.block_size.bytes_of(self.dirty_blocks(id)),
        }
    }

    /// Without the served volumes, which are asked one by one to keep the lock short.
    pub fn cache_status(&self) -> CacheStatus {
        let bytes = |blocks| self.block_size.bytes_of(blocks);
        let absent = self
            .volumes
            .iter()
            .filter(|(_, volume)| volume.live.is_none());
        let copies = self.store.copies();
        let status = CacheStatus {
            block_size: bytes(1) as u32,
            dram_bytes: self.dram.limits().bytes,
            dram_used_bytes: bytes(
                self.dram
                    .total_lengths()
                    .total()
                    .min(self.dram.limits().total),
            ),
            checksum_errors: self.checksum_errors,
            mirror: copies.mirror_status(),
            absent_volumes: absent.map(|(id, _)| self.stored_volume(id)).collect(),
            ..CacheStatus::default()
        };
        let Some((lead, mark)) = copies.lead().zip(copies.mark()) else {
            return status;
        };
        let (counters, tallies) = (
            self.store.counters(),
            self.volumes.iter().map(|(id, _)| self.table().tally(id)),
        );
        let (members, traffic) = (self.store.members(), lead.traffic());
        let healths = || members.iter().map(|member| &member.health);
        let flash_health = Health {
            failing: healths().any(|health| health.failing),
            errors: traffic.errors,
            last_error: healths().find_map(|health| health.last_error.clone()),
        };
        CacheStatus {
            flash_bytes: members.iter().map(|member| member.size_bytes).sum(),
            flash_used_bytes: bytes(tallies.map(|tally| tally.live).sum()),
            flash_read_bytes: traffic.read_bytes,
            flash_written_bytes: traffic.written_bytes,
            flash_rewritten_bytes: bytes(counters.rewritten_blocks),
            commits: counters.commits,
            epoch: mark.epoch,
            mended_blocks: counters.mended_blocks,
            checkpoints: counters.checkpoints,
            scrubbed_bytes: bytes(counters.scrubbed_blocks),
            flash_health,
            flash_devices: members,
            flash_device_failures: counters.failed_members,
            flash_failed: !copies.is_working() || copies.mirror_leads(),
            ..status
        }
    }
}
