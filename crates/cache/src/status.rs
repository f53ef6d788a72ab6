//! A snapshot of the cache's state and counters. The field names are public, as JSON.

use hotplate_device::Health;
use hotplate_export::WriteCache;
use hotplate_flash::{MemberStatus, MirrorStatus, StoredVolume};
use serde::{Deserialize, Serialize};

use crate::Mode;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CacheStatus {
    pub block_size: u32,
    pub dram_bytes: u64,
    pub dram_used_bytes: u64,
    /// Of all its devices; zero with no flash.
    pub flash_bytes: u64,
    pub flash_used_bytes: u64,
    pub flash_read_bytes: u64,
    /// Wear since the start: data, rewrites, journal, checkpoints and superblocks.
    pub flash_written_bytes: u64,
    /// The part of the wear that reclaim caused.
    pub flash_rewritten_bytes: u64,
    pub commits: u64,
    pub checkpoints: u64,
    pub checksum_errors: u64,
    pub scrubbed_bytes: u64,
    pub flash_health: Health,
    #[serde(default)]
    pub flash_devices: Vec<MemberStatus>,
    /// How many were given up while the others went on. Once empty, they leave the list.
    #[serde(default)]
    pub flash_device_failures: u64,
    /// The flash was given up, and the volumes go on from its mirror or without it.
    pub flash_failed: bool,
    /// Raised by each take-over; zero with no flash.
    pub epoch: u64,
    pub mirror: Option<MirrorStatus>,
    /// Blocks that were bad on one copy, and were written again from the other.
    pub mended_blocks: u64,
    pub volumes: Vec<VolumeStatus>,
    /// Volumes that the flash knows but that are not served. Their data is kept.
    pub absent_volumes: Vec<StoredVolume>,
}

/// Counters start at zero when the volume is attached. Hits and misses count blocks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub name: String,
    pub origin: String,
    pub size_bytes: u64,
    pub mode: Mode,
    pub write_cache: WriteCache,
    pub read_only: bool,
    pub priority: u8,
    /// In either tier; a block in both counts once.
    pub cached_bytes: u64,
    pub dram_bytes: u64,
    pub flash_bytes: u64,
    /// Not yet durable on the origin, in whole blocks.
    pub dirty_bytes: u64,
    /// Dirty data that was damaged on flash, or failed with it.
    pub lost_bytes: u64,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub read_hits: u64,
    pub dram_read_hits: u64,
    pub flash_read_hits: u64,
    pub read_misses: u64,
    pub origin_read_bytes: u64,
    pub origin_written_bytes: u64,
    /// Reads, writes and zeroings; not flushes.
    pub origin_requests: u64,
    pub bypassed_bytes: u64,
    pub prefetched_bytes: u64,
    pub prefetch_used_bytes: u64,
    pub destaged_bytes: u64,
    /// The recent rate while destaging.
    pub destage_bytes_per_second: u64,
    /// At that rate; absent until something has been destaged.
    pub drain_seconds: Option<u64>,
    pub read_latency: Latency,
    pub write_latency: Latency,
    pub flush_latency: Latency,
    pub origin_health: Health,
    /// Filled in by whoever exports the volume.
    pub clients: Vec<String>,
}

/// Time spent in the engine, by the requests of the last one to two minutes. Zero without any.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
}
