//! The commands that work on flash while no server does, and what they share.

mod abandon;
mod check;
mod drain;
mod format;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use futures::future::LocalBoxFuture;
use hotplate_cache::{Cache, Error, Progress, Role};

pub use abandon::Abandon;
pub use check::Check;
pub use drain::Drain;
pub use format::Format;

use crate::config::{CacheConfig, DeviceSpec, Section, Settings, Source};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::machine::{Machine, Outcome};
use crate::state::{Id, Ledger, State, StateDir};
use crate::status::Status;
use crate::storage::Storage;

pub struct Offline {
    pub state_dir: PathBuf,
    /// `--flash`, as it was given.
    pub flash_flag: Option<String>,
    /// Whether a flag or the configuration says which flash, if any, is meant.
    flash_is_given: bool,
    mirror_is_given: bool,
    cache: CacheConfig,
    accept_origin: Vec<String>,
    /// The configuration's.
    volumes: Vec<Settings>,
}

/// A server that is running with the same state folder.
pub trait Running: Sync {
    fn status(&self) -> Outcome<'_, Status>;

    fn abandon<'a>(&'a self, volume: &'a str, flash: Option<&'a str>) -> Outcome<'a, ()>;
}

/// Shows how far a long command has come. `()` shows nothing.
pub trait Onlooker {
    /// Runs beside the drain of one volume or of all, and is dropped at its end.
    fn watch_drain<'a>(
        &'a self,
        cache: &'a Cache,
        volume: Option<&'a str>,
    ) -> LocalBoxFuture<'a, Infallible>;

    /// For the check of one copy. It is dropped at the end.
    fn watch_check(&self) -> Option<Progress>;
}

impl Onlooker for () {
    fn watch_drain<'a>(
        &'a self,
        _: &'a Cache,
        _: Option<&'a str>,
    ) -> LocalBoxFuture<'a, Infallible> {
        Box::pin(std::future::pending())
    }

    fn watch_check(&self) -> Option<Progress> {
        None
    }
}

impl Offline {
    /// The source's consent counts too.
    pub async fn resolve(source: &Source, machine: &dyn Machine) -> Result<Self> {
        let (tables, state_dir) = source.read_on(machine).await?;
        Ok(Self {
            state_dir,
            flash_flag: source.cache.get("flash").cloned(),
            flash_is_given: tables.cache.contains_key("flash"),
            mirror_is_given: tables.cache.contains_key("flash_mirror"),
            cache: CacheConfig {
                flash_size: None,
                flash_mirror_size: None,
                block_size: None,
                accept_damage: source.consent.accept_damage,
                take_over: source.consent.take_over.clone(),
                ..CacheConfig::parse(&tables.cache)?
            },
            accept_origin: source.consent.accept_origin.clone(),
            volumes: tables.volumes,
        })
    }

    /// The flash that was given, or else each that an origin was last served with.
    fn flashes(&self, ledger: &Ledger) -> Result<Vec<DeviceSpec>> {
        if self.flash_is_given {
            return Ok(Vec::from_iter(self.cache.flash.clone()));
        }
        let names: BTreeSet<&str> = ledger.records().filter_map(|r| r.flash_device()).collect();
        names.into_iter().map(str::parse).collect()
    }

    /// The mirror that was given, or else the one that this flash was last paired with.
    async fn mirror_of(&self, flash: &Opened, state: &State) -> Result<Option<DeviceSpec>> {
        if self.mirror_is_given || self.cache.take_over.is_wanted {
            return Ok(self.cache.flash_mirror.clone());
        }
        let label = Cache::label(flash.device.clone()).await?;
        let primary = label.filter(|label| match label.role {
            Role::Alone => state.pairings.was_mirrored(label),
            role => role == Role::Primary,
        });
        let witness = primary.and_then(|label| state.pairings.find(Some(Id(label.cache_id))));
        let name = witness.and_then(|witness| witness.mirror.as_deref());
        name.map(str::parse).transpose()
    }

    async fn lock_state(&self, devices: &Devices, created: &mut Created) -> Result<Arc<StateDir>> {
        let locking = StateDir::lock(devices.machine(), &self.state_dir, created);
        locking.await.map(Arc::new)
    }

    /// Opens formatted flash with all its volumes absent. One that cannot be written is only read.
    async fn open_storage(
        &self,
        devices: &Devices,
        state: &Arc<StateDir>,
        flash: Arc<Opened>,
    ) -> Result<Storage> {
        let mirror = self.mirror_of(&flash, &state.get()).await?;
        let open = async |rescue| {
            let config = CacheConfig {
                rescue,
                flash_mirror: mirror.clone(),
                ..self.cache.clone()
            };
            let opened = Storage::open(devices, state.clone(), &config, Some(flash.clone()), &[]);
            opened.await.map(|(storage, _)| storage)
        };
        match open(flash.device.info().read_only).await {
            Err(error) if matches!(error.downcast_ref(), Some(Error::Io(_))) => {
                tracing::warn!("{error:#}; trying without writing to the flash");
                open(true).await
            }
            opened => opened,
        }
    }
}

async fn open_flash(devices: &Devices, spec: &DeviceSpec, access: Use) -> Result<Arc<Opened>> {
    devices
        .open_flash(spec, None, access, &mut Created::default())
        .await
}
