//! The peer of a mirrored server: it keeps the second copy of the cache, and serves no clients.

mod copy;
mod held;
mod metrics;
mod write_behind;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hotplate_nbd::{DeviceExport, ServerTls};
use serde::{Deserialize, Serialize};

pub use copy::Acknowledge;
use copy::MirrorCopy;
pub use held::{HeldCopy, Setup};

use crate::output::{bytes, seconds, table};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A held copy, as it is offered on the network.
pub struct Standby {
    copy: Arc<MirrorCopy>,
    pub export: Arc<DeviceExport>,
    listeners: Listeners,
    acknowledge: Acknowledge,
    started: Instant,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Listeners {
    pub mirror: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
}

/// The field names are public, as JSON.
#[derive(Serialize, Deserialize)]
pub struct StandbyStatus {
    version: String,
    pid: u32,
    uptime_seconds: u64,
    flash: String,
    flash_bytes: u64,
    listeners: Listeners,
    acknowledge: Acknowledge,
    unpersisted_bytes: u64,
    /// The present one, or else the last.
    primary: Option<Primary>,
}

#[derive(Serialize, Deserialize)]
struct Primary {
    address: SocketAddr,
    connected: bool,
    silent_seconds: u64,
}

impl Standby {
    pub fn new(held: &HeldCopy, tls: ServerTls, listeners: Listeners) -> Self {
        Self {
            copy: held.copy.clone(),
            export: Arc::new(DeviceExport::new(held.device(), tls)),
            listeners,
            acknowledge: held.acknowledge,
            started: Instant::now(),
        }
    }

    pub fn status(&self) -> StandbyStatus {
        let behind = &self.copy.behind;
        StandbyStatus {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            flash: behind.info.name.clone(),
            flash_bytes: behind.info.size,
            listeners: self.listeners.clone(),
            acknowledge: self.acknowledge,
            unpersisted_bytes: behind.unpersisted_bytes(),
            primary: self.export.contact().map(|contact| Primary {
                address: contact.address,
                connected: contact.is_connected,
                silent_seconds: contact.last_heard.elapsed().as_secs(),
            }),
        }
    }

    /// Logs when the primary comes, goes and falls silent. Never returns.
    pub async fn report_changes(&self) {
        let mut before = None;
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let Some(contact) = self.export.contact() else {
                continue;
            };
            let (address, silence) = (contact.address, contact.last_heard.elapsed());
            let is_heard = contact.is_connected && silence < DeviceExport::SILENCE;
            match before.replace((address, is_heard)) {
                Some(same) if same == (address, is_heard) => {}
                _ if is_heard => tracing::info!("mirroring the primary at {address}"),
                _ => tracing::warn!("primary: {}", self.status().primary_in_words()),
            }
        }
    }
}

impl StandbyStatus {
    pub fn primary_in_words(&self) -> String {
        let Some(primary) = &self.primary else {
            return "not heard from since the start".to_owned();
        };
        let state = if primary.connected {
            "connected"
        } else {
            "GONE"
        };
        let ago = seconds(primary.silent_seconds);
        format!("{}, {state}, last heard from {ago} ago", primary.address)
    }

    pub fn in_words(&self) -> String {
        let (version, uptime) = (&self.version, seconds(self.uptime_seconds));
        let from = match self.acknowledge {
            Acknowledge::Persisted => "once persisted",
            Acknowledge::Memory => "from memory",
        };
        let waiting = bytes(self.unpersisted_bytes);
        let mut rows = vec![
            ("standby", format!("{version}, up {uptime}")),
            (
                "flash",
                format!("{} on {}", bytes(self.flash_bytes), self.flash),
            ),
            (
                "flushes",
                format!("acknowledged {from}; {waiting} to persist"),
            ),
            ("primary", self.primary_in_words()),
        ];
        let Listeners { mirror, metrics } = &self.listeners;
        for (name, addresses) in [("listener", mirror), ("metrics", metrics)] {
            rows.extend(addresses.iter().map(|address| (name, address.to_string())));
        }
        let row = |(name, text)| [format!("  {name}"), text];
        table(&rows.into_iter().map(row).collect::<Vec<_>>())
    }
}
