//! `hotplate format`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail, ensure};
use hotplate_cache::{Cache, FlashLabel, Role};

use super::Running;
use crate::WrongUsage;
use crate::config::{CacheConfig, DeviceSpec, Section, Settings, Source, Tables};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::machine::Machine;
use crate::output::bytes;
use crate::state::{Id, Record, State, StateDir};
use crate::status::Status;
use crate::storage::cache_options;

pub struct Format {
    pub state_dir: PathBuf,
    tables: Tables,
    config: CacheConfig,
    flash: DeviceSpec,
    /// The keys of `[cache]` that were given as flags.
    flags: Settings,
    force: bool,
}

impl Format {
    /// With `force`, whatever the device holds is destroyed.
    pub async fn resolve(source: &Source, machine: &dyn Machine, force: bool) -> Result<Self> {
        let (tables, state_dir) = source.read_on(machine).await?;
        let config = CacheConfig::parse(&tables.cache)?;
        let Some(flash) = config.flash.clone() else {
            bail!(WrongUsage("say what to format, with --flash DEVICE".into()));
        };
        let flags = source.cache.clone();
        Ok(Self {
            state_dir,
            tables,
            config,
            flash,
            flags,
            force,
        })
    }

    pub async fn run(&self, devices: &Devices, server: Option<&dyn Running>) -> Result<()> {
        let (machine, config, spec) = (devices.machine(), &self.config, &self.flash);
        let (folder, mut created) = (machine.folder(&self.state_dir), Created::default());
        let mut locked = None;
        if server.is_none() && folder.exists() {
            locked = Some(StateDir::lock(machine, &self.state_dir, &mut created).await?);
        }
        let state = State::read(&*folder).await?;

        let check_unused = async |copy: &Opened| {
            if let Some(server) = &server {
                refuse_served(copy, &server.status().await?, &state).await?;
            }
            refuse_known_origin(copy, &self.tables, &state)
        };
        let flash = devices
            .open_flash(spec, config.flash_size, Use::Write, &mut created)
            .await?;
        check_unused(&flash).await?;
        let label = Cache::label(flash.device.clone()).await.ok().flatten();
        let (old_cache, was_clean) = examine(&flash, self.force).await?;

        let mut copies = vec![flash.clone()];
        // The file's mirror belongs to the file's flash, not to one that is given instead.
        let is_flag = |key| self.flags.contains_key(key);
        let is_meant = |_: &&DeviceSpec| is_flag("flash_mirror") || !is_flag("flash");
        if let Some(spec) = config.flash_mirror.as_ref().filter(is_meant) {
            let mirror = devices
                .open_mirror(spec, config.mirror_size(), &mut created)
                .await?;
            check_unused(&mirror).await?;
            match is_flag("flash_mirror") || is_follower(&mirror, label).await {
                true => examine(&mirror, self.force).await?,
                false => examine(&mirror, false).await.map_err(|_| spare(spec))?,
            };
            // First: a flash without its mirror is harmless, a mirror without its flash is not.
            copies.insert(0, mirror);
        }
        for copy in &copies {
            Cache::format(
                devices.runtime(),
                &cache_options(devices, config, Some(copy)),
            )
            .await?;
            let size = bytes(copy.device.info().size);
            machine.say(&format!("Formatted {}: {size} of flash.", copy.spec));
        }
        created.keep();
        let had_its_cache = |r: &Record| old_cache.is_some() && r.cache_id() == old_cache;
        // A stale copy has the cache's id too, and says nothing of what the current one holds.
        let was_on_it = |r: &Record| {
            had_its_cache(r) && r.flash_device().is_some_and(|name| flash.is_named(name))
        };
        let releasing = locked.filter(|_| was_clean);
        for record in state
            .origins
            .records()
            .filter(|r| had_its_cache(r) && r.may_be_dirty)
        {
            let (name, last) = (&record.volume, record.flash_device().unwrap_or_default());
            if !was_on_it(record) {
                machine.say(&format!(
                    "Volume {name} still needs {last}. If that was this device, run `hotplate abandon \
                     {name}`."
                ));
            } else if releasing.is_none() {
                machine.say(&format!(
                    "Volume {name} may lack writes, and is refused until `hotplate abandon {name}`."
                ));
            }
        }
        if let Some(locked) = releasing {
            locked
                .update(|state| state.origins.release(was_on_it))
                .await?;
        }
        Ok(())
    }
}

/// Whether the mirror has nothing that the flash lacks. After the flash was replaced, or the
/// mirror taken over, it is the only copy.
async fn is_follower(mirror: &Opened, flash: Option<FlashLabel>) -> bool {
    let label = Cache::label(mirror.device.clone()).await.ok().flatten();
    label.zip(flash).is_some_and(|(mirror, flash)| {
        mirror.cache_id == flash.cache_id
            && mirror.epoch <= flash.epoch
            && matches!(mirror.role, Role::Mirror | Role::Incomplete)
    })
}

fn spare(mirror: &DeviceSpec) -> anyhow::Error {
    anyhow!(
        "mirror {mirror} may hold the only copy of dirty data; serve or drain it with `--flash \
         {mirror} --take-over`, or destroy it by naming it with --flash-mirror, and --force"
    )
}

/// The cache that is about to go, and whether it is known to have no dirty data.
async fn examine(flash: &Opened, force: bool) -> Result<(Option<Id>, bool)> {
    let summary = match Cache::inspect(flash.device.clone()).await {
        Ok(Some(summary)) => summary,
        Ok(None) => return Ok((None, true)),
        Err(_) if force => return Ok((None, false)),
        Err(error) => bail!(error),
    };
    let dirty = summary.volumes.iter().find(|volume| volume.dirty_bytes > 0);
    if let (Some(volume), false) = (dirty, force) {
        let (spec, name, dirty) = (&flash.spec, &volume.name, bytes(volume.dirty_bytes));
        bail!(
            "flash {spec} holds {dirty} of dirty data of volume {name}; run `hotplate drain \
             --flash {spec}` first, or destroy the data with --force"
        );
    }
    Ok((Some(Id(summary.cache_id)), dirty.is_none()))
}

/// A device behind a network has no lock that would tell, and may go by several names.
async fn refuse_served(flash: &Opened, status: &Status, state: &State) -> Result<()> {
    let (server, spec) = (&status.server, &flash.spec);
    let cache_id = Cache::identify(flash.device.clone())
        .await
        .ok()
        .flatten()
        .map(Id);
    let has_its_cache = cache_id.is_some() && cache_id == server.cache_id;
    let is_flash = has_its_cache || server.flash == Some(spec.to_string());
    let record = state.origins.find(&flash.identity);
    let is_origin = record.is_some_and(|r| server.volumes.iter().any(|v| v.id == r.volume_id));
    ensure!(
        !is_flash && !is_origin,
        "{spec} is in use by another hotplate, the running server; stop that first"
    );
    Ok(())
}

/// Not even `--force` is meant for a device that is known to be an origin.
fn refuse_known_origin(flash: &Opened, tables: &Tables, state: &State) -> Result<()> {
    let configured = tables
        .volumes
        .iter()
        .find(|volume| flash.is_named(&volume["origin"]));
    let cached = state
        .origins
        .find(&flash.identity)
        .filter(|record| record.flash.is_some());
    match configured
        .map(|v| &v["name"])
        .or(cached.map(|record| &record.volume))
    {
        None => Ok(()),
        Some(name) => bail!(
            "{} is the origin of volume {name}, not a flash; if it is to be destroyed, drain \
             that volume and take it out of the configuration first",
            flash.spec
        ),
    }
}
