//! A running server: its volumes, and how they are offered to clients.

mod changes;
mod exports;
mod failure;
mod flash;
mod late;
mod reload;
mod served;
mod snapshot;
mod start;
mod turn;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hotplate_cache::{Cache, Volume};
use parking_lot::Mutex;

use self::failure::{Failure, open_known};
use served::ServedVolume;
pub use turn::Declined;

use crate::config::{Config, Source, VolumeConfig};
use crate::created::Created;
use crate::devices::{Devices, Opened};
use crate::front_ends::FrontEnds;
use crate::machine::Outcome;
use crate::offline::Running;
use crate::problems::absent_warning;
use crate::state::State;
use crate::status::Status;
use crate::storage::{Attached, Storage, Wanted};

pub struct Server {
    source: Source,
    devices: Devices,
    storage: Storage,
    front_ends: FrontEnds,
    /// On the runtime's clock.
    started: Duration,
    /// The volumes of `--accept-origin` that have not been attached yet.
    unused_consent: Mutex<BTreeSet<String>>,
    /// Never held across I/O.
    catalog: Mutex<Catalog>,
    /// Shared by the changes to single volumes; a reload takes it alone.
    changing: tokio::sync::RwLock<()>,
    /// Held from checking a change against the other volumes until it is in the catalog.
    arranging: tokio::sync::Mutex<()>,
}

struct Catalog {
    config: Arc<Config>,
    served: BTreeMap<String, ServedVolume>,
    /// Why each volume that should be served is not.
    failed: BTreeMap<String, Failure>,
    /// The volumes that are being changed.
    busy: BTreeSet<String>,
}

impl Server {
    pub async fn end_if_taken_over(&self) {
        crate::mirror::end_if_taken_over(&**self.devices.machine(), &self.storage.cache).await
    }

    /// To be called when no client is left.
    pub async fn stop(&self) -> Result<()> {
        self.storage.stop(&self.attached()).await
    }

    fn attached(&self) -> Vec<Attached> {
        let served = &self.catalog.lock().served;
        served.values().map(|s| s.attached.clone()).collect()
    }

    /// A served volume, for a client that needs no protocol.
    pub fn volume(&self, name: &str) -> Result<Volume> {
        Ok(self.served(name)?.attached.volume)
    }

    pub(crate) fn front_ends(&self) -> &FrontEnds {
        &self.front_ends
    }

    pub fn cache(&self) -> &Cache {
        &self.storage.cache
    }

    pub fn config(&self) -> Arc<Config> {
        self.catalog.lock().config.clone()
    }

    async fn attach(&self, config: VolumeConfig, also: impl FnOnce(&mut State)) -> Result<()> {
        self.storage.detach_if_stranded(&config.name).await?;
        let mut created = Created::default();
        let is_awaited = self.catalog.lock().failed.contains_key(&config.name);
        let origin = match is_awaited {
            true => {
                open_known(
                    &self.devices,
                    &config,
                    &self.storage.state.get(),
                    &mut created,
                )
                .await?
            }
            false => self.devices.open_origin(&config, &mut created).await?,
        };
        self.attach_opened(config, origin, also).await?;
        created.keep();
        Ok(())
    }

    async fn attach_opened(
        &self,
        config: VolumeConfig,
        origin: Arc<Opened>,
        also: impl FnOnce(&mut State),
    ) -> Result<()> {
        let accept_origin = self.unused_consent.lock().take(&config.name).is_some();
        let wanted = Wanted {
            config,
            origin,
            accept_origin,
            may_wait: false,
            neighbours: Arc::new(self.catalog.lock().failed.keys().cloned().collect()),
        };
        let attached = self.storage.attach(&wanted).await?;
        let remembered = self.storage.state.update(also).await;
        // One that cannot even be detached stays in the status, and can be drained or removed.
        if remembered.is_err() {
            let _ = self.storage.cache.detach(&attached.volume).await;
            if !self.storage.is_attached(&wanted.config.name) {
                return remembered;
            }
        }
        let name = wanted.config.name.clone();
        let mut catalog = self.catalog.lock();
        catalog.failed.remove(&name);
        catalog
            .served
            .insert(name, ServedVolume::new(wanted.config, attached));
        remembered
    }

    fn report_absent(&self) {
        let absent = self.storage.absent();
        for warning in absent
            .iter()
            .filter_map(|entry| absent_warning(&entry.stored))
        {
            tracing::warn!("{warning}");
        }
    }
}

impl Running for Server {
    fn status(&self) -> Outcome<'_, Status> {
        Box::pin(async { Ok(self.status()) })
    }

    fn abandon<'a>(&'a self, volume: &'a str, flash: Option<&'a str>) -> Outcome<'a, ()> {
        Box::pin(self.abandon(volume, flash))
    }
}
