//! Starting a server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::failure::{Failure, open_known};
use super::{Catalog, ServedVolume, Server};
use crate::advice::explain;
use crate::config::{CacheConfig, Config, DeviceSpec, Source, VolumeConfig};
use crate::created::Created;
use crate::devices::{Away, Devices, Flash, Use};
use crate::front_ends::FrontEnds;
use crate::state::{State, StateDir};
use crate::storage::{Purpose, Storage, Wanted};

impl Server {
    /// Opens the devices and recovers the cache. If that fails, no file that it made is left.
    pub async fn start(
        source: Source,
        config: Config,
        devices: Devices,
        front_ends: FrontEnds,
    ) -> Result<Arc<Self>> {
        let mut created = Created::default();
        let machine = devices.machine().clone();
        let state = Arc::new(StateDir::lock(&machine, &config.state_dir, &mut created).await?);
        let waiting_for_images = machine.images().begin_start(&config)?;
        let flash = open_flash_image(&config, &devices).await?;
        let shared = machine.images().shared_changes(flash.as_deref()).await?;
        let changes = shared.unwrap_or_else(|| state.get().changes.clone());
        let changes = changes.rebased(&config.tables.volumes);
        let volumes = config.volumes(&changes).with_context(|| {
            let folder = config.state_dir.display();
            format!("with the changes made by `hotplate volume`, which {folder} remembers")
        })?;
        machine.make_room_for(volumes.len())?;
        let mut warnings = [changes.contradictions(), config.unused_targets(&volumes)].concat();

        let names = Arc::new(volumes.iter().map(|volume| volume.name.clone()).collect());
        // Only a running server can remove an added volume, so one that fails must not stop it.
        let (added, declared): (Vec<_>, Vec<_>) =
            (volumes.into_iter()).partition(|volume| changes.is_added(&volume.name));
        let (wanted, mut failed) = open_origins(
            &source,
            &devices,
            &state.get(),
            (declared, names),
            &mut created,
        )
        .await?;
        drop(waiting_for_images);
        let flash = match (flash, &config.cache.flash) {
            (None, Some(_)) => {
                let (specs, size) = (config.cache.flashes(), config.cache.flash_size);
                Some(
                    devices
                        .open_cache(&specs, size, Use::Write, &mut created)
                        .await,
                )
            }
            (image, _) => image.map(Ok),
        };
        let cache = CacheConfig {
            accept_damage: source.consent.accept_damage,
            take_over: source.consent.take_over.clone(),
            ..config.cache.clone()
        };
        let (storage, attached) =
            Storage::open(&devices, state, &cache, flash, (&wanted, Purpose::Serving)).await?;
        created.keep();
        let mut served = BTreeMap::new();
        for (Wanted { config, .. }, attached) in wanted.into_iter().zip(attached) {
            let name = config.name.clone();
            match attached {
                Ok(attached) => drop(served.insert(name, ServedVolume::new(config, attached))),
                Err(error) => drop(failed.insert(name, Failure::new(&config, &error))),
            }
        }
        for (name, Failure { error, .. }) in &failed {
            warnings.push(format!(
                "volume {name} is served once its origin appears: {error}"
            ));
        }
        warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        storage
            .state
            .update(|state| state.changes = changes)
            .await?;
        let flash = storage.flash();
        machine
            .images()
            .keep_changes_on(flash.as_deref(), storage.state.get())
            .await?;

        let mut unused_consent = BTreeSet::from_iter(source.consent.accept_origin.clone());
        unused_consent.retain(|name| !storage.is_attached(name));
        let server = Arc::new(Self {
            catalog: Mutex::new(Catalog {
                config: Arc::new(config),
                served,
                failed,
                busy: BTreeSet::new(),
            }),
            source,
            devices,
            storage,
            front_ends,
            started: machine.runtime().now(),
            unused_consent: Mutex::new(unused_consent),
            changing: tokio::sync::RwLock::default(),
            arranging: tokio::sync::Mutex::default(),
        });
        for config in added {
            if let Err(error) = server.attach_or_list(config).await {
                tracing::error!("{}", explain(&error));
            }
        }
        server.publish()?;
        server.report_absent();
        Ok(server)
    }
}

/// A flash on Ceph is taken before anything else: its lock decides between gateways, and it knows
/// which volumes there are.
async fn open_flash_image(config: &Config, devices: &Devices) -> Result<Option<Flash>> {
    let Some(DeviceSpec::Rbd(_)) = &config.cache.flash else {
        return Ok(None);
    };
    let nothing = &mut Created::default();
    Ok(Some(
        devices
            .open_cache(&config.cache.flashes(), None, Use::Write, nothing)
            .await?,
    ))
}

/// An origin of the configuration file that has been served before is waited for if it is away.
/// Any other is more likely a mistake.
async fn open_origins(
    source: &Source,
    devices: &Devices,
    state: &State,
    (volumes, neighbours): (Vec<VolumeConfig>, Arc<BTreeSet<String>>),
    created: &mut Created,
) -> Result<(Vec<Wanted>, BTreeMap<String, Failure>)> {
    let (mut wanted, mut failed) = (Vec::new(), BTreeMap::new());
    for config in volumes {
        let may_wait =
            source.file.is_some() && state.origins.has_served(&config.origin.to_string());
        match open_known(devices, &config, state, created).await {
            Ok(origin) => {
                let accept_origin = source.consent.accept_origin.contains(&config.name);
                wanted.push(Wanted {
                    config,
                    origin,
                    accept_origin,
                    may_wait,
                    neighbours: neighbours.clone(),
                });
            }
            Err(error) if error.is::<Away>() && may_wait => {
                failed.insert(config.name.clone(), Failure::new(&config, &error));
            }
            Err(error) => return Err(error),
        }
    }
    Ok((wanted, failed))
}
