//! `hotplate abandon`.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::Cache;
use hotplate_flash::{KnownVolume, Role, StoredVolume};

use super::{Offline, Running, consult_origins};
use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Devices, Use};
use crate::machine::Machine;
use crate::output::{bytes, ranges};
use crate::records::{Custody, Record};
use crate::state::{State, StateDir};
use crate::status::AwaitedCache;
use crate::storage::{copies_of, probe, tell_origin};
use crate::trust::{self, Copy};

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
            Some(server) => {
                let state = State::read(&*machine.folder(&offline.state_dir)).await?;
                self.through_server(server, machine, &state).await?
            }
            None => self.offline(offline, devices).await?,
        }
        machine.say("Abandoned. Check the file system on the origin before relying on it.");
        Ok(())
    }

    async fn through_server(
        &self,
        server: &dyn Running,
        machine: &dyn Machine,
        state: &State,
    ) -> Result<()> {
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
            self.confirm(
                machine,
                awaited.iter().map(|cache| unknown_loss(cache, state)),
            )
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
        crate::mirror::fence(machine, &offline.cache.take_over).await?;
        state.learn_from_images(&is_wanted).await?;
        let statements = consult_origins(devices, &state, &is_wanted).await?;
        let known = state.get();
        let evidence = known.evidence(&statements);
        let mut given = Vec::new();
        for flash in offline.flashes(&known)? {
            given.push(probe(devices, &flash.to_string()).await?);
        }
        // The advice to discard such data must not give up what another cache holds instead.
        if self
            .has_outdated_data(offline, devices, &known, &given)
            .await?
        {
            return self.on_flash(offline, devices, &state, &given).await;
        }
        // What a flash that is at hand holds is only given up if that flash is named.
        let holds = |copy: &Copy, record: &Record| {
            copy.label.as_ref().is_some_and(|label| {
                let is_stored = label.volumes.iter().any(|entry| {
                    entry.id == record.volume_id
                        || entry.stored.origin_identity == record.origin_identity
                });
                let is_flash =
                    label.role != Role::Incomplete && (label.role.leads() || self.flash.is_some());
                label.mark.cache == record.cache()
                    && is_stored
                    && is_flash
                    && evidence.accusation(label).is_none()
            })
        };
        let awaited = |record: &Record| {
            let is_at_hand = given.iter().any(|copy| holds(copy, record));
            AwaitedCache::of(record, None).filter(|cache| self.wants_cache(cache) && !is_at_hand)
        };
        let mut records: Vec<&Record> = known
            .origins
            .iter()
            .filter(|r| awaited(r).is_some())
            .collect();
        let mut losses: Vec<String> = records
            .iter()
            .filter_map(|r| Some(unknown_loss(&awaited(r)?, &known)))
            .collect();
        let is_release = !records.is_empty();
        if !is_release {
            records.extend(
                known
                    .origins
                    .iter()
                    .filter(|r| !r.custody.losses.is_empty() && is_wanted(r)),
            );
            losses.extend(records.iter().map(|record| lost_ranges(record)));
        }
        if records.is_empty() {
            return self.on_flash(offline, devices, &state, &given).await;
        }
        for record in &records {
            let mut given_up = Record::clone(record);
            match is_release {
                true => given_up.custody.losses.clear(),
                false => given_up.custody.may_be_dirty = false,
            }
            trust::check_abandoning(
                &given_up,
                &copies_of(devices, &known, record).await?,
                &evidence,
            )?;
        }
        self.confirm(machine, losses.into_iter()).await?;
        for record in records {
            let give_up = |state: &mut State| match state.origins.get_mut(&record.key()) {
                Some(record) if !is_release => record.custody.give_up_losses(),
                _ => state.release(&record.key()),
            };
            state.update(give_up).await?;
            tell_origin(devices, &state, record).await;
        }
        Ok(())
    }

    /// Whether the flash that is named has dirty data for an origin that has gone on without it.
    async fn has_outdated_data(
        &self,
        offline: &Offline,
        devices: &Devices,
        state: &State,
        given: &[Copy],
    ) -> Result<bool> {
        let label = given.first().and_then(|copy| copy.label.as_ref());
        let (Some(label), Some(spec), Some(_)) = (label, &offline.cache.flash, &self.flash) else {
            return Ok(false);
        };
        let is_outdated = |entry: &&KnownVolume| {
            let custody = state.origins.of_entry(entry).map(|record| &record.custody);
            let has_left = |c: &Custody| {
                c.cache() != label.mark.cache && c.losses.failure_of(label.mark.cache).is_none()
            };
            self.wants(&entry.stored.name, &entry.stored.origin) && custody.is_some_and(has_left)
        };
        let outdated = Vec::from_iter(label.volumes.iter().filter(is_outdated));
        if outdated.is_empty() {
            return Ok(false);
        }
        let dirty = self.dirty_on(offline, devices, spec).await?;
        Ok((dirty.iter()).any(|volume| {
            outdated
                .iter()
                .any(|entry| entry.stored.name == volume.name)
        }))
    }

    async fn dirty_on(
        &self,
        offline: &Offline,
        devices: &Devices,
        spec: &DeviceSpec,
    ) -> Result<Vec<StoredVolume>> {
        let flash = offline.open_flash(devices, spec, Use::Read).await?;
        let summary = Cache::inspect(&flash.devices()).await?;
        Ok(self.dirty_among(summary.map_or(Vec::new(), |summary| summary.volumes)))
    }

    /// Destroys the dirty data on a flash that is at hand.
    async fn on_flash(
        &self,
        offline: &Offline,
        devices: &Devices,
        state: &Arc<StateDir>,
        given: &[Copy],
    ) -> Result<()> {
        let Some(Copy { name, .. }) = given.iter().find(|copy| copy.label.is_some()) else {
            bail!(NOTHING);
        };
        let spec = offline
            .cache
            .flash
            .as_ref()
            .filter(|_| self.flash.is_some());
        let Some(spec) = spec.filter(|spec| spec.to_string() == *name) else {
            bail!(can_be_drained(name));
        };
        let mut stored = self.dirty_on(offline, devices, spec).await?;
        // Its last commits may be on its mirror alone, which only opening the pair shows.
        let is_paired = given
            .iter()
            .any(|copy| copy.label.as_ref().is_some_and(|l| l.role == Role::Primary));
        if stored.is_empty()
            && is_paired
            && let Some(storage) = offline.open_storage(devices, state, spec).await?
        {
            stored = self.dirty_among(
                storage
                    .absent()
                    .into_iter()
                    .map(|entry| entry.stored)
                    .collect(),
            );
            storage.stop(&[]).await?;
        }
        self.confirm(&**devices.machine(), stored.iter().map(known_loss))
            .await?;
        let Some(storage) = offline.open_storage(devices, state, spec).await? else {
            bail!(NOTHING);
        };
        let abandoning = async {
            for entry in storage.absent() {
                if stored.iter().any(|volume| volume.name == entry.stored.name) {
                    storage.abandon(&entry).await?;
                }
            }
            anyhow::Ok(())
        };
        let abandoned = abandoning.await;
        abandoned.and(storage.stop(&[]).await)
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
            "This will be given up:\n  {}",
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

fn can_be_drained(flash: impl std::fmt::Display) -> String {
    format!(
        "no cache is missing, so `hotplate drain` can give the origin any dirty data; to destroy it instead, \
         add --flash {flash}"
    )
}

fn unknown_loss(cache: &AwaitedCache, state: &State) -> String {
    let AwaitedCache {
        volume,
        origin,
        flash,
        ..
    } = cache;
    let mirror = state
        .pairs
        .find(Some(cache.cache_id))
        .and_then(|pair| pair.current_mirror());
    let on_mirror = mirror.map_or(String::new(), |mirror| {
        format!("; mirror {mirror} had them all too, so answer no if that can be brought back")
    });
    format!(
        "volume {volume}: every write that is on flash {flash} and not yet on {origin}{on_mirror}"
    )
}

fn lost_ranges(record: &Record) -> String {
    let (name, origin, lost) = (
        &record.volume,
        &record.origin,
        ranges(&Vec::from_iter(record.custody.losses.ranges())),
    );
    format!("volume {name}: bytes {lost} will read as what {origin} holds, not as errors")
}

fn known_loss(volume: &StoredVolume) -> String {
    let (name, origin, dirty) = (&volume.name, &volume.origin, bytes(volume.dirty_bytes));
    format!("volume {name}: {dirty} of writes that are not yet on {origin}")
}
