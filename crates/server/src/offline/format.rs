//! `hotplate format`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::Cache;
use hotplate_flash::{FlashLabel, Kinship};

use super::Running;
use crate::WrongUsage;
use crate::config::{CacheConfig, DeviceSpec, Section, Settings, Source, Tables};
use crate::created::Created;
use crate::devices::{Devices, Flash, Opened, Use};
use crate::machine::Machine;
use crate::output::bytes;
use crate::records::Record;
use crate::state::{State, StateDir};
use crate::status::Status;
use crate::storage::{cache_options, tell_origin};
use crate::trust::{self, Refusal, Step};

pub struct Format {
    pub state_dir: PathBuf,
    tables: Tables,
    config: CacheConfig,
    /// The keys of `[cache]` that were given as flags.
    flags: Settings,
    force: bool,
}

impl Format {
    /// With `force`, whatever the device holds is destroyed.
    pub async fn resolve(source: &Source, machine: &dyn Machine, force: bool) -> Result<Self> {
        let (tables, state_dir) = source.read_on(machine).await?;
        let config = CacheConfig::parse(&tables.cache)?;
        if config.flash.is_none() {
            bail!(WrongUsage("say what to format, with --flash DEVICE".into()));
        }
        let flags = source.cache.clone();
        Ok(Self {
            state_dir,
            tables,
            config,
            flags,
            force,
        })
    }

    pub async fn run(&self, devices: &Devices, server: Option<&dyn Running>) -> Result<()> {
        let (machine, config) = (devices.machine(), &self.config);
        let (folder, mut created) = (machine.folder(&self.state_dir), Created::default());
        let mut locked = None;
        if server.is_none() && folder.exists() {
            locked = Some(Arc::new(
                StateDir::lock(machine, &self.state_dir, &mut created).await?,
            ));
        }
        let state = State::read(&*folder).await?;

        let check_unused = async |copy: &Opened| {
            if let Some(server) = &server {
                refuse_served(copy, &server.status().await?, &state).await?;
            }
            refuse_known_origin(copy, &self.tables, &state)
        };
        let flash = devices
            .open_cache(
                &config.flashes(),
                config.flash_size,
                Use::Write,
                &mut created,
            )
            .await?;
        // Its other devices were opened to see what it holds, and stay as they are.
        let mut copies = flash.all().to_vec();
        copies.retain(|opened| config.flashes().contains(&opened.spec));
        for copy in &copies {
            check_unused(copy).await?;
        }
        let label = Cache::label(&flash.devices()).await.ok().flatten();
        let was_clean = examine(&flash, &state, self.force).await?;
        // The file's mirror belongs to the file's flash, not to one that is given instead.
        let is_flag = |key| self.flags.contains_key(key);
        let is_meant = |_: &&DeviceSpec| is_flag("flash_mirror") || !is_flag("flash");
        if let Some(spec) = config.flash_mirror.as_ref().filter(is_meant) {
            let mirror = devices
                .open_mirror(spec, config.mirror_size(), &mut created)
                .await?;
            check_unused(&mirror).await?;
            match is_flag("flash_mirror") || is_follower(&mirror, label.as_ref()).await {
                true => examine(&mirror.clone().into(), &state, self.force).await?,
                false => examine(&mirror.clone().into(), &state, false)
                    .await
                    .map_err(|_| spare(spec))?,
            };
            // First: a flash without its mirror is harmless, a mirror without its flash is not.
            copies.insert(0, mirror);
        }
        for copy in &copies {
            Cache::format(
                devices.runtime(),
                &cache_options(devices, config, vec![copy.device.clone()]),
            )
            .await?;
            let size = bytes(copy.device.info().size);
            machine.say(&format!("Formatted {}: {size} of flash.", copy.spec));
        }
        created.keep();
        let Some(label) = label else {
            return Ok(());
        };
        let evidence = state.evidence(&[]);
        // A stale copy has the cache's id too, and says nothing of what the current one holds.
        let was_complete = was_clean && label.role.leads() && evidence.accusation(&label).is_none();
        for record in state
            .origins
            .iter()
            .filter(|r| r.cache() == label.mark.cache)
        {
            let was_on_it = record
                .flash
                .as_deref()
                .is_some_and(|name| flash.all().iter().any(|opened| opened.is_named(name)));
            match locked.as_ref().filter(|_| was_complete && was_on_it) {
                Some(locked) => {
                    locked.update(|state| state.release(&record.key())).await?;
                    tell_origin(devices, locked, record).await;
                }
                None if record.custody.may_be_dirty => {
                    machine.say(&still_needs(record, &state, &copies))
                }
                None => {}
            }
        }
        Ok(())
    }
}

fn still_needs(record: &Record, state: &State, formatted: &[Arc<Opened>]) -> String {
    let (name, pair) = (&record.volume, state.pairs.find(record.cache()));
    let copies = record
        .flash
        .as_deref()
        .into_iter()
        .chain(pair.and_then(|pair| pair.current_mirror()));
    let left: Vec<&str> = copies
        .filter(|copy| !formatted.iter().any(|f| f.is_named(copy)))
        .collect();
    match left.is_empty() {
        true => format!(
            "Volume {name} may lack writes, and is refused until `hotplate abandon {name}`."
        ),
        false => format!("Volume {name} still needs {}.", left.join(" or ")),
    }
}

/// Whether the mirror has nothing that the flash lacks. After the flash was replaced, or the
/// mirror taken over, it is the only copy.
async fn is_follower(mirror: &Opened, flash: Option<&FlashLabel>) -> bool {
    let label = Cache::label(std::slice::from_ref(&mirror.device))
        .await
        .ok()
        .flatten();
    label.zip(flash).is_some_and(|(mirror, flash)| {
        mirror.kinship(flash.mark) == Kinship::Follower && !mirror.role.leads()
    })
}

fn spare(mirror: &DeviceSpec) -> Refusal {
    let (problem, device) = (
        format!("mirror {mirror} may hold the only copy of dirty data"),
        mirror.to_string(),
    );
    Refusal::new(
        problem,
        [
            Step::UseCopy {
                device: device.clone(),
            },
            Step::Format { device },
        ],
    )
}

/// Whether the device is known to hold nothing of use. Without `force`, it must be.
async fn examine(flash: &Flash, state: &State, force: bool) -> Result<bool> {
    let check = async {
        let Some(label) = Cache::label(&flash.devices()).await? else {
            return Ok(());
        };
        let summary = Cache::inspect(&flash.devices()).await?;
        let volumes = summary.map_or(Vec::new(), |summary| summary.volumes);
        Ok(trust::check_formatting(
            &flash.spec.to_string(),
            &label,
            &volumes,
            &state.evidence(&[]),
        )?)
    };
    match check.await {
        Ok(()) => Ok(true),
        Err(_) if force => Ok(false),
        Err(error) => Err(error),
    }
}

/// A device behind a network has no lock that would tell, and may go by several names.
async fn refuse_served(flash: &Opened, status: &Status, state: &State) -> Result<()> {
    let (server, spec) = (&status.server, &flash.spec);
    let label = Cache::label(std::slice::from_ref(&flash.device))
        .await
        .ok()
        .flatten();
    // The flash that a mirror has replaced, or any other stale copy, is no longer the server's.
    let label = label.filter(|label| state.evidence(&[]).accusation(label).is_none());
    let cache_id = label.and_then(|label| label.mark.cache).filter(|_| {
        !status.cache.flash_failed || status.cache.mirror.as_ref().is_some_and(|m| m.leads)
    });
    let has_its_cache = cache_id.is_some() && cache_id == server.cache_id;
    let is_flash =
        has_its_cache || (server.flash == Some(spec.to_string()) && !status.cache.flash_failed);
    let record = flash.record_among(&state.origins);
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
    let cached = flash
        .record_among(&state.origins)
        .filter(|record| record.cache().is_some());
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
