//! `hotplate drain`, with no server running.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::{Offline, Onlooker};
use crate::advice::all_succeeded;
use crate::config::{DeviceSpec, Settings};
use crate::created::Created;
use crate::devices::{Devices, is_out_of_reach};
use crate::records::{Id, Record, Testimony};
use crate::state::{State, StateDir};
use crate::storage::{Storage, consult_origin, tell_origin};
use crate::trust;
use crate::witness::Heard;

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
        crate::mirror::fence(&**machine, &offline.cache.take_over).await?;
        let is_wanted = |r: &Record| self.wants(&r.volume);
        state.learn_from_images(&is_wanted).await?;
        let given = offline.cache.flash.as_ref().map(ToString::to_string);
        let known = state.get();
        let configured = known
            .changes
            .rebased(&offline.volumes)
            .apply(&offline.volumes);
        let is_configured = |r: &Record| {
            (offline.volumes.iter().chain(&configured)).any(|v| v["origin"] == r.origin)
        };
        let is_meant = |r: &Record| {
            let mirror = known
                .pairs
                .find(r.cache())
                .and_then(|pair| pair.mirror.as_ref());
            let is_named = Some(&r.origin) == self.origin.as_ref()
                || (r.flash == given || mirror == given.as_ref())
                || (offline.flash_flag.is_none() && is_configured(r));
            self.wants(&r.volume) && (given.is_none() || is_named)
        };
        // By identity, since a drained origin's record no longer names the flash.
        let meant = known.origins.iter().filter(|r| is_meant(r));
        let mut origins: Vec<String> = meant.map(|r| r.origin_identity.clone()).collect();
        let (mut results, mut emptied) = (Vec::new(), Vec::new());
        for flash in offline.flashes(&known)? {
            let name = flash.to_string();
            let needs_it = |r: &Record| {
                is_meant(r) && r.custody.may_be_dirty && r.flash.as_ref() == Some(&name)
            };
            match self
                .drain_flash(offline, devices, &state, &flash, onlooker)
                .await
            {
                Ok(drained) => emptied.extend(drained),
                Err(error)
                    if offline.flash_is_given
                        || is_out_of_reach(&error)
                        || known.origins.iter().any(needs_it) =>
                {
                    results.push(Err(error))
                }
                // It holds clean copies at most, which the records will call stale.
                Err(_) => {}
            }
        }
        all_succeeded(results)?;
        origins.extend(emptied.iter().cloned());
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
        let is_drained = |r: &Record| origins.contains(&r.origin_identity) || is_meant(r);
        let known = state.get();
        for record in known
            .origins
            .iter()
            .filter(|r| is_drained(r) && known.has_witness(r))
        {
            let (statement, is_away) = consult_origin(devices, &state, record).await?;
            ensure!(
                !is_away
                    || emptied.contains(&record.origin_identity)
                    || record.custody.may_be_dirty,
                "nothing is dirty here, but only origin {} can show whether another server has \
                 had it since; bring it back, and drain again",
                statement.origin
            );
        }
        let known = state.get();
        let drained: Vec<&Record> = known.origins.iter().filter(|r| is_drained(r)).collect();
        let check = |record: &&Record| Ok(trust::check_whole(record, None, &known.evidence(&[]))?);
        all_succeeded(drained.iter().map(check).collect())?;
        for record in drained.iter().filter(|record| record.cache().is_some()) {
            state.update(|state| state.release(&record.key())).await?;
            tell_origin(devices, &state, record).await;
        }
        if offline.flash_flag.is_none() {
            self.check_unrecorded(&configured, devices, &known).await?;
        }
        created.keep();
        machine.say("Drained. The origin is complete, and can be used without the cache.");
        Ok(())
    }

    /// A configured origin that this state folder has never heard of may be on another's cache.
    async fn check_unrecorded(
        &self,
        configured: &[Settings],
        devices: &Devices,
        state: &State,
    ) -> Result<()> {
        for volume in configured {
            let (name, origin) = (&volume["name"], &volume["origin"]);
            if !self.wants(name) || state.origins.has_served(origin) {
                continue;
            }
            let Some(Testimony {
                origin_identity,
                custody,
                ..
            }) = Heard::peek_at_stranger(devices, origin)
                .await
                .statement
                .testimony
            else {
                continue;
            };
            let record = Record {
                volume: name.clone(),
                volume_id: Id(0),
                sector_size: 512,
                origin: origin.clone(),
                origin_identity,
                flash: None,
                custody,
            };
            trust::check_whole(&record, None, &state.evidence(&[]))?;
        }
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
        let Some(storage) = offline.open_storage(devices, state, spec).await? else {
            return Ok(Vec::new());
        };
        let drained = self.drain_storage(offline, &storage, onlooker).await;
        let stopped = storage.stop(&[]).await;
        drained.and_then(|found| stopped.map(|()| found))
    }

    async fn drain_storage(
        &self,
        offline: &Offline,
        storage: &Storage,
        onlooker: &dyn Onlooker,
    ) -> Result<Vec<String>> {
        let mut volumes = storage.absent();
        // Version 1 forgot a drained volume before it recorded that.
        let is_gone = |r: &&Record| {
            let is_stored = volumes
                .iter()
                .any(|v| v.id == r.volume_id || v.stored.origin_identity == r.origin_identity);
            r.cache() == storage.cache_id() && r.custody.is_of_version_1() && !is_stored
        };
        let release_gone = |state: &mut State| {
            let gone: Vec<_> = state
                .origins
                .iter()
                .filter(is_gone)
                .map(Record::key)
                .collect();
            gone.iter().for_each(|key| state.release(key));
        };
        storage.state.update(release_gone).await?;

        volumes.retain(|volume| self.wants(&volume.stored.name));
        ensure!(
            self.origin.is_none() || volumes.len() <= 1,
            "the flash has several volumes; name the one whose origin --origin is"
        );
        let drain_each = async {
            let mut results = Vec::new();
            for volume in &volumes {
                let name = &volume.stored.name;
                let configured = offline.volumes.iter().find(|v| v["name"] == *name);
                let origin = self.origin.as_ref().or(configured.map(|v| &v["origin"]));
                let origin = origin.map(|origin| origin.parse()).transpose()?;
                let accept_origin = offline.accept_origin.contains(name);
                let removed = storage
                    .remove_absent(volume, origin.as_ref(), accept_origin)
                    .await;
                results.push(removed.with_context(|| format!("cannot drain volume {name}")));
            }
            all_succeeded(results)
        };
        tokio::select! {
            biased;
            never = onlooker.watch_drain(&storage.cache, self.volume.as_deref()) => match never {},
            drained = drain_each => drained?,
        }
        Ok(volumes
            .into_iter()
            .map(|v| v.stored.origin_identity)
            .collect())
    }

    fn wants(&self, volume: &str) -> bool {
        self.volume.as_ref().is_none_or(|wanted| wanted == volume)
    }
}
