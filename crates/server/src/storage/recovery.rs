//! Opening the engine.

use anyhow::Result;
use hotplate_cache::{Cache, CacheOptions, Error, StoredVolume, Volume};

use super::{LossKeeper, Wanted};
use crate::config::CacheConfig;
use crate::devices::{Devices, Opened};
use crate::state::Id;

pub fn cache_options(
    devices: &Devices,
    config: &CacheConfig,
    flash: Option<&Opened>,
) -> CacheOptions {
    let mut options = CacheOptions {
        block_size: config.block_size,
        accept_damage: config.accept_damage,
        rescue: config.rescue,
        scrub_bytes_per_second: config.scrub_rate.0,
        ..CacheOptions::new(flash.map(|flash| flash.device.clone()), config.dram.0)
    };
    devices.machine().fit(&mut options);
    options
}

/// Opens the engine, once the ledger agrees and without the copies that it calls stale.
pub(super) async fn recover(
    devices: &Devices,
    options: CacheOptions,
    losses: &LossKeeper,
    flash: Option<&Opened>,
    wanted: &[Wanted],
) -> Result<(Cache, Vec<Volume>)> {
    let ledger = &losses.state.get().origins;
    let mut cache_id = None;
    if let Some(flash) = flash {
        cache_id = Cache::identify(flash.device.clone()).await?.map(Id);
    }
    for wanted in wanted {
        wanted.check(ledger, flash, cache_id, &[])?;
    }
    let specs = |stored: &[StoredVolume]| {
        let spec = |wanted| losses.spec_for(wanted, flash, cache_id, stored);
        wanted.iter().map(spec).collect::<Vec<_>>()
    };
    let open = |specs| Cache::open(devices.runtime(), options.clone(), specs);
    let (Some(flash), Some(id)) = (flash, cache_id) else {
        return Ok(open(specs(&[])).await?);
    };
    // The usual restart, which should not pay for reading the flash twice.
    let is_unchanged = |wanted: &Wanted| {
        let record = ledger.find(&wanted.origin.identity);
        record
            .is_some_and(|record| record.cache_id() == cache_id && record.failed_cache != cache_id)
    };
    if wanted.iter().all(is_unchanged) {
        match open(specs(&[])).await {
            Err(Error::WrongOrigin { .. }) => {}
            opened => return Ok(opened?),
        }
    }

    let (stored, opened) = match Cache::inspect(flash.device.clone()).await {
        Err(Error::DamagedFlash { .. }) if options.accept_damage => {
            let (cache, _) = open(Vec::new()).await?;
            (cache.status().absent_volumes, Some(cache))
        }
        inspected => (inspected?.map_or(Vec::new(), |found| found.volumes), None),
    };
    let mut outdated = Vec::new();
    for wanted in wanted {
        outdated.extend(wanted.check(ledger, Some(flash), cache_id, &stored)?);
    }
    // The engine takes flash with none of the wanted volumes for another server's.
    let is_wanted = |s: &StoredVolume| wanted.iter().any(|w| w.config.name == s.name);
    let is_plain = outdated.is_empty() && (stored.iter().any(is_wanted) || !ledger.knows(id));
    let cache = match opened {
        Some(cache) => cache,
        None if is_plain => return Ok(open(specs(&stored)).await?),
        None => open(Vec::new()).await?.0,
    };
    for name in outdated {
        cache.abandon(&name).await?;
    }
    let mut volumes = Vec::new();
    for spec in specs(&stored) {
        volumes.push(cache.attach(spec).await?);
    }
    Ok((cache, volumes))
}
