//! The answer to `status`: the engine's figures, and the server's beside them.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use hotplate_cache::{CacheStatus, VolumeStatus};
use hotplate_export::reservations::ReservationStatus;
use hotplate_iscsi::SessionStatus;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::records::{Id, Record};

/// As JSON this is one object, with one object for each volume.
#[derive(Debug)]
pub struct Status {
    pub cache: CacheStatus,
    pub server: ServerStatus,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ServerStatus {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub listeners: Addresses,
    pub flash: Option<String>,
    pub cache_id: Option<Id>,
    /// In the order of the engine's.
    pub volumes: Vec<ExportStatus>,
    /// Volumes that should be served, but could not be attached.
    pub failed_volumes: Vec<FailedVolume>,
    pub awaited_caches: Vec<AwaitedCache>,
    /// The devices that cannot make data durable.
    #[serde(default)]
    pub volatile_devices: Vec<VolatileDevice>,
    pub iscsi_sessions: Vec<SessionStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Addresses {
    pub iscsi: Vec<SocketAddr>,
    pub nbd: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
}

impl Addresses {
    pub fn labelled(&self) -> impl Iterator<Item = (&'static str, &SocketAddr)> {
        let kinds = [
            ("iSCSI", &self.iscsi),
            ("NBD", &self.nbd),
            ("metrics", &self.metrics),
        ];
        (kinds.into_iter()).flat_map(|(kind, all)| all.iter().map(move |address| (kind, address)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportStatus {
    pub id: Id,
    pub sector_size: u32,
    pub policy: String,
    pub prefetch: String,
    pub min_share: u8,
    pub max_share: u8,
    /// These two are null if it is not served over iSCSI.
    pub target: Option<String>,
    pub lun: Option<u16>,
    pub nbd_export: Option<String>,
    pub reservations: ReservationStatus,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FailedVolume {
    pub name: String,
    pub error: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolatileDevice {
    pub device: String,
    pub why: String,
}

impl std::fmt::Display for VolatileDevice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { device, why } = self;
        write!(
            f,
            "{device} cannot make data durable, so a power cut there loses flushed writes: {why}"
        )
    }
}

/// An absent cache that may hold dirty data of an origin.
#[derive(Debug, Serialize, Deserialize)]
pub struct AwaitedCache {
    pub volume: String,
    pub origin: String,
    pub flash: String,
    pub cache_id: Id,
}

impl AwaitedCache {
    pub fn of(record: &Record, present: Option<Id>) -> Option<Self> {
        record.custody.awaited(present).map(|cache_id| Self {
            volume: record.volume.clone(),
            origin: record.origin.clone(),
            flash: (record.flash.clone()).unwrap_or_else(|| "of another server".into()),
            cache_id,
        })
    }
}

impl Status {
    pub fn volumes(&self) -> impl Iterator<Item = (&VolumeStatus, &ExportStatus)> {
        self.cache.volumes.iter().zip(&self.server.volumes)
    }

    pub fn to_json(&self) -> Result<Value> {
        let mut json = serde_json::to_value(&self.cache)?;
        merge(&mut json, serde_json::to_value(&self.server)?);
        Ok(json)
    }

    pub fn from_json(json: &Value) -> Result<Self> {
        anyhow::ensure!(
            json.get("standby").is_none(),
            "a standby is running with this state folder, and only answers `hotplate status`"
        );
        let other_version = "the server is another version of hotplate; use `status --json`";
        Ok(Self {
            cache: CacheStatus::deserialize(json).context(other_version)?,
            server: ServerStatus::deserialize(json).context(other_version)?,
        })
    }
}

fn merge(into: &mut Value, from: Value) {
    match (into, from) {
        (Value::Object(into), Value::Object(from)) => {
            for (key, value) in from {
                merge(into.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(into), Value::Array(from)) => {
            into.iter_mut().zip(from).for_each(|(a, b)| merge(a, b));
        }
        (into, from) => *into = from,
    }
}
