//! The commands that work on flash while no server does, and what they share.

mod abandon;
mod check;
mod drain;
mod format;

use crate::devices::Flash;
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use futures::future::LocalBoxFuture;
use hotplate_cache::Cache;
use hotplate_flash::{FlashLabel, Progress, Role};

pub use abandon::Abandon;
pub use check::Check;
pub use drain::Drain;
pub use format::Format;

use crate::config::{CacheConfig, DeviceSpec, Section, Settings, Source};
use crate::created::Created;
use crate::devices::{Devices, Use};
use crate::machine::{Machine, Outcome};
use crate::records::{Pair, Record};
use crate::state::{State, StateDir};
use crate::status::Status;
use crate::storage::{Purpose, Storage, consult_origin};
use crate::trust::Statement;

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
        let (mut tables, state_dir) = source.read_on(machine).await?;
        // The file's mirror belongs to the file's flash, not to one that is given instead.
        let of_file = Source {
            cache: Settings::new(),
            ..source.clone()
        };
        let (of_file, _) = of_file.read_on(machine).await?;
        let [own, given] = [&of_file, &tables].map(|tables| tables.cache.get("flash").cloned());
        let footprint = |name: &Option<String>| {
            machine.footprint(&name.as_ref()?.lines().next()?.parse().ok()?)
        };
        let is_same = footprint(&own)
            .zip(footprint(&given))
            .is_some_and(|(a, b)| a == b);
        match own {
            // The records have the file's name for it.
            Some(own) if is_same => drop(tables.cache.insert("flash".into(), own)),
            own if own == given || source.cache.contains_key("flash_mirror") => {}
            _ => drop(tables.cache.remove("flash_mirror")),
        }
        let mirror_is_given = tables.cache.contains_key("flash_mirror");
        Ok(Self {
            state_dir,
            flash_flag: source
                .cache
                .get("flash")
                .and_then(|names| names.lines().next().map(str::to_owned)),
            flash_is_given: tables.cache.contains_key("flash"),
            mirror_is_given,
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
    fn flashes(&self, state: &State) -> Result<Vec<DeviceSpec>> {
        if self.flash_is_given {
            return Ok(Vec::from_iter(self.cache.flash.clone()));
        }
        let names: BTreeSet<&str> = state
            .origins
            .iter()
            .filter_map(|r| r.flash.as_deref())
            .collect();
        names.into_iter().map(str::parse).collect()
    }

    /// The mirror that was given, or else the one that this flash was last paired with. The flash
    /// has no `label` if it is blank or dead.
    fn mirror_of(
        &self,
        flash: &DeviceSpec,
        label: Option<&FlashLabel>,
        state: &State,
    ) -> Result<Option<DeviceSpec>> {
        let label = label.filter(|label| label.is_used);
        if self.mirror_is_given || (self.cache.take_over.is_wanted && label.is_some()) {
            return Ok(self.cache.flash_mirror.clone());
        }
        let name = Some(flash.to_string());
        let pair = match label {
            Some(label) => state
                .pairs
                .find(label.mark.cache)
                .filter(|pair| match label.role {
                    Role::Alone | Role::Primary => {
                        !label.is_stand_in && state.evidence(&[]).was_mirrored(label)
                    }
                    Role::Mirror | Role::Incomplete => pair.mirror_leads && pair.flash == name,
                }),
            None => state
                .pairs
                .iter()
                .find(|pair: &&Pair| pair.flash == name && pair.current_mirror().is_some()),
        };
        let mirror = pair
            .and_then(|pair| pair.mirror.as_ref())
            .filter(|mirror| Some(*mirror) != name.as_ref());
        mirror.map(|mirror| mirror.parse()).transpose()
    }

    /// With the other devices of its cache.
    async fn open_flash(&self, devices: &Devices, spec: &DeviceSpec, access: Use) -> Result<Flash> {
        let specs = match self.cache.flash.as_ref() == Some(spec) {
            true => self.cache.flashes(),
            false => vec![spec.clone()],
        };
        devices
            .open_cache(&specs, None, access, &mut Created::default())
            .await
    }

    async fn lock_state(&self, devices: &Devices, created: &mut Created) -> Result<Arc<StateDir>> {
        let locking = StateDir::lock(devices.machine(), &self.state_dir, created);
        locking.await.map(Arc::new)
    }

    /// Opens the cache with all its volumes absent. `None` if neither the flash nor a mirror has one.
    async fn open_storage(
        &self,
        devices: &Devices,
        state: &Arc<StateDir>,
        spec: &DeviceSpec,
    ) -> Result<Option<Storage>> {
        let flash = self.open_flash(devices, spec, Use::WriteIfPossible).await;
        let label = match &flash {
            Ok(flash) => Cache::label(&flash.devices()).await.ok(),
            Err(_) => None,
        };
        let mirror = self.mirror_of(spec, label.as_ref().and_then(Option::as_ref), &state.get())?;
        // Opening would format it.
        if matches!(label, Some(None))
            && !has_needed_cache(devices, mirror.as_ref(), &state.get()).await?
        {
            return Ok(None);
        }
        let config = CacheConfig {
            flash: Some(spec.clone()),
            flash_mirror: mirror,
            ..self.cache.clone()
        };
        let opened = Storage::open(
            devices,
            state.clone(),
            &config,
            Some(flash),
            (&[], Purpose::Emptying),
        );
        Ok(Some(opened.await?.0))
    }
}

async fn has_needed_cache(
    devices: &Devices,
    mirror: Option<&DeviceSpec>,
    state: &State,
) -> Result<bool> {
    let Some(mirror) = mirror else {
        return Ok(false);
    };
    let copy = crate::storage::probe(devices, &mirror.to_string()).await?;
    Ok(copy
        .label
        .is_some_and(|label| state.evidence(&[]).is_needed_copy(&label)))
}

/// Brings the records that `which` picks up to date from their origins' witnesses.
async fn consult_origins(
    devices: &Devices,
    state: &StateDir,
    which: &(dyn Fn(&Record) -> bool + Sync),
) -> Result<Vec<Statement>> {
    let (known, mut statements) = (state.get(), Vec::new());
    for record in known.origins.iter().filter(|record| which(record)) {
        if known.has_witness(record) {
            statements.push(consult_origin(devices, state, record).await?.0);
        }
    }
    Ok(statements)
}
