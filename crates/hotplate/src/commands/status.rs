//! `hotplate status`.

use anyhow::{Result, bail};
use hotplate_cache::{Latency, VolumeStatus};
use hotplate_device::Health;
use hotplate_export::reservations::ReservationStatus;
use hotplate_server::config::{MODES, WRITE_CACHES, volume_name};
use hotplate_server::output::{
    bytes, dirty, microseconds, percent, say, say_json, seconds, table, word,
};
use hotplate_server::problems::problems;
use hotplate_server::server::Declined;
use hotplate_server::standby::StandbyStatus;
use hotplate_server::status::{ExportStatus, Status};
use serde_json::Value;

use super::Common;

/// With more, each gets one line.
const VOLUMES_IN_DETAIL: usize = 3;

/// Show the state of the running server
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  hotplate status\n  hotplate status db --json")]
pub struct ShowStatus {
    /// Only this volume, in full
    #[arg(value_parser = volume_name)]
    volume: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl ShowStatus {
    pub async fn run(self, common: Common) -> Result<()> {
        let mut json = common.client().await?.status_json().await?;
        let volumes = json.get_mut("volumes").and_then(Value::as_array_mut);
        if let (Some(name), Some(volumes)) = (self.volume, volumes) {
            volumes.retain(|volume| volume["name"] == name);
            if volumes.is_empty() {
                bail!(why_absent(name, &json));
            }
        }
        if self.json {
            say_json(&json);
            return Ok(());
        }
        if let Some(standby) = json.get("standby") {
            say(serde_json::from_value::<StandbyStatus>(standby.clone())?.in_words());
            return Ok(());
        }
        let status = Status::from_json(&json)?;
        say(overview(&status));
        if status.cache.volumes.len() <= VOLUMES_IN_DETAIL {
            for (volume, export) in status.volumes() {
                say(format_args!(
                    "\n{}\n{}",
                    volume.name,
                    details(volume, export)
                ));
            }
        } else {
            say(format_args!("\n{}", listing(&status)));
        }
        for problem in problems(&status) {
            say(format_args!("\n! {problem}"));
        }
        for device in &status.server.volatile_devices {
            say(format_args!("\nWarning: {device}"));
        }
        Ok(())
    }
}

fn why_absent(name: String, status: &Value) -> Declined {
    let mut failed = status["failed_volumes"].as_array().into_iter().flatten();
    let failure = failed.find(|volume| volume["name"] == name);
    match failure.and_then(|volume| volume["error"].as_str()) {
        Some(error) => Declined::Failed {
            name,
            error: error.to_owned(),
        },
        None => Declined::Unknown(name),
    }
}

fn overview(Status { cache, server }: &Status) -> String {
    let row = |name: &str, text: String| [name.to_owned(), text];
    let used = |used, all| format!("{} of {} used", bytes(used), bytes(all));
    let mut rows = vec![
        row(
            "hotplate",
            format!("{}, up {}", server.version, seconds(server.uptime_seconds)),
        ),
        row("DRAM", used(cache.dram_used_bytes, cache.dram_bytes)),
    ];
    if let Some(flash) = &server.flash {
        let (space, health) = (
            used(cache.flash_used_bytes, cache.flash_bytes),
            if cache.flash_failed {
                "FAILED".to_owned()
            } else {
                health(&cache.flash_health)
            },
        );
        let flash = match &cache.flash_devices[..] {
            several @ [_, _, ..] => format!("{} devices (`hotplate flash list`)", several.len()),
            _ => flash.clone(),
        };
        rows.push(row("flash", format!("{space} on {flash}, {health}")));
        let (all, rewritten) = (
            bytes(cache.flash_written_bytes),
            bytes(cache.flash_rewritten_bytes),
        );
        rows.push(row(
            "wear",
            format!("{all} written since the start, {rewritten} of it by reclaim"),
        ));
    }
    if let Some(mirror) = &cache.mirror {
        let (device, state) = (
            &mirror.device,
            hotplate_server::mirror::state_in_words(mirror),
        );
        rows.push(row(
            "mirror",
            format!("{device}, {state}, epoch {}", cache.epoch),
        ));
    }
    rows.extend(
        server
            .listeners
            .labelled()
            .map(|(kind, at)| row(kind, at.to_string())),
    );
    table(&rows)
}

fn listing(status: &Status) -> String {
    let heading = [
        "VOLUME", "SIZE", "MODE", "PRIORITY", "CACHED", "DIRTY", "HITS", "READ P99", "CLIENTS",
    ];
    let row = |v: &VolumeStatus| {
        [
            v.name.clone(),
            bytes(v.size_bytes),
            word(&MODES, v.mode).to_owned(),
            v.priority.to_string(),
            bytes(v.cached_bytes),
            bytes(v.dirty_bytes),
            percent(v.read_hits, v.read_hits + v.read_misses),
            microseconds(v.read_latency.p99_us),
            v.clients.len().to_string(),
        ]
    };
    let mut rows = vec![heading.map(String::from)];
    rows.extend(status.cache.volumes.iter().map(row));
    table(&rows) + "\n\n`hotplate status VOLUME` shows one in full."
}

fn details(v: &VolumeStatus, export: &ExportStatus) -> String {
    let mut rows = Vec::new();
    let mut row = |name: &str, text: String| rows.push([format!("  {name}"), text]);
    row(
        "origin",
        format!(
            "{}, {}, {}",
            v.origin,
            bytes(v.size_bytes),
            health(&v.origin_health)
        ),
    );
    let (mode, write_cache) = (word(&MODES, v.mode), word(&WRITE_CACHES, v.write_cache));
    let read_only = if v.read_only { "read-only, " } else { "" };
    let (policy, priority) = (&export.policy, v.priority);
    row(
        "settings",
        format!(
            "{read_only}{mode}, write cache {write_cache}, policy {policy}, priority {priority}"
        ),
    );
    if let (Some(target), Some(lun)) = (&export.target, export.lun) {
        row("target", format!("{target}, LUN {lun}"));
    }
    let (dram, flash) = (bytes(v.dram_bytes), bytes(v.flash_bytes));
    row(
        "cached",
        format!(
            "{}: {dram} in DRAM, {flash} on flash",
            bytes(v.cached_bytes)
        ),
    );
    row("dirty", dirty(v));
    let of_reads = |blocks| percent(blocks, v.read_hits + v.read_misses);
    let (dram, flash) = (of_reads(v.dram_read_hits), of_reads(v.flash_read_hits));
    if v.read_hits + v.read_misses > 0 {
        row(
            "read hits",
            format!(
                "{}: {dram} in DRAM, {flash} on flash",
                of_reads(v.read_hits)
            ),
        );
    }
    row(
        "reads",
        requests(v.reads, Some(v.read_bytes), v.read_latency),
    );
    row(
        "writes",
        requests(v.writes, Some(v.written_bytes), v.write_latency),
    );
    row("flushes", requests(v.flushes, None, v.flush_latency));
    if v.prefetched_bytes > 0 {
        let used = percent(v.prefetch_used_bytes, v.prefetched_bytes);
        row(
            "prefetched",
            format!("{}, {used} of it used", bytes(v.prefetched_bytes)),
        );
    }
    for reservation in reservations(&export.reservations) {
        row("reservation", reservation);
    }
    for client in &v.clients {
        row("client", client.clone());
    }
    table(&rows)
}

fn requests(count: u64, moved: Option<u64>, latency: Latency) -> String {
    if count == 0 {
        return "none".to_owned();
    }
    let moved = moved.map_or(String::new(), |moved| format!(", {}", bytes(moved)));
    if latency.p999_us == 0 {
        return format!("{count}{moved}");
    }
    let [p50, p99, p999] = [latency.p50_us, latency.p99_us, latency.p999_us].map(microseconds);
    format!("{count}{moved}; p50 {p50}, p99 {p99}, p99.9 {p999}")
}

fn health(health: &Health) -> String {
    match (health.failing, health.errors) {
        (true, _) => "FAILING".to_owned(),
        (false, 0) => "healthy".to_owned(),
        (false, errors) => format!("working, after {errors} errors"),
    }
}

fn reservations(status: &ReservationStatus) -> Vec<String> {
    let plain = status
        .reserved_by
        .iter()
        .map(|port| format!("held by {port}"));
    let kind = serde_json::json!(status.persistent_type);
    let registered = status.registrations.iter().map(|registration| {
        let role = match kind.as_str() {
            Some(kind) if registration.holder => format!("{kind}, held by"),
            _ => "registered:".to_owned(),
        };
        let gone = if registration.connected {
            ""
        } else {
            " (not connected)"
        };
        format!(
            "{role} {} with key {}{gone}",
            registration.initiator_port, registration.key
        )
    });
    plain.chain(registered).collect()
}
