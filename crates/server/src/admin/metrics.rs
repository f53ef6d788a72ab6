//! The status as Prometheus metrics. The names are public.

use std::fmt;

use hotplate_cache::{Latency, VolumeStatus};
use hotplate_flash::{MemberState, MemberStatus, MirrorState};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::config::{MODES, WRITE_CACHES};
use crate::output::word;
use crate::status::Status;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Name, type, help and value. The name gets `hotplate_` before it, a counter's `_total` after.
type Metric<T> = (&'static str, MetricType, &'static str, fn(&T) -> u64);

#[rustfmt::skip]
const OF_SERVER: &[Metric<Status>] = &[
    ("uptime_seconds", Gauge, "Time since the start", |s| s.server.uptime_seconds),
    ("dram_bytes", Gauge, "Memory for cached data", |s| s.cache.dram_bytes),
    ("dram_used_bytes", Gauge, "Memory that holds cached data", |s| s.cache.dram_used_bytes),
    ("flash_bytes", Gauge, "Size of the flash", |s| s.cache.flash_bytes),
    ("flash_used_bytes", Gauge, "Flash that holds cached data", |s| s.cache.flash_used_bytes),
    ("flash_read_bytes", Counter, "Read from flash", |s| s.cache.flash_read_bytes),
    ("flash_written_bytes", Counter, "Flash wear, metadata included", |s| s.cache.flash_written_bytes),
    ("flash_rewritten_bytes", Counter, "Flash wear that reclaim caused", |s| s.cache.flash_rewritten_bytes),
    ("flash_errors", Counter, "Failed flash requests", |s| s.cache.flash_health.errors),
    ("flash_failing", Gauge, "1 if the latest flash request failed", |s| s.cache.flash_health.failing.into()),
    ("flash_failed", Gauge, "1 if the flash was given up", |s| s.cache.flash_failed.into()),
    ("flash_device_failures", Counter, "SSDs that were given up while the others went on", |s| s.cache.flash_device_failures),
    ("scrubbed_bytes", Counter, "Flash read to find damage", |s| s.cache.scrubbed_bytes),
    ("checksum_errors", Counter, "Blocks that came back wrong from flash", |s| s.cache.checksum_errors),
    ("mirror_configured", Gauge, "1 if the flash has a mirror", |s| s.cache.mirror.is_some().into()),
    ("mirror_current", Gauge, "1 if the mirror has every durable write", |s| s.cache.mirror.iter().any(|m| m.state == MirrorState::Current).into()),
    ("mirror_syncing", Gauge, "1 while the mirror is brought up to date", |s| s.cache.mirror.iter().any(|m| m.state == MirrorState::Syncing).into()),
    ("mended_blocks", Counter, "Bad on one copy of the cache, and written again from the other", |s| s.cache.mended_blocks),
    ("epoch", Gauge, "Raised by each take-over", |s| s.cache.epoch),
    ("commits", Counter, "Commits to the flash", |s| s.cache.commits),
    ("checkpoints", Counter, "Checkpoints of the index", |s| s.cache.checkpoints),
    ("volumes", Gauge, "Volumes that are served", |s| s.cache.volumes.len() as u64),
    ("failed_volumes", Gauge, "Volumes that should be served but are not", |s| s.server.failed_volumes.len() as u64),
    ("awaited_caches", Gauge, "Origins whose dirty data may be on a flash that is not in use", |s| s.server.awaited_caches.len() as u64),
    ("absent_dirty_bytes", Gauge, "Dirty data of volumes that are not served", |s| s.cache.absent_volumes.iter().map(|v| v.dirty_bytes).sum()),
    ("iscsi_sessions", Gauge, "Logged-in iSCSI sessions", |s| s.server.iscsi_sessions.len() as u64),
];

#[rustfmt::skip]
const OF_FLASH_DEVICE: &[Metric<MemberStatus>] = &[
    ("up", Gauge, "0 if the device has failed", |d| (d.state != MemberState::Failed).into()),
    ("size_bytes", Gauge, "As much of the device as the cache has taken", |d| d.size_bytes),
    ("used_bytes", Gauge, "Holds cached data", |d| d.used_bytes),
    ("dirty_bytes", Gauge, "Holds dirty data", |d| d.dirty_bytes),
    ("read_bytes", Counter, "Read from the device", |d| d.read_bytes),
    ("written_bytes", Counter, "Its wear, metadata included", |d| d.written_bytes),
];

#[rustfmt::skip]
const OF_VOLUME: &[Metric<VolumeStatus>] = &[
    ("size_bytes", Gauge, "Size of the volume", |v| v.size_bytes),
    ("priority", Gauge, "Priority, 1 to 8", |v| v.priority.into()),
    ("cached_bytes", Gauge, "Cached in either tier", |v| v.cached_bytes),
    ("dram_bytes", Gauge, "Cached in DRAM", |v| v.dram_bytes),
    ("flash_bytes", Gauge, "Cached on flash", |v| v.flash_bytes),
    ("dirty_bytes", Gauge, "Not yet durable on the origin", |v| v.dirty_bytes),
    ("lost_bytes", Gauge, "Dirty data that was damaged on flash, or failed with it", |v| v.lost_bytes),
    ("reads", Counter, "Read requests", |v| v.reads),
    ("writes", Counter, "Write requests", |v| v.writes),
    ("flushes", Counter, "Flush requests", |v| v.flushes),
    ("read_bytes", Counter, "Read by clients", |v| v.read_bytes),
    ("written_bytes", Counter, "Written by clients", |v| v.written_bytes),
    ("read_hits", Counter, "Blocks read from either tier", |v| v.read_hits),
    ("dram_read_hits", Counter, "Blocks read from DRAM", |v| v.dram_read_hits),
    ("flash_read_hits", Counter, "Blocks read from flash", |v| v.flash_read_hits),
    ("read_misses", Counter, "Blocks read from the origin", |v| v.read_misses),
    ("origin_read_bytes", Counter, "Read from the origin", |v| v.origin_read_bytes),
    ("origin_written_bytes", Counter, "Written to the origin", |v| v.origin_written_bytes),
    ("origin_requests", Counter, "Requests to the origin, flushes apart", |v| v.origin_requests),
    ("origin_errors", Counter, "Failed origin requests", |v| v.origin_health.errors),
    ("origin_failing", Gauge, "1 if the latest origin request failed", |v| v.origin_health.failing.into()),
    ("bypassed_bytes", Counter, "Sequential data that went around flash", |v| v.bypassed_bytes),
    ("prefetched_bytes", Counter, "Read ahead", |v| v.prefetched_bytes),
    ("prefetch_used_bytes", Counter, "Read ahead and then asked for", |v| v.prefetch_used_bytes),
    ("destaged_bytes", Counter, "Dirty data written to the origin", |v| v.destaged_bytes),
    ("destage_bytes_per_second", Gauge, "Recent rate while destaging", |v| v.destage_bytes_per_second),
    ("clients", Gauge, "Connected clients", |v| v.clients.len() as u64),
];

pub fn encode(status: Status) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("hotplate");
    registry.register_collector(Box::new(status));
    let mut page = String::new();
    text::encode(&mut page, &registry).map(|()| page)
}

fn sample(encoder: MetricEncoder<'_>, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        Counter => ConstCounter::new(value).encode(encoder),
        _ => ConstGauge::new(value as i64).encode(encoder),
    }
}

/// Each metric of each of the named `things`.
fn encode_each<'a, T: 'a>(
    page: &mut DescriptorEncoder<'_>,
    (prefix, label): (&str, &str),
    metrics: &[Metric<T>],
    things: impl Iterator<Item = (&'a str, &'a T)> + Clone,
) -> fmt::Result {
    for &(name, kind, help, value) in metrics {
        let name = format!("{prefix}_{name}");
        let mut family = page.encode_descriptor(&name, help, None, kind)?;
        for (own, thing) in things.clone() {
            sample(family.encode_family(&[(label, own)])?, kind, value(thing))?;
        }
    }
    Ok(())
}

impl Collector for Status {
    fn encode(&self, mut page: DescriptorEncoder<'_>) -> fmt::Result {
        for &(name, kind, help, value) in OF_SERVER {
            sample(
                page.encode_descriptor(name, help, None, kind)?,
                kind,
                value(self),
            )?;
        }
        let mut family = page.encode_descriptor("info", "The server's version", None, Gauge)?;
        sample(
            family.encode_family(&[("version", self.server.version.as_str())])?,
            Gauge,
            1,
        )?;
        let devices = self
            .cache
            .flash_devices
            .iter()
            .map(|d| (d.device.as_str(), d));
        encode_each(
            &mut page,
            ("flash_device", "device"),
            OF_FLASH_DEVICE,
            devices,
        )?;
        let volumes = self.cache.volumes.iter().map(|v| (v.name.as_str(), v));
        encode_each(&mut page, ("volume", "volume"), OF_VOLUME, volumes)?;
        self.encode_settings(&mut page)?;
        self.encode_drain_times(&mut page)?;
        self.encode_latencies(&mut page)
    }
}

impl Status {
    fn encode_settings(&self, page: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut family = page.encode_descriptor("volume_info", "Its settings", None, Gauge)?;
        for (volume, export) in self.volumes() {
            let labels = [
                ("volume", volume.name.as_str()),
                ("origin", &volume.origin),
                ("mode", word(&MODES, volume.mode)),
                ("write_cache", word(&WRITE_CACHES, volume.write_cache)),
                ("policy", &export.policy),
            ];

            sample(family.encode_family(&labels)?, Gauge, 1)?;
        }
        Ok(())
    }

    fn encode_drain_times(&self, page: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Time to drain at the recent rate, once that is known";
        let mut family = page.encode_descriptor("volume_drain_seconds", help, None, Gauge)?;
        for volume in &self.cache.volumes {
            if let Some(seconds) = volume.drain_seconds {
                let labels = [("volume", volume.name.as_str())];
                sample(family.encode_family(&labels)?, Gauge, seconds)?;
            }
        }
        Ok(())
    }

    fn encode_latencies(&self, page: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Time that requests of the last minute or two spent in the engine";
        let mut family = page.encode_descriptor("volume_latency_seconds", help, None, Gauge)?;
        for volume in &self.cache.volumes {
            for (operation, latency) in [
                ("read", volume.read_latency),
                ("write", volume.write_latency),
                ("flush", volume.flush_latency),
            ] {
                let Latency {
                    p50_us,
                    p99_us,
                    p999_us,
                } = latency;
                for (percentile, micros) in [("50", p50_us), ("99", p99_us), ("99.9", p999_us)] {
                    let labels = [
                        ("volume", volume.name.as_str()),
                        ("operation", operation),
                        ("percentile", percentile),
                    ];
                    ConstGauge::new(micros as f64 / 1e6).encode(family.encode_family(&labels)?)?;
                }
            }
        }
        Ok(())
    }
}
