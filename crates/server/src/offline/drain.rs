//! `hotplate drain`, with no server running.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::Cache;

use super::{Offline, Onlooker, open_flash};
use crate::advice::all_succeeded;
use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Devices, Use, is_out_of_reach};
use crate::state::{Record, StateDir};
use crate::storage::Storage;

#[derive(Clone, Debug, Default)]
pub struct Drain {
    /// Or else every volume.
    pub volume: Option<String>,
    /// Where the volume's origin is now, if not where it last was.
    pub origin: Option<String>,
}

impl Drain {
    pub async fn run(
        &self,
        offline: &Offline,
        devices: &Devices,
        onlooker: &dyn Onlooker,
    ) -> Result<()> {
        let (machine, mut created) = (devices.machine(), Created::default());
        let state = offline.lock_state(devices, &mut created).await?;
        offline.cache.take_over.fence(&**machine).await?;
        let is_wanted = |r: &Record| self.wants(&r.volume);
        machine.images().refresh_records(&state, &is_wanted).await?;
        let given = offline.cache.flash.as_ref().map(ToString::to_string);
        let is_configured = |r: &Record| offline.volumes.iter().any(|v| v["origin"] == r.origin);
        let is_meant = |r: &Record| {
            let is_named = Some(&r.origin) == self.origin.as_ref()
                || r.flash_device() == given.as_deref()
                || (offline.flash_flag.is_none() && is_configured(r));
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
            match self
                .drain_flash(offline, devices, &state, &flash, onlooker)
                .await
            {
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
                machine.say("The flash has no volumes, so there is nothing to drain.");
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
        machine.say("Drained. The origin is complete, and can be used without the cache.");
        Ok(())
    }

    /// Returns the identities of the origins that were drained.
    async fn drain_flash(
        &self,
        offline: &Offline,
        devices: &Devices,
        state: &Arc<StateDir>,
        spec: &DeviceSpec,
        onlooker: &dyn Onlooker,
    ) -> Result<Vec<String>> {
        let flash = open_flash(devices, spec, Use::WriteIfPossible).await?;
        if Cache::identify(flash.device.clone()).await?.is_none() {
            return Ok(Vec::new());
        }
        let storage = offline.open_storage(devices, state, flash).await?;
        let drained = self
            .drain_storage(offline, devices, &storage, onlooker)
            .await;
        let stopped = storage.stop(&[]).await;
        drained.and_then(|found| stopped.map(|()| found))
    }

    async fn drain_storage(
        &self,
        offline: &Offline,
        devices: &Devices,
        storage: &Storage,
        onlooker: &dyn Onlooker,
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
                let accept_origin = offline.accept_origin.contains(&volume.name);
                let removed = storage
                    .remove_absent(devices, volume, origin.as_ref(), accept_origin)
                    .await;
                results
                    .push(removed.with_context(|| format!("cannot drain volume {}", volume.name)));
            }
            all_succeeded(results)
        };
        tokio::select! {
            biased;
            never = onlooker.watch_drain(&storage.cache, self.volume.as_deref()) => match never {},
            drained = drain_each => drained?,
        }
        Ok(volumes.into_iter().map(|v| v.origin_identity).collect())
    }

    fn wants(&self, volume: &str) -> bool {
        self.volume.as_ref().is_none_or(|wanted| wanted == volume)
    }
}
