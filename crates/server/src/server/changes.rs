//! What an administrator can do to one volume of a running server.
//!
//! Each change is one atomic write of the state, so a crash leaves it either done or not done.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::Mode;
use hotplate_export::WriteCache;
use hotplate_flash::KnownVolume;
use hotplate_policy::Size;

use super::{Declined, Failure, ServedVolume, Server};
use crate::advice::all_succeeded;
use crate::config::{Settings, VolumeConfig};
use crate::records::Record;
use crate::state::State;
use crate::storage::tell_origin;
use crate::trust;

impl Server {
    pub async fn add(&self, given: Settings) -> Result<()> {
        let mut config = VolumeConfig::new(given)?;
        let name = config.name.clone();
        let _turn = self.turn(&name).await?;
        let _arranging = self.arranging.lock().await;
        if self.served(&name).is_ok() {
            bail!(Declined::Exists(name.clone()));
        }
        self.check_among_others(&config)?;
        // The file is made once. If it is missing after a restart, a blank one is no substitute.
        config.given.remove("origin_size");
        let remember = self.remember(&name, Some(config.given.clone()));
        self.attach(config, remember).await?;
        self.publish()
    }

    /// Sets the keys; `None` returns one to its default.
    pub async fn set(&self, name: &str, keys: BTreeMap<String, Option<String>>) -> Result<()> {
        let _turn = self.turn(name).await?;
        let served = self.served(name)?;
        let sets_write_cache = keys.contains_key("write_cache");
        let mut given = served.config.given.clone();
        for (key, value) in keys {
            ensure!(
                key != "origin_size",
                "use `hotplate volume resize` to change the size"
            );
            match value {
                Some(value) => given.insert(key, value),
                None => given.remove(&key),
            };
        }
        let config = VolumeConfig::new(given.clone())?;
        served.check_change(&config)?;
        self.check_among_others(&config)?;
        let volume = &served.attached.volume;
        if volume.settings().mode == Mode::WriteBack && config.settings.mode != Mode::WriteBack {
            // Most of the wait, which should not hold up changes to other volumes.
            self.storage.drain(&served.attached).await?;
        }

        let _arranging = self.arranging.lock().await;
        self.check_among_others(&config)?;
        let remember = self.remember(name, Some(given));
        let (before, settings) = (volume.settings(), config.settings.clone());
        if let Err(error) = self
            .storage
            .configure(&served.attached, settings, remember)
            .await
        {
            let _ = self
                .storage
                .configure(&served.attached, before, |_| ())
                .await;
            return Err(error);
        }
        self.replace(&served, config);
        self.publish()?;
        // The administrator overrules an initiator that has turned it off.
        if sets_write_cache {
            volume.limit_write_cache(WriteCache::On).await?;
        }
        Ok(())
    }

    /// Grows the volume to its origin's size, after extending an origin file to `size`.
    pub async fn resize(&self, name: &str, size: Option<Size>) -> Result<u64> {
        let _turn = self.turn(name).await?;
        let ServedVolume { attached, .. } = self.served(name)?;
        let origin = attached.origin;
        if let Some(size) = size {
            let served_size = Size(attached.volume.info().size);
            ensure!(
                size >= served_size,
                "volume {name} has {served_size}, and cannot shrink; give a larger size"
            );
            self.devices.machine().extend(origin, size).await?;
        }
        Ok(attached.volume.grow().await?)
    }

    /// Drains the volume, whether it is served or absent, and stops serving it for good.
    pub async fn remove(&self, name: &str) -> Result<()> {
        let _turn = self.turn(name).await?;
        if let Ok(served) = self.served(name) {
            let remember = self.remember(name, None);
            let removed = self.storage.remove(&served.attached, remember).await;
            // Also when only recording it has failed.
            if !self.storage.is_attached(name) {
                self.catalog.lock().served.remove(name);
            }
            return removed.and(self.publish());
        }
        self.storage.detach_if_stranded(name).await?;
        let has_failed = self.catalog.lock().failed.contains_key(name);
        match self.absent(name) {
            Ok(stored) => self.storage.remove_absent(&stored, None, false).await?,
            Err(_) if has_failed => {}
            Err(unknown) => bail!(unknown),
        }
        self.storage.state.update(self.remember(name, None)).await?;
        self.catalog.lock().failed.remove(name);
        self.publish()
    }

    /// An absent volume is also taken out of the cache.
    pub async fn drain(&self, name: &str) -> Result<()> {
        if let Ok(served) = self.served(name) {
            return self.storage.drain(&served.attached).await;
        }
        let _turn = self.turn(name).await?;
        if self.served(name).is_err() {
            self.storage.detach_if_stranded(name).await?;
        }
        let stored = self.absent(name);
        if let Ok(stored) = &stored {
            self.storage.remove_absent(stored, None, false).await?;
        }
        all_succeeded(self.check_origins(|record| record.volume == name))?;
        Ok(stored.map(drop)?)
    }

    /// Fails for what no drain can give an origin: what another cache holds, or a failed one held.
    fn check_origins(&self, which: impl Fn(&Record) -> bool) -> Vec<Result<()>> {
        let (state, present) = (self.storage.state.get(), self.storage.cache_id());
        let records = state.origins.iter().filter(|record| which(record));
        let check = |record| Ok(trust::check_whole(record, present, &state.evidence(&[]))?);
        records.map(check).collect()
    }

    /// Drains every volume that has dirty data, also when some fail.
    pub async fn drain_all(&self) -> Result<()> {
        let absent = self.storage.absent().into_iter();
        let mut names: Vec<String> = absent
            .filter(|entry| entry.stored.dirty_bytes > 0)
            .map(|entry| entry.stored.name)
            .collect();
        names.extend(self.catalog.lock().served.keys().cloned());
        let drains = names.iter().map(|name| async move {
            let drained = self.drain(name).await;
            drained.with_context(|| format!("cannot drain volume {name}"))
        });
        let mut results = futures::future::join_all(drains).await;
        // A served volume has said what it lost, but its name may have been another origin's.
        let origins = self.attached();
        let is_served = |r: &Record| {
            origins
                .iter()
                .any(|a| a.origin.identity == r.origin_identity)
        };
        results.extend(self.check_origins(|record| !is_served(record)));
        all_succeeded(results)
    }

    /// Gives up what an absent cache may hold of the volume, or else what this one holds.
    /// With `flash`, only what is on that one.
    pub async fn abandon(&self, name: &str, flash: Option<&str>) -> Result<()> {
        let _turn = self.turn(name).await?;
        let present = self.storage.cache_id();
        let is_meant = |device: &str| flash.is_none_or(|flash| flash == device);
        let awaits = |r: &&Record| {
            let is_on_it = flash.is_none() || r.flash.as_deref() == flash;
            r.volume == name && r.custody.awaited(present).is_some() && is_on_it
        };
        let state = self.storage.state.get();
        let awaiting: Vec<&Record> = state.origins.iter().filter(awaits).collect();
        for record in &awaiting {
            let copies = self.storage.copies_of(record).await?;
            trust::check_abandoning(record, &copies, &state.evidence(&[]))?;
        }
        for record in &awaiting {
            self.storage
                .state
                .update(|state| state.release(&record.key()))
                .await?;
            tell_origin(&self.devices, &self.storage.state, record).await;
        }
        if !awaiting.is_empty() {
            return Ok(());
        }
        ensure!(
            self.served(name).is_err(),
            "volume {name} is being served; stop the server, or take it out of the configuration"
        );
        let is_ours = self
            .storage
            .flash_name()
            .is_some_and(|ours| is_meant(&ours));
        ensure!(
            is_ours,
            "volume {name} has nothing on that flash; `hotplate status` shows which it waits for"
        );
        let absent = self.absent(name)?;
        ensure!(
            flash.is_some(),
            "volume {name} can be drained; to destroy its dirty data instead, name the flash"
        );
        self.storage.abandon(&absent).await
    }

    pub async fn lost_ranges(&self, name: &str) -> Result<Vec<Range<u64>>> {
        Ok(self.served(name)?.attached.volume.lost_ranges().await)
    }

    pub async fn clear_reservations(&self, name: &str) -> Result<()> {
        Ok(self.served(name)?.export.reservations().clear().await?)
    }

    /// Every setting of the volume that was given, in the file, by a flag or by a change.
    pub fn settings(&self, name: &str) -> Result<Settings> {
        Ok(self.served(name)?.config.given.clone())
    }

    pub fn all_settings(&self) -> Vec<Settings> {
        let served = &self.catalog.lock().served;
        served.values().map(|s| s.config.given.clone()).collect()
    }

    pub(super) fn replace(&self, served: &ServedVolume, config: VolumeConfig) {
        let (name, config) = (config.name.clone(), Arc::new(config));
        self.catalog.lock().served.insert(
            name,
            ServedVolume {
                config,
                ..served.clone()
            },
        );
    }

    pub(super) fn served(&self, name: &str) -> Result<ServedVolume, Declined> {
        let (catalog, name) = (self.catalog.lock(), name.to_owned());
        match (catalog.served.get(&name), catalog.failed.get(&name)) {
            (Some(served), _) => Ok(served.clone()),
            (None, Some(Failure { error, .. })) => Err(Declined::Failed {
                name,
                error: error.clone(),
            }),
            (None, None) => Err(Declined::Unknown(name)),
        }
    }

    fn absent(&self, name: &str) -> Result<KnownVolume, Declined> {
        let absent = self
            .storage
            .absent()
            .into_iter()
            .find(|v| v.stored.name == name);
        absent.ok_or_else(|| Declined::Unknown(name.to_owned()))
    }

    /// Failed volumes count too, or the next start would find a conflict.
    fn check_among_others(&self, volume: &VolumeConfig) -> Result<()> {
        let config = self.config();
        let mut changes = self.storage.state.get().changes.clone();
        changes.record(
            &volume.name,
            &config.tables.volumes,
            Some(volume.given.clone()),
        );
        config.volumes(&changes).map(drop)
    }

    fn remember(&self, name: &str, given: Option<Settings>) -> impl FnOnce(&mut State) + use<> {
        let (config, name) = (self.config(), name.to_owned());
        move |state| state.changes.record(&name, &config.tables.volumes, given)
    }
}
