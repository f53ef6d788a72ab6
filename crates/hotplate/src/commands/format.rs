//! `hotplate format`.

use anyhow::{Result, anyhow, bail, ensure};
use hotplate_cache::Cache;

use super::Common;
use crate::WrongUsage;
use crate::admin::Client;
use crate::config::{CacheConfig, DeviceSpec, Flags, Section, Source, Tables, hiding};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::output::{bytes, say};
use crate::state::{Id, Record, State, StateDir};
use crate::status::Status;
use crate::storage::cache_options;

/// Make a device an empty cache
///
/// Blank flash needs no formatting. Without --force, flash with dirty data or with anything that
/// is not hotplate's is refused. A mirror that is named beside it is emptied too.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate format --flash /dev/nvme0n1 --force
  hotplate format --flash cache.img --flash-size 10G --block-size 16K")]
#[command(mut_args = hiding(&["dram", "on_mirror_loss", "scrub_rate"]))]
pub struct Format {
    #[command(flatten)]
    cache: Flags<CacheConfig>,
    /// Destroy whatever the device holds
    #[arg(long)]
    force: bool,
}

impl Format {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let source = Source {
            cache: self.cache.0.clone(),
            ..common.source()
        };
        let (tables, state_dir) = source.read()?;
        let config = CacheConfig::parse(&tables.cache)?;
        let Some(spec) = &config.flash else {
            bail!(WrongUsage("say what to format, with --flash DEVICE".into()));
        };
        let server = Client::find(&state_dir).await?;
        let can_lock = server.is_none() && state_dir.is_dir();
        let locked = can_lock.then(|| StateDir::lock(&state_dir)).transpose()?;
        let state = State::read(&state_dir)?;

        let mut created = Created::default();
        let check_unused = async |copy: &Opened| {
            if let Some(server) = &server {
                refuse_served(copy, &server.status().await?, &state).await?;
            }
            refuse_known_origin(copy, &tables, &state)
        };
        let flash = devices
            .open_flash(spec, config.flash_size, Use::Write, &mut created)
            .await?;
        check_unused(&flash).await?;
        let (old_cache, was_clean) = examine(&flash, self.force).await?;

        let mut copies = vec![flash.clone()];
        // The file's mirror belongs to the file's flash, not to one that is given instead.
        let is_flag = |key| self.cache.0.contains_key(key);
        let is_meant = |_: &&DeviceSpec| is_flag("flash_mirror") || !is_flag("flash");
        if let Some(spec) = config.flash_mirror.as_ref().filter(is_meant) {
            let mirror = devices
                .open_mirror(spec, config.mirror_size(), &mut created)
                .await?;
            check_unused(&mirror).await?;
            let holds = Cache::identify(mirror.device.clone())
                .await
                .ok()
                .flatten()
                .map(Id);
            // Beside a replaced flash it is the only copy, which the file must not doom.
            let is_survivor = holds.is_some() && holds != old_cache && !is_flag("flash_mirror");
            examine(&mirror, self.force && !is_survivor).await.map_err(|error| match is_survivor {
                true => anyhow!(
                    "mirror {spec} may hold the only copy of dirty data; serve or drain it with \
                     `--flash {spec} --take-over`, or destroy it by naming it with --flash-mirror"
                ),
                false => error,
            })?;
            // First: a flash without its mirror is harmless, a mirror without its flash is not.
            copies.insert(0, mirror);
        }
        for copy in &copies {
            Cache::format(devices.runtime(), &cache_options(&config, Some(copy))).await?;
            let size = bytes(copy.device.info().size);
            say(format_args!("Formatted {}: {size} of flash.", copy.spec));
        }
        created.keep();
        // A stale copy has the cache's id too, and says nothing of what the current one holds.
        let was_on_it = |r: &Record| {
            let is_there = r
                .flash_device()
                .is_some_and(|device| flash.is_named(device));
            is_there && old_cache.is_some() && r.cache_id() == old_cache
        };
        if let (Some(locked), true) = (locked, was_clean) {
            return locked
                .update(|state| state.origins.release(was_on_it))
                .await;
        }
        for record in state
            .origins
            .records()
            .filter(|r| was_on_it(r) && r.may_be_dirty)
        {
            let name = &record.volume;
            say(format_args!(
                "Volume {name} may lack writes, and is refused until `hotplate abandon {name}`."
            ));
        }
        Ok(())
    }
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
