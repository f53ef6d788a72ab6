//! `hotplate format`.

use anyhow::{Result, anyhow, bail, ensure};
use hotplate_cache::{Cache, FlashLabel, Role};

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
        let label = Cache::label(flash.device.clone()).await.ok().flatten();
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
            match is_flag("flash_mirror") || is_follower(&mirror, label).await {
                true => examine(&mirror, self.force).await?,
                false => examine(&mirror, false).await.map_err(|_| spare(spec))?,
            };
            // First: a flash without its mirror is harmless, a mirror without its flash is not.
            copies.insert(0, mirror);
        }
        for copy in &copies {
            Cache::format(devices.runtime(), &cache_options(&config, Some(copy))).await?;
            let size = bytes(copy.device.info().size);
            say(format_args!("Formatted {}: {size} of flash.", copy.spec));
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
                say(format_args!(
                    "Volume {name} still needs {last}. If that was this device, run `hotplate abandon \
                     {name}`."
                ));
            } else if releasing.is_none() {
                say(format_args!(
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
