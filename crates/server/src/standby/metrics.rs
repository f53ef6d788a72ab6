//! The standby's status as Prometheus metrics. The names are public.

use std::fmt;

use prometheus_client::encoding::text;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::{Acknowledge, StandbyStatus};

impl StandbyStatus {
    pub fn to_metrics(&self) -> Result<String, fmt::Error> {
        let primary = self.primary.as_ref();
        let is_connected = primary.is_some_and(|primary| primary.connected);
        let silence = primary.map_or(self.uptime_seconds, |primary| primary.silent_seconds);
        let from_memory = self.acknowledge == Acknowledge::Memory;
        #[rustfmt::skip]
        let gauges = [
            ("uptime_seconds", "Time since the start", self.uptime_seconds),
            ("flash_bytes", "Size of the flash", self.flash_bytes),
            ("standby_primary_connected", "1 if a primary is connected", is_connected.into()),
            ("standby_primary_silent_seconds", "Time since a primary was heard, or else since the start", silence),
            ("standby_unpersisted_bytes", "Writes that are only in memory", self.unpersisted_bytes),
            ("standby_acknowledges_from_memory", "1 with --acknowledge memory", from_memory.into()),
        ];
        let mut registry = Registry::with_prefix("hotplate");
        for (name, help, value) in gauges {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        let version = ("version".into(), self.version.clone().into());
        let labelled = registry.sub_registry_with_label(version);
        labelled.register("info", "The server's version", ConstGauge::new(1));
        let mut page = String::new();
        text::encode(&mut page, &registry).map(|()| page)
    }
}
