//! `hotplate drain`.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::Cache;

use super::Common;
use super::offline::{FlashArgs, Offline, open_flash};
use super::progress::{follow, with_progress};
use crate::admin::Client;
use crate::advice::all_succeeded;
use crate::config::{Consent, DeviceSpec, VolumeConfig, value_of, volume_name};
use crate::created::Created;
use crate::devices::{Devices, Use, is_out_of_reach};
use crate::output::say;
use crate::state::{Record, StateDir};
use crate::storage::Storage;

/// Write dirty data to the origin
///
/// A running server drains and goes on serving. With none running, this works on the flash
/// directly, and takes the volumes out of the cache: their origins are then free for any use.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate drain
  hotplate drain db
  hotplate drain --flash /dev/nvme0n1 --origin /dev/sdb")]
pub struct Drain {
    /// [default: every volume]
    #[arg(value_parser = volume_name)]
    volume: Option<String>,
    #[command(flatten)]
    flash: FlashArgs,
    /// Where the volume's origin is now [default: where it last was]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<VolumeConfig>("origin"))]
    origin: Option<String>,
    #[command(flatten)]
    consent: Consent,
}

impl Drain {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let mut offline = self.flash.resolve(&common)?;
        offline.cache.accept_damage = self.consent.accept_damage;
        offline.cache.take_over = self.consent.take_over.clone();
        match Client::find(&offline.state_dir).await? {
            Some(client) => self.through_server(&client).await,
            None => self.offline(&offline, &devices).await,
        }
    }

    async fn through_server(&self, client: &Client) -> Result<()> {
        let Consent {
            accept_origin,
            accept_damage,
            take_over,
        } = &self.consent;
        ensure!(
            self.origin.is_none()
                && accept_origin.is_empty()
                && !accept_damage
                && !take_over.is_wanted,
            "--origin, --accept-origin, --accept-damage and --take-over need the server stopped; \
             stop it, and drain again"
        );
        let status = client.status().await?;
        let serving = status.server.flash.as_deref().unwrap_or("none");
        ensure!(
            self.flash
                .flash
                .as_ref()
                .is_none_or(|flash| flash == serving),
            "the server in this state folder has the flash {serving}; stop it to drain another"
        );
        let path = match &self.volume {
            Some(name) => format!("/v1/volumes/{name}/drain"),
            None => "/v1/drain".to_owned(),
        };
        with_progress(client, self.volume.as_deref(), client.post(&path)).await?;
        say(
            "Drained. The server goes on serving; to use an origin without it, remove the \
             volume, or stop the server and drain again.",
        );
        Ok(())
    }

    async fn offline(&self, offline: &Offline, devices: &Devices) -> Result<()> {
        let mut created = Created::default();
        let state = offline.lock_state(&mut created)?;
        offline.cache.take_over.fence()?;
        crate::ceph::refresh_records(&state, |r| self.wants(&r.volume)).await?;
        let given = offline.cache.flash.as_ref().map(ToString::to_string);
        let is_configured = |r: &Record| offline.volumes.iter().any(|v| v["origin"] == r.origin);
        let is_meant = |r: &Record| {
            let is_named = Some(&r.origin) == self.origin.as_ref()
                || r.flash_device() == given.as_deref()
                || (self.flash.flash.is_none() && is_configured(r));
            self.wants(&r.volume) && (given.is_none() || is_named)
        };
        let ledger = &state.get().origins;
        // By identity, since a drained origin's record no longer names the flash.
        let meant = ledger.records().filter(|r| is_meant(r));
        let mut origins: Vec<String> = meant.map(|r| r.origin_identity.clone()).collect();
        let mut results = Vec::new();
        for flash in offline.flashes(ledger)? {
            let name = flash.to_string();
            let needs_it =
                |r: &Record| is_meant(r) && r.may_be_dirty && r.flash_device() == Some(&name);
            match self.drain_flash(offline, devices, &state, &flash).await {
                Ok(drained) => origins.extend(drained),
                Err(error)
                    if offline.flash_is_given
                        || is_out_of_reach(&error)
                        || ledger.records().any(needs_it) =>
                {
                    results.push(Err(error))
                }
                // It holds clean copies at most, which the ledger will call stale.
                Err(_) => {}
            }
        }
        all_succeeded(results)?;
        match &self.volume {
            _ if !origins.is_empty() => {}
            Some(name) => {
                bail!("there is no volume {name}; `hotplate check` lists those on the flash")
            }
            None if given.is_some() => {
                say("The flash has no volumes, so there is nothing to drain.");
                return Ok(());
            }
            None => bail!(
                "no server is running, and the state folder {} knows of no cache; give the right \
                 --state-dir, or --flash",
                offline.state_dir.display()
            ),
        }
        let ledger = &state.get().origins;
        let is_drained = |r: &Record| is_meant(r) || origins.contains(&r.origin_identity);
        (ledger.records().filter(|r| is_drained(r))).try_for_each(|r| r.check_whole(None))?;
        state
            .update(|state| state.origins.release(is_drained))
            .await?;
        created.keep();
        say("Drained. The origin is complete, and can be used without the cache.");
        Ok(())
    }

    /// Returns the identities of the origins that were drained.
    async fn drain_flash(
        &self,
        offline: &Offline,
        devices: &Devices,
        state: &Arc<StateDir>,
        spec: &DeviceSpec,
    ) -> Result<Vec<String>> {
        let flash = open_flash(devices, spec, Use::WriteIfPossible).await?;
        if Cache::identify(flash.device.clone()).await?.is_none() {
            return Ok(Vec::new());
        }
        let storage = offline.open_storage(devices, state, flash).await?;
        let drained = self.drain_storage(offline, devices, &storage).await;
        let stopped = storage.stop(&[]).await;
        drained.and_then(|found| stopped.map(|()| found))
    }

    async fn drain_storage(
        &self,
        offline: &Offline,
        devices: &Devices,
        storage: &Storage,
    ) -> Result<Vec<String>> {
        let mut volumes = storage.absent();
        // What the ledger expects here and the flash does not have has been drained before.
        let is_gone = |r: &Record| {
            let mut stored = volumes.iter().map(|volume| &volume.origin_identity);
            r.cache_id() == storage.cache_id() && !stored.any(|id| *id == r.origin_identity)
        };
        storage
            .state
            .update(|state| state.origins.release(is_gone))
            .await?;

        volumes.retain(|volume| self.wants(&volume.name));
        ensure!(
            self.origin.is_none() || volumes.len() <= 1,
            "the flash has several volumes; name the one whose origin --origin is"
        );
        let drain_each = async {
            let mut results = Vec::new();
            for volume in &volumes {
                let configured = offline.volumes.iter().find(|v| v["name"] == volume.name);
                let origin = self.origin.as_ref().or(configured.map(|v| &v["origin"]));
                let origin = origin.map(|origin| origin.parse()).transpose()?;
                let accept_origin = self.consent.accept_origin.contains(&volume.name);
                let removed = storage
                    .remove_absent(devices, volume, origin.as_ref(), accept_origin)
                    .await;
                results
                    .push(removed.with_context(|| format!("cannot drain volume {}", volume.name)));
            }
            all_succeeded(results)
        };
        let status = async || Some(storage.cache.status());
        follow(status, self.volume.as_deref(), drain_each).await?;
        Ok(volumes.into_iter().map(|v| v.origin_identity).collect())
    }

    fn wants(&self, volume: &str) -> bool {
        self.volume.as_ref().is_none_or(|wanted| wanted == volume)
    }
}
