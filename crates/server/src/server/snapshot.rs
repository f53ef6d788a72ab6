//! Gathering the status.

use hotplate_flash::StoredVolume;
use hotplate_iscsi::Iscsi;
use hotplate_net::Portals;

use super::Server;
use crate::status::{Addresses, AwaitedCache, FailedVolume, ServerStatus, Status};

impl Server {
    /// Never waits for I/O.
    pub fn status(&self) -> Status {
        let mut cache = self.storage.cache.status();
        let (served, failed) = {
            let catalog = self.catalog.lock();
            (catalog.served.clone(), catalog.failed.clone())
        };
        // One that is attached only to be drained still counts as absent.
        let (mut volumes, draining): (Vec<_>, Vec<_>) =
            (cache.volumes.into_iter()).partition(|volume| served.contains_key(&volume.name));
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        (volumes.iter_mut()).for_each(|v| v.clients = served[&v.name].export.clients());
        cache.volumes = volumes;
        cache
            .absent_volumes
            .extend(draining.into_iter().map(|volume| StoredVolume {
                name: volume.name,
                origin: volume.origin,
                origin_identity: String::new(),
                cached_bytes: volume.cached_bytes,
                dirty_bytes: volume.dirty_bytes,
            }));
        let exports = cache
            .volumes
            .iter()
            .map(|v| served[&v.name].export_status());
        let (failed, front_ends) = (failed.into_iter(), &self.front_ends);
        let (state, cache_id) = (self.storage.state.get(), self.storage.cache_id());
        let awaited = |record| AwaitedCache::of(record, cache_id);
        let server = ServerStatus {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: (self.devices.runtime().now() - self.started).as_secs(),
            listeners: Addresses {
                iscsi: front_ends.addresses_of("iscsi"),
                nbd: front_ends.addresses_of("nbd"),
                metrics: (front_ends.metrics.as_ref()).map_or(Vec::new(), Portals::addresses),
            },
            flash: self.storage.flash_name(),
            cache_id,
            volumes: exports.collect(),
            failed_volumes: failed
                .map(|(name, failure)| FailedVolume {
                    name,
                    error: failure.error,
                })
                .collect(),
            awaited_caches: state.origins.iter().filter_map(awaited).collect(),
            volatile_devices: self.devices.volatile(),
            iscsi_sessions: front_ends.get().map_or(Vec::new(), Iscsi::sessions),
        };
        Status { cache, server }
    }
}
