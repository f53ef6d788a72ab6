//! The cache together with the ledger, so that no origin is served without its dirty data, or
//! from copies that have gone stale.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use hotplate_cache::{
    Cache, CacheOptions, Error, Mode, StoredVolume, Volume, VolumeSettings, VolumeSpec,
};

use crate::config::{CacheConfig, DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::devices::{Devices, Opened, SIMULATED};
use crate::output::bytes;
use crate::state::{FlashRef, Id, Ledger, Record, State, StateDir};

/// A volume that is yet to be attached.
pub struct Wanted {
    pub config: VolumeConfig,
    pub origin: Arc<Opened>,
}

#[derive(Clone)]
pub struct Attached {
    pub volume: Volume,
    pub origin: Arc<Opened>,
}

pub struct Storage {
    pub cache: Cache,
    pub flash: Option<Arc<Opened>>,
    pub state: Arc<StateDir>,
}

pub fn cache_options(config: &CacheConfig, flash: Option<&Opened>) -> CacheOptions {
    CacheOptions {
        block_size: config.block_size,
        memory_limit: crate::memory::limit(),
        ..CacheOptions::new(flash.map(|flash| flash.device.clone()), config.dram.0)
    }
}

impl Storage {
    /// Recovers the cache. On return the volumes, in the order given, may be served.
    pub async fn open(
        devices: &Devices,
        state: Arc<StateDir>,
        config: &CacheConfig,
        flash: Option<Arc<Opened>>,
        wanted: &[Wanted],
    ) -> Result<(Self, Vec<Attached>)> {
        for wanted in wanted {
            crate::ceph::adopt_record(&state, &wanted.origin).await?;
        }
        let options = cache_options(config, flash.as_deref());
        let ledger = &state.get().origins;
        let (cache, volumes) = recover(devices, options, ledger, flash.as_deref(), wanted).await?;
        let storage = Self {
            cache,
            flash,
            state,
        };
        let origins = wanted.iter().map(|wanted| wanted.origin.clone());
        let attached = volumes.into_iter().zip(origins);
        let attached = attached.map(|(volume, origin)| Attached { volume, origin });
        let attached: Vec<Attached> = attached.collect();
        let record_all = |state: &mut State| attached.iter().for_each(|a| storage.record(state, a));
        storage.state.update(record_all).await?;
        Ok((storage, attached))
    }

    pub fn cache_id(&self) -> Option<Id> {
        self.cache.id().map(Id)
    }

    /// Volumes that the flash knows but that are not attached.
    pub fn absent(&self) -> Vec<StoredVolume> {
        self.cache.status().absent_volumes
    }

    /// Attaches a volume. `also` joins the same atomic change of the state.
    pub async fn attach(&self, wanted: &Wanted, also: impl FnOnce(&mut State)) -> Result<Attached> {
        crate::ceph::adopt_record(&self.state, &wanted.origin).await?;
        let ledger = &self.state.get().origins;
        for name in wanted.check(
            ledger,
            self.flash.as_deref(),
            self.cache_id(),
            &self.absent(),
        )? {
            self.cache.abandon(&name).await?;
        }
        let attached = Attached {
            volume: self.cache.attach(wanted.spec(ledger)).await?,
            origin: wanted.origin.clone(),
        };
        let recorded = self.state.update(|state| {
            self.record(state, &attached);
            also(state);
        });
        if let Err(error) = recorded.await {
            self.cache.detach(&attached.volume).await?;
            return Err(error);
        }
        Ok(attached)
    }

    /// Changes the volume's settings, which drains it if it leaves write-back.
    pub async fn configure(
        &self,
        attached: &Attached,
        settings: VolumeSettings,
        also: impl FnOnce(&mut State),
    ) -> Result<()> {
        if settings.mode == Mode::WriteBack {
            self.state
                .update(|state| self.record_as(state, attached, true))
                .await?;
        }
        attached.volume.configure(settings).await?;
        let recorded = self.state.update(|state| {
            self.record(state, attached);
            also(state);
        });
        recorded.await
    }

    /// Notes how the volume is served now. It may be dirty if it is, or can become so.
    fn record(&self, state: &mut State, attached: &Attached) {
        let volume = &attached.volume;
        let may_be_dirty = volume.settings().mode == Mode::WriteBack || is_dirty(volume);
        self.record_as(state, attached, may_be_dirty);
    }

    fn record_as(&self, state: &mut State, attached: &Attached, may_be_dirty: bool) {
        let Attached { volume, origin } = attached;
        if origin.spec.is_simulated() {
            return;
        }
        let flash = self.cache_id().zip(self.flash.as_ref());
        state.origins.put(Record {
            volume: volume.name().to_owned(),
            volume_id: Id(volume.info().id),
            sector_size: volume.info().sector_size,
            origin: origin.spec.to_string(),
            origin_identity: origin.identity.clone(),
            may_be_dirty: may_be_dirty && flash.is_some(),
            flash: flash.map(|(cache_id, flash)| FlashRef {
                cache_id,
                device: flash.spec.to_string(),
            }),
        });
    }

    /// Drains the volume and takes it out of the cache, which leaves its origin free for any use.
    pub async fn remove(&self, attached: &Attached, also: impl FnOnce(&mut State)) -> Result<()> {
        self.cache.remove(&attached.volume).await?;
        let released = self.state.update(|state| {
            self.release(state, &attached.origin.identity);
            also(state);
        });
        released.await
    }

    /// `remove` for an absent volume. Its origin is where it last was, unless one is given.
    pub async fn remove_absent(
        &self,
        devices: &Devices,
        stored: &StoredVolume,
        origin: Option<&DeviceSpec>,
    ) -> Result<()> {
        if stored.dirty_bytes == 0 || is_simulated(stored) {
            return self.abandon(stored).await;
        }
        let state = self.state.get();
        let record = state.origins.find(&stored.origin_identity);
        let last_origin = record.map_or(&stored.origin, |record| &record.origin);
        let config = VolumeConfig {
            name: stored.name.clone(),
            origin: origin.cloned().map_or_else(|| last_origin.parse(), Ok)?,
            sector_size: record.map_or(512, |record| record.sector_size),
            ..VolumeConfig::default()
        };
        let origin = devices
            .open_origin(&config, &mut Created::default())
            .await?;
        let attached = self.attach(&Wanted { config, origin }, |_| ()).await?;
        let removed = self.remove(&attached, |_| ()).await;
        if removed.is_err() {
            let _ = self.cache.detach(&attached.volume).await;
        }
        removed
    }

    /// Forgets an absent volume, with whatever is dirty.
    pub async fn abandon(&self, stored: &StoredVolume) -> Result<()> {
        self.cache.abandon(&stored.name).await?;
        let release = |state: &mut State| self.release(state, &stored.origin_identity);
        self.state.update(release).await
    }

    fn release(&self, state: &mut State, identity: &str) {
        let is_ours = |r: &Record| r.origin_identity == identity && r.cache_id() == self.cache_id();
        state.origins.release(is_ours);
    }

    /// Stops the engine, and frees the origins that it leaves complete to be served without it.
    pub async fn stop(&self, attached: &[Attached]) -> Result<()> {
        self.cache.stop().await.context("cannot stop cleanly")?;
        let absent = self.absent();
        let clean_absent = absent.iter().filter(|stored| stored.dirty_bytes == 0);
        let clean_attached = attached.iter().filter(|a| !is_dirty(&a.volume));
        let clean: Vec<&String> = (clean_absent.map(|stored| &stored.origin_identity))
            .chain(clean_attached.map(|attached| &attached.origin.identity))
            .collect();
        let is_clean =
            |r: &Record| r.cache_id() == self.cache_id() && clean.contains(&&r.origin_identity);
        self.state
            .update(|state| state.origins.mark_clean(is_clean))
            .await
    }
}

/// Opens the engine, once the ledger agrees and without the copies that it calls stale.
async fn recover(
    devices: &Devices,
    options: CacheOptions,
    ledger: &Ledger,
    flash: Option<&Opened>,
    wanted: &[Wanted],
) -> Result<(Cache, Vec<Volume>)> {
    let specs = || {
        wanted
            .iter()
            .map(|wanted| wanted.spec(ledger))
            .collect::<Vec<_>>()
    };
    let open = |specs| Cache::open(devices.runtime(), options.clone(), specs);
    let mut cache_id = None;
    if let Some(flash) = flash {
        cache_id = Cache::identify(flash.device.clone()).await?.map(Id);
    }
    for wanted in wanted {
        wanted.check(ledger, flash, cache_id, &[])?;
    }
    let (Some(flash), Some(id)) = (flash, cache_id) else {
        return Ok(open(specs()).await?);
    };
    // The usual restart, which should not pay for reading the flash twice.
    let is_unchanged = |wanted: &Wanted| {
        let record = ledger.find(&wanted.origin.identity);
        record.is_some_and(|record| record.cache_id() == cache_id)
    };
    if wanted.iter().all(is_unchanged) {
        match open(specs()).await {
            Err(Error::WrongOrigin { .. }) => {}
            opened => return Ok(opened?),
        }
    }

    let summary = Cache::inspect(flash.device.clone()).await?;
    let stored = summary.map_or(Vec::new(), |summary| summary.volumes);
    let mut outdated = Vec::new();
    for wanted in wanted {
        outdated.extend(wanted.check(ledger, Some(flash), cache_id, &stored)?);
    }
    // The engine takes flash with none of the wanted volumes for another server's.
    let is_wanted = |s: &StoredVolume| wanted.iter().any(|w| w.config.name == s.name);
    if outdated.is_empty() && (stored.iter().any(is_wanted) || !ledger.knows(id)) {
        return Ok(open(specs()).await?);
    }
    let (cache, mut volumes) = open(Vec::new()).await?;
    for name in outdated {
        cache.abandon(&name).await?;
    }
    for spec in specs() {
        volumes.push(cache.attach(spec).await?);
    }
    Ok((cache, volumes))
}

fn is_dirty(volume: &Volume) -> bool {
    let status = volume.status();
    status.dirty_bytes > 0 || status.lost_bytes > 0
}

/// Such an origin ended with the process that made it.
fn is_simulated(stored: &StoredVolume) -> bool {
    stored.origin_identity.starts_with(SIMULATED)
}

impl Wanted {
    fn spec(&self, ledger: &Ledger) -> VolumeSpec {
        let record = ledger.find(&self.origin.identity);
        VolumeSpec {
            sector_size: self.config.sector_size,
            id: record.map(|record| record.volume_id.0),
            settings: self.config.settings.clone(),
            ..VolumeSpec::new(&self.config.name, self.origin.device.clone())
        }
    }

    /// Fails if the volume must not be served with this cache. Otherwise names the stored
    /// volumes that must be forgotten first, none of which has anything to lose.
    fn check(
        &self,
        ledger: &Ledger,
        flash: Option<&Opened>,
        cache_id: Option<Id>,
        stored: &[StoredVolume],
    ) -> Result<Vec<String>> {
        let (name, origin) = (&self.config.name, &self.origin.spec);
        ledger.check(&origin.to_string(), &self.origin.identity, cache_id)?;
        let Some(Opened { spec: flash, .. }) = flash else {
            return Ok(Vec::new());
        };
        let mut outdated = Vec::new();
        for stored in stored {
            let is_stale = ledger.is_stale(stored, cache_id);
            let (old_name, dirty) = (&stored.name, bytes(stored.dirty_bytes));
            let same_origin = stored.origin_identity == self.origin.identity;
            match (old_name == name, same_origin) {
                (false, false) => continue,
                (_, true) if !is_stale => continue,
                (true, false) if is_simulated(stored) => {}
                (true, false) => bail!(
                    "flash {flash} belongs to another origin: it caches volume {name} for {} ({}), \
                     not {origin} ({}). Give that origin, or free the flash of it with `hotplate \
                     drain {name} --flash {flash}`",
                    stored.origin,
                    stored.origin_identity,
                    self.origin.identity
                ),
                (_, true) if stored.dirty_bytes == 0 => {}
                (_, true) => bail!(
                    "flash {flash} holds {dirty} of dirty data for {origin}, but that origin has \
                     since been used without this flash, so the data may be out of date. Discard \
                     it with `hotplate abandon {old_name} --flash {flash}`"
                ),
            }
            outdated.push(stored.name.clone());
        }
        Ok(outdated)
    }
}
