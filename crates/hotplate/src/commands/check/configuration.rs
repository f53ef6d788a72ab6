//! Checking a configuration, without opening a device.

use anyhow::{Result, ensure};
use hotplate_device::Footprint;
use hotplate_server::config::json::encode;
use hotplate_server::config::{
    CacheConfig, Config, DeviceSpec, ServerConfig, Source, TargetConfig, VolumeConfig,
};
use hotplate_server::machine::Machine;
use hotplate_server::output::{counted, say, say_json};
use hotplate_server::state::State;
use serde_json::json;

pub async fn check(source: &Source, machine: &dyn Machine, as_json: bool) -> Result<()> {
    let config = source.load()?;
    config.server.tls()?;
    let state = State::read(&*machine.folder(&config.state_dir)).await?;
    let changes = state.changes.rebased(&config.tables.volumes);
    let volumes = config.volumes(&changes)?;
    let mut warnings = check_paths(&config, &volumes)?;
    warnings.extend(changes.contradictions());
    warnings.extend(config.unused_targets(&volumes));
    if as_json {
        let volume = |volume: &VolumeConfig| encode::<VolumeConfig>(&volume.given);
        let tables = &config.tables;
        say_json(&json!({
            "server": encode::<ServerConfig>(&tables.server),
            "cache": encode::<CacheConfig>(&tables.cache),
            "targets": Vec::from_iter(tables.targets.iter().map(encode::<TargetConfig>)),
            "volumes": Vec::from_iter(volumes.iter().map(volume)),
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

/// Looks at the devices without opening them. One that is missing may yet appear, or the file
/// may be meant for another machine, so that is only a warning.
fn check_paths(config: &Config, volumes: &[VolumeConfig]) -> Result<Vec<String>> {
    let cache = &config.cache;
    let flash = (cache.flash.iter().chain(&cache.more_flash)).map(|spec| (spec, cache.flash_size));
    let mirror = (cache.flash_mirror.iter()).map(|spec| (spec, cache.mirror_size()));
    let origins = volumes
        .iter()
        .map(|volume| (&volume.origin, volume.origin_size));
    let (mut warnings, mut seen) = (Vec::new(), Vec::<(&DeviceSpec, Footprint)>::new());
    for (spec, create_size) in flash.chain(mirror).chain(origins) {
        let DeviceSpec::Path(path) = spec else {
            continue;
        };
        match Footprint::of(path) {
            Ok(footprint) => {
                for (other, theirs) in &seen {
                    let is_apart = !footprint.overlaps(theirs);
                    ensure!(
                        is_apart,
                        "{spec} and {other} are the same device, or overlap; each needs its own"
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
