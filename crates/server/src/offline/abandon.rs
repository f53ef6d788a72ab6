//! `hotplate abandon`.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, StoredVolume};

use super::{Offline, Running, open_flash};
use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Devices, Use, is_out_of_reach};
use crate::machine::Machine;
use crate::output::{bytes, ranges};
use crate::state::{Id, Record};
use crate::status::AwaitedCache;

const NOTHING: &str = "there is nothing to abandon: no such volume is waiting for a cache, or has \
                       dirty data while it is not served; see `hotplate status` or `hotplate check`";

#[derive(Clone, Debug, Default)]
pub struct Abandon {
    /// Or else every volume concerned.
    pub volume: Option<String>,
    /// Only the volume of this origin.
    pub origin: Option<String>,
    /// `--flash`, as it was given.
    pub flash: Option<String>,
    /// Does not ask.
    pub yes: bool,
}

impl Abandon {
    pub async fn run(
        &self,
        offline: &Offline,
        devices: &Devices,
        server: Option<&dyn Running>,
    ) -> Result<()> {
        let machine = &**devices.machine();
        match server {
            Some(server) => self.through_server(server, machine).await?,
            None => self.offline(offline, devices).await?,
        }
        machine.say("Abandoned. Check the file system on the origin before relying on it.");
        Ok(())
    }

    async fn through_server(&self, server: &dyn Running, machine: &dyn Machine) -> Result<()> {
        ensure!(
            self.origin.is_none(),
            "with a server running, name the volume instead of --origin"
        );
        let status = server.status().await?;
        let mut awaited = status.server.awaited_caches;
        awaited.retain(|cache| self.wants_cache(cache));
        let mut stored = self.dirty_among(status.cache.absent_volumes);
        stored.retain(|_| self.flash.is_none() || self.flash == status.server.flash);
        let names: BTreeSet<&String> = if awaited.is_empty() {
            let flash = status.server.flash.as_deref().unwrap_or_default();
            ensure!(
                stored.is_empty() || self.flash.is_some(),
                can_be_drained(flash)
            );
            self.confirm(machine, stored.iter().map(known_loss)).await?;
            stored.iter().map(|volume| &volume.name).collect()
        } else {
            self.confirm(machine, awaited.iter().map(unknown_loss))
                .await?;
            awaited.iter().map(|cache| &cache.volume).collect()
        };
        for name in names {
            server.abandon(name, self.flash.as_deref()).await?;
        }
        Ok(())
    }

    async fn offline(&self, offline: &Offline, devices: &Devices) -> Result<()> {
        let (machine, mut created) = (&**devices.machine(), Created::default());
        let state = offline.lock_state(devices, &mut created).await?;
        let is_wanted = |r: &Record| self.wants(&r.volume, &r.origin);
        machine.images().refresh_records(&state, &is_wanted).await?;
        let ledger = &state.get().origins;
        let mut present = Vec::new();
        let mut flashes = offline.flashes(ledger)?;
        for cache in ledger
            .records()
            .filter_map(|record| AwaitedCache::of(record, None))
        {
            let spec = cache.flash.parse()?;
            if self.wants_cache(&cache) && !flashes.contains(&spec) {
                flashes.push(spec);
            }
        }
        for flash in flashes {
            present.extend(identify(devices, &flash).await?.map(|id| (id, flash)));
        }
        let awaited = |record: &Record| {
            let is_present = present.iter().any(|(id, _)| record.cache_id() == Some(*id));
            AwaitedCache::of(record, None).filter(|cache| self.wants_cache(cache) && !is_present)
        };
        let caches: Vec<AwaitedCache> = ledger.records().filter_map(awaited).collect();
        if !caches.is_empty() {
            self.confirm(machine, caches.iter().map(unknown_loss))
                .await?;
            return state
                .update(|state| state.origins.release(|r| awaited(r).is_some()))
                .await;
        }

        let has_lost = |r: &Record| !r.lost.is_empty() && self.wants(&r.volume, &r.origin);
        if ledger.records().any(has_lost) {
            self.confirm(
                machine,
                ledger.records().filter(|r| has_lost(r)).map(lost_ranges),
            )
            .await?;
            return state
                .update(|state| state.origins.forget_losses(has_lost))
                .await;
        }

        let Some((_, spec)) = present.first() else {
            bail!(NOTHING);
        };
        ensure!(
            self.flash.is_some() && offline.cache.flash.as_ref() == Some(spec),
            can_be_drained(spec)
        );
        let flash = open_flash(devices, spec, Use::Write).await?;
        let summary = Cache::inspect(flash.device.clone()).await?;
        let stored = self.dirty_among(summary.map_or(Vec::new(), |summary| summary.volumes));
        self.confirm(machine, stored.iter().map(known_loss)).await?;
        let storage = offline.open_storage(devices, &state, flash).await?;
        for volume in &stored {
            storage.abandon(volume).await?;
        }
        storage.stop(&[]).await
    }

    fn wants(&self, volume: &str, origin: &str) -> bool {
        self.volume.as_ref().is_none_or(|wanted| wanted == volume)
            && self.origin.as_ref().is_none_or(|wanted| wanted == origin)
    }

    fn wants_cache(&self, cache: &AwaitedCache) -> bool {
        let flash = self.flash.as_ref().filter(|flash| *flash != "none");
        self.wants(&cache.volume, &cache.origin) && flash.is_none_or(|flash| *flash == cache.flash)
    }

    fn dirty_among(&self, mut volumes: Vec<StoredVolume>) -> Vec<StoredVolume> {
        volumes.retain(|v| v.dirty_bytes > 0 && self.wants(&v.name, &v.origin));
        volumes
    }

    async fn confirm(
        &self,
        machine: &dyn Machine,
        losses: impl Iterator<Item = String>,
    ) -> Result<()> {
        let losses: Vec<String> = losses.collect();
        ensure!(!losses.is_empty(), NOTHING);
        machine.say(&format!(
            "This will be lost for good:\n  {}",
            losses.join("\n  ")
        ));
        machine.say("What is left on the origin may be a mix of old and new data.");
        ensure!(
            self.yes || machine.confirm("Type yes to go on: ").await?,
            "nothing was abandoned; answer yes, or give --yes"
        );
        Ok(())
    }
}

/// The cache on the flash; `None` if that is gone, blank or broken.
async fn identify(devices: &Devices, spec: &DeviceSpec) -> Result<Option<Id>> {
    let identified = async {
        let flash = open_flash(devices, spec, Use::Read).await?;
        anyhow::Ok(Cache::identify(flash.device.clone()).await?.map(Id))
    };
    match identified.await {
        Err(error) if !is_out_of_reach(&error) => {
            devices.machine().say(&format!("{error:#}"));
            Ok(None)
        }
        identified => identified,
    }
}

fn can_be_drained(flash: impl std::fmt::Display) -> String {
    format!(
        "no cache is missing, so `hotplate drain` can save any dirty data; to destroy it instead, \
         add --flash {flash}"
    )
}

fn unknown_loss(cache: &AwaitedCache) -> String {
    let AwaitedCache {
        volume,
        origin,
        flash,
        ..
    } = cache;
    format!("volume {volume}: every write that is on flash {flash} and not yet on {origin}")
}

fn lost_ranges(record: &Record) -> String {
    let (name, origin, lost) = (&record.volume, &record.origin, ranges(&record.lost));
    format!("volume {name}: bytes {lost} will read as what {origin} holds, not as errors")
}

fn known_loss(volume: &StoredVolume) -> String {
    let (name, origin, dirty) = (&volume.name, &volume.origin, bytes(volume.dirty_bytes));
    format!("volume {name}: {dirty} of writes that are not yet on {origin}")
}
