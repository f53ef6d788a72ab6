//! What the commands share that work on flash while no server does.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use hotplate_cache::{Cache, Error, Role};

use super::Common;
use crate::config::{CacheConfig, DeviceSpec, Section, Settings, Source, given, value_of};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::state::{Id, Ledger, State, StateDir};
use crate::storage::Storage;

#[derive(clap::Args)]
pub struct FlashArgs {
    /// The flash [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash"))]
    pub flash: Option<String>,
    /// Its mirror, or none [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash_mirror"))]
    flash_mirror: Option<String>,
    /// Memory for cached data [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = value_of::<CacheConfig>("dram"))]
    dram: Option<String>,
}

pub struct Offline {
    pub state_dir: PathBuf,
    /// Whether the user said which flash, if any, is meant.
    pub flash_is_given: bool,
    mirror_is_given: bool,
    pub cache: CacheConfig,
    /// The configuration's.
    pub volumes: Vec<Settings>,
}

impl FlashArgs {
    pub fn source(&self, common: &Common) -> Source {
        let flags = [
            ("flash", &self.flash),
            ("flash_mirror", &self.flash_mirror),
            ("dram", &self.dram),
        ];

        Source {
            cache: given(flags),
            ..common.source()
        }
    }

    pub fn resolve(&self, common: &Common) -> Result<Offline> {
        let (tables, state_dir) = self.source(common).read()?;
        Ok(Offline {
            state_dir,
            flash_is_given: tables.cache.contains_key("flash"),
            mirror_is_given: tables.cache.contains_key("flash_mirror"),
            cache: CacheConfig {
                flash_size: None,
                flash_mirror_size: None,
                block_size: None,
                ..CacheConfig::parse(&tables.cache)?
            },
            volumes: tables.volumes,
        })
    }
}

impl Offline {
    /// The flash that was given, or else each that an origin was last served with.
    pub fn flashes(&self, ledger: &Ledger) -> Result<Vec<DeviceSpec>> {
        if self.flash_is_given {
            return Ok(Vec::from_iter(self.cache.flash.clone()));
        }
        let names: BTreeSet<&str> = ledger.records().filter_map(|r| r.flash_device()).collect();
        names.into_iter().map(str::parse).collect()
    }

    /// The mirror that was given, or else the one that this flash was last paired with.
    pub async fn mirror_of(&self, flash: &Opened, state: &State) -> Result<Option<DeviceSpec>> {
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

    pub fn lock_state(&self, created: &mut Created) -> Result<Arc<StateDir>> {
        created.folder(&self.state_dir)?;
        StateDir::lock(&self.state_dir).map(Arc::new)
    }

    /// Opens formatted flash with all its volumes absent. One that cannot be written is only read.
    pub async fn open_storage(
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

pub async fn open_flash(devices: &Devices, spec: &DeviceSpec, access: Use) -> Result<Arc<Opened>> {
    devices
        .open_flash(spec, None, access, &mut Created::default())
        .await
}
