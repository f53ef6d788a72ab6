//! `hotplate abandon`.

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, StoredVolume};
use hyper::Method;
use serde_json::json;

use super::Common;
use super::offline::{FlashArgs, Offline, open_flash};
use crate::admin::Client;
use crate::config::{DeviceSpec, VolumeConfig, value_of, volume_name};
use crate::created::Created;
use crate::devices::{Devices, Use, is_out_of_reach};
use crate::output::{bytes, ranges, say};
use crate::state::{Id, Record};
use crate::status::AwaitedCache;

const NOTHING: &str = "there is nothing to abandon: no such volume is waiting for a cache, or has \
                       dirty data while it is not served; see `hotplate status` or `hotplate check`";

/// Give up dirty data that cannot be drained, so that its origin can be served again
///
/// That is the first of these that there is: data on a cache that is absent, blank or replaced;
/// ranges that were lost when a flash failed; dirty data on the flash given with --flash. It says
/// what will be lost, and asks first.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate abandon disk0
  hotplate abandon db --flash /dev/nvme0n1 --yes")]
pub struct Abandon {
    /// [default: every volume concerned]
    #[arg(value_parser = volume_name)]
    volume: Option<String>,
    #[command(flatten)]
    flash: FlashArgs,
    /// Only the volume of this origin
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<VolumeConfig>("origin"))]
    origin: Option<String>,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

impl Abandon {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let offline = self.flash.resolve(&common)?;
        match Client::find(&offline.state_dir).await? {
            Some(client) => self.through_server(&client).await?,
            None => self.offline(&offline, &devices).await?,
        }
        say("Abandoned. Check the file system on the origin before relying on it.");
        Ok(())
    }

    async fn through_server(&self, client: &Client) -> Result<()> {
        ensure!(
            self.origin.is_none(),
            "with a server running, name the volume instead of --origin"
        );
        let status = client.status().await?;
        let mut awaited = status.server.awaited_caches;
        awaited.retain(|cache| self.wants_cache(cache));
        let mut stored = self.dirty_among(status.cache.absent_volumes);
        stored.retain(|_| self.flash.flash.is_none() || self.flash.flash == status.server.flash);
        let names: BTreeSet<&String> = if awaited.is_empty() {
            let flash = status.server.flash.as_deref().unwrap_or_default();
            ensure!(
                stored.is_empty() || self.flash.flash.is_some(),
                can_be_drained(flash)
            );
            self.confirm(stored.iter().map(known_loss))?;
            stored.iter().map(|volume| &volume.name).collect()
        } else {
            self.confirm(awaited.iter().map(unknown_loss))?;
            awaited.iter().map(|cache| &cache.volume).collect()
        };
        for name in names {
            let (path, body) = (
                format!("/v1/volumes/{name}/abandon"),
                json!({ "flash": self.flash.flash }),
            );
            client.call(Method::POST, &path, Some(body)).await?;
        }
        Ok(())
    }

    async fn offline(&self, offline: &Offline, devices: &Devices) -> Result<()> {
        let mut created = Created::default();
        let state = offline.lock_state(&mut created)?;
        crate::ceph::refresh_records(&state, |r| self.wants(&r.volume, &r.origin)).await?;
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
            self.confirm(caches.iter().map(unknown_loss))?;
            return state
                .update(|state| state.origins.release(|r| awaited(r).is_some()))
                .await;
        }

        let has_lost = |r: &Record| !r.lost.is_empty() && self.wants(&r.volume, &r.origin);
        if ledger.records().any(has_lost) {
            self.confirm(ledger.records().filter(|r| has_lost(r)).map(lost_ranges))?;
            return state
                .update(|state| state.origins.forget_losses(has_lost))
                .await;
        }

        let Some((_, spec)) = present.first() else {
            bail!(NOTHING);
        };
        ensure!(
            self.flash.flash.is_some() && offline.cache.flash.as_ref() == Some(spec),
            can_be_drained(spec)
        );
        let flash = open_flash(devices, spec, Use::Write).await?;
        let summary = Cache::inspect(flash.device.clone()).await?;
        let stored = self.dirty_among(summary.map_or(Vec::new(), |summary| summary.volumes));
        self.confirm(stored.iter().map(known_loss))?;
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
        let flash = self.flash.flash.as_ref().filter(|flash| *flash != "none");
        self.wants(&cache.volume, &cache.origin) && flash.is_none_or(|flash| *flash == cache.flash)
    }

    fn dirty_among(&self, mut volumes: Vec<StoredVolume>) -> Vec<StoredVolume> {
        volumes.retain(|v| v.dirty_bytes > 0 && self.wants(&v.name, &v.origin));
        volumes
    }

    fn confirm(&self, losses: impl Iterator<Item = String>) -> Result<()> {
        let losses: Vec<String> = losses.collect();
        ensure!(!losses.is_empty(), NOTHING);
        say(format_args!(
            "This will be lost for good:\n  {}",
            losses.join("\n  ")
        ));
        say("What is left on the origin may be a mix of old and new data.");
        if self.yes {
            return Ok(());
        }
        let mut stdout = io::stdout();
        let _ = write!(stdout, "Type yes to go on: ").and_then(|()| stdout.flush());
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !["yes", "y"].contains(&answer.trim().to_lowercase().as_str()) {
            say("");
            bail!("nothing was abandoned; answer yes, or give --yes");
        }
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
            say(format_args!("{error:#}"));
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
