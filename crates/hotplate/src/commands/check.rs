//! `hotplate check`.

use anyhow::{Result, ensure};
use hotplate_cache::Cache;
use hotplate_device::Footprint;
use serde_json::json;

use super::Common;
use super::offline::{FlashArgs, open_flash};
use crate::config::{Config, DeviceSpec, VolumeConfig};
use crate::devices::{Devices, Use};
use crate::output::{bytes, counted, say, say_json, table};
use crate::state::{Id, State};

/// Check a configuration file or a flash, and change nothing
///
/// With --config, checks the file, the secrets and certificates that it names, and how it fits
/// with the changes made by `hotplate volume`; a server may be running. Otherwise reads the flash
/// of a stopped server, and lists the volumes on it.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate check --config hotplate.toml
  hotplate check --flash /dev/nvme0n1")]
pub struct Check {
    #[command(flatten)]
    flash: FlashArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        match (&common.config, &self.flash.flash) {
            (Some(_), None) => self.configuration(&common),
            _ => self.flashes(&common, &devices).await,
        }
    }

    fn configuration(&self, common: &Common) -> Result<()> {
        let config = common.source().load()?;
        config.server.tls()?;
        let state = State::read(&config.state_dir)?;
        let changes = state.changes.rebased(&config.tables.volumes);
        let volumes = config.volumes(&changes)?;
        let mut warnings = check_paths(&config, &volumes)?;
        warnings.extend(changes.contradictions());
        warnings.extend(config.unused_targets(&volumes));
        if self.json {
            let volumes: Vec<_> = volumes.iter().map(|volume| &volume.given).collect();
            say_json(&json!({
                "server": config.tables.server,
                "cache": config.tables.cache,
                "targets": config.tables.targets,
                "volumes": volumes,
                "warnings": warnings,
            }));
            return Ok(());
        }
        warnings
            .iter()
            .for_each(|warning| say(format_args!("warning: {warning}")));
        say(format_args!(
            "The configuration is valid: {}.",
            counted(volumes.len(), "volume")
        ));
        Ok(())
    }

    async fn flashes(&self, common: &Common, devices: &Devices) -> Result<()> {
        let offline = self.flash.resolve(common)?;
        let ledger = State::read(&offline.state_dir)?.origins;
        let flashes = offline.flashes(&ledger)?;
        ensure!(
            !flashes.is_empty(),
            "the state folder {} knows of no flash; say what to check with --flash or --config",
            offline.state_dir.display()
        );
        let mut reports = Vec::new();
        for spec in flashes {
            let flash = open_flash(devices, &spec, Use::Read).await?;
            let summary = Cache::inspect(flash.device.clone()).await?;
            reports.push(json!({
                "flash": spec.to_string(),
                "cache_id": summary.as_ref().map(|summary| Id(summary.cache_id)),
                "block_size": summary.as_ref().map(|summary| summary.block_size),
                "volumes": summary.as_ref().map_or(&[][..], |summary| &summary.volumes),
            }));
            match summary {
                _ if self.json => {}
                None => say(format_args!("{spec} is blank.")),
                Some(summary) => {
                    let (id, block) = (Id(summary.cache_id), bytes(summary.block_size.into()));
                    say(format_args!(
                        "{spec} holds cache {id}, with blocks of {block}."
                    ));
                    let mut rows = vec![["VOLUME", "CACHED", "DIRTY", "ORIGIN"].map(String::from)];
                    rows.extend(summary.volumes.into_iter().map(|v| {
                        [
                            v.name,
                            bytes(v.cached_bytes),
                            bytes(v.dirty_bytes),
                            v.origin,
                        ]
                    }));
                    say(table(&rows));
                }
            }
        }
        if self.json {
            say_json(&json!({ "caches": reports }));
        }
        Ok(())
    }
}

/// Looks at the devices without opening them. One that is missing may yet appear, or the file
/// may be meant for another machine, so that is only a warning.
fn check_paths(config: &Config, volumes: &[VolumeConfig]) -> Result<Vec<String>> {
    let flash = config
        .cache
        .flash
        .iter()
        .map(|spec| (spec, config.cache.flash_size));
    let origins = volumes
        .iter()
        .map(|volume| (&volume.origin, volume.origin_size));
    let (mut warnings, mut seen) = (Vec::new(), Vec::<(&DeviceSpec, Footprint)>::new());
    for (spec, create_size) in flash.chain(origins) {
        let DeviceSpec::Path(path) = spec else {
            continue;
        };
        match Footprint::of(path) {
            Ok(footprint) => {
                for (other, theirs) in &seen {
                    let is_apart = !footprint.overlaps(theirs);
                    ensure!(
                        is_apart,
                        "{spec} and {other} are the same device, or overlap"
                    );
                }
                seen.push((spec, footprint));
            }
            Err(_) if create_size.is_some() => {}
            Err(error) => warnings.push(format!("{spec} cannot be served now: {error}")),
        }
    }
    Ok(warnings)
}
