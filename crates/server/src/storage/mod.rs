//! The cache together with the ledger, so that no origin is served without its dirty data, or
//! from copies that have gone stale.

mod losses;
mod recovery;
mod wanted;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hotplate_cache::{Cache, Mode, StoredVolume, Volume, VolumeSettings};
use parking_lot::Mutex;

use losses::LossKeeper;
pub use recovery::cache_options;
pub use wanted::{Wanted, refuse_origin};

use crate::config::{CacheConfig, DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::devices::{Devices, Opened};
use crate::mirror::{Start, Witnesses};
use crate::state::{FlashRef, Id, Record, State, StateDir};

#[derive(Clone)]
pub struct Attached {
    pub volume: Volume,
    pub origin: Arc<Opened>,
}

pub struct Storage {
    pub cache: Cache,
    pub state: Arc<StateDir>,
    flash: Mutex<Option<Arc<Opened>>>,
    losses: Arc<LossKeeper>,
    witnesses: Arc<Witnesses>,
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
            let images = devices.machine().images();
            images.adopt_record(&state, &wanted.origin).await?;
            wanted.refuse_flash(&state.get().origins).await?;
        }
        if let Some(flash) = &flash {
            refuse_origin(flash, &state.get().origins).await?;
        }
        let losses = Arc::new(LossKeeper::new(state.clone(), devices.runtime()));
        let start = Start::prepare(
            devices,
            &state,
            losses.clone(),
            config,
            flash.as_deref(),
            wanted,
        );
        let start = start.await?;
        let options = start.options(cache_options(devices, config, flash.as_deref()));
        let recovered = recovery::recover(devices, options, &losses, flash.as_deref(), wanted);
        let (cache, volumes) = recovered.await?;
        let flash = Mutex::new(flash);
        let storage = Self {
            cache,
            state,
            flash,
            losses,
            witnesses: start.witnesses(),
        };
        let origins = wanted.iter().map(|wanted| wanted.origin.clone());
        let attached = volumes.into_iter().zip(origins);
        let attached = attached.map(|(volume, origin)| Attached { volume, origin });
        let attached: Vec<Attached> = attached.collect();
        let record_all = |state: &mut State| attached.iter().for_each(|a| storage.record(state, a));
        storage.state.update(record_all).await?;
        start.finish(&storage.cache).await?;
        Ok((storage, attached))
    }

    pub fn cache_id(&self) -> Option<Id> {
        self.cache.id().map(Id)
    }

    pub fn flash(&self) -> Option<Arc<Opened>> {
        self.flash.lock().clone()
    }

    pub fn has_flash_failed(&self) -> bool {
        self.cache.status().flash_failed
    }

    pub fn is_attached(&self, name: &str) -> bool {
        self.cache
            .volumes()
            .iter()
            .any(|volume| volume.name() == name)
    }

    /// Volumes that the flash knows but that are not attached.
    pub fn absent(&self) -> Vec<StoredVolume> {
        self.cache.status().absent_volumes
    }

    /// Attaches a volume. `also` joins the same atomic change of the state.
    pub async fn attach(&self, wanted: &Wanted, also: impl FnOnce(&mut State)) -> Result<Attached> {
        let images = self.state.machine().images();
        images.adopt_record(&self.state, &wanted.origin).await?;
        wanted.refuse_flash(&self.state.get().origins).await?;
        let heard = self.witnesses.admit(wanted, &self.absent()).await?;
        let (ledger, flash) = (&self.state.get().origins, self.flash());
        let (flash, cache_id, stored) = (flash.as_deref(), self.cache_id(), self.absent());
        for name in wanted.check(ledger, flash, cache_id, &stored)? {
            self.cache.abandon(&name).await?;
        }
        let attaching = self
            .cache
            .attach(self.losses.spec_for(wanted, flash, cache_id, &stored));
        let attached = Attached {
            volume: attaching.await?,
            origin: wanted.origin.clone(),
        };
        let recorded = self.state.update(|state| {
            self.record(state, &attached);
            also(state);
        });
        let witnessed = async {
            self.witnesses.add(heard).await?;
            recorded.await?;
            self.witnesses.refresh().await
        };
        if let Err(error) = witnessed.await {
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
            let claim = |state: &mut State| self.record_as(state, attached, self.flash_ref(), true);
            self.state.update(claim).await?;
            self.witnesses.refresh().await?;
        }
        attached.volume.configure(settings).await?;
        let recorded = self.state.update(|state| {
            self.record(state, attached);
            also(state);
        });
        recorded.await
    }

    /// Starts to use freshly formatted flash, where there is none or the last has failed.
    pub async fn attach_flash(&self, flash: Arc<Opened>, attached: &[Attached]) -> Result<()> {
        let state = self.state.get();
        let mut records = attached
            .iter()
            .filter_map(|a| state.origins.find(&a.origin.identity));
        ensure!(
            !records.any(|record| record.may_be_dirty),
            "dirty data is still being rescued from the failed flash; try again later"
        );
        let cache_id = Cache::identify(flash.device.clone()).await?;
        let new = cache_id.map(|id| FlashRef::new(Id(id), &flash.spec));
        let claim_all = |state: &mut State| {
            attached
                .iter()
                .for_each(|a| self.record_as(state, a, new.clone(), true));
        };
        self.state.update(claim_all).await?;
        self.witnesses.refresh().await?;
        let result = self.cache.attach_flash(flash.device.clone()).await;
        if self.cache.id() == cache_id {
            *self.flash.lock() = Some(flash);
        }
        let record_all = |state: &mut State| attached.iter().for_each(|a| self.record(state, a));
        self.state.update(record_all).await?;
        self.witnesses.opened(&self.cache).await?;
        Ok(result?)
    }

    /// Drains the volume and takes it out of the cache, which leaves its origin free for any use.
    pub async fn remove(&self, attached: &Attached, also: impl FnOnce(&mut State)) -> Result<()> {
        let name = attached.volume.name();
        match self.cache.remove(&attached.volume).await {
            // It is drained, and all that failed is to make a dead flash forget it.
            Err(_) if self.has_flash_failed() && !self.is_attached(name) => {}
            removed => removed?,
        }
        let released = self.state.update(|state| {
            self.release(state, &attached.origin.identity);
            also(state);
        });
        released.await?;
        self.witnesses.refresh().await
    }

    /// `remove` for an absent volume. Its origin is where it last was, unless one is given.
    pub async fn remove_absent(
        &self,
        devices: &Devices,
        stored: &StoredVolume,
        origin: Option<&DeviceSpec>,
        accept_origin: bool,
    ) -> Result<()> {
        if stored.dirty_bytes == 0 || wanted::is_simulated(stored) {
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
        let wanted = Wanted {
            config,
            origin,
            accept_origin,
        };
        let attached = self.attach(&wanted, |_| ()).await?;
        let removed = self.remove(&attached, |_| ()).await;
        if removed.is_err() {
            let _ = self.cache.detach(&attached.volume).await;
        }
        removed
    }

    /// Forgets an absent volume, with whatever is dirty.
    pub async fn abandon(&self, stored: &StoredVolume) -> Result<()> {
        if !self.has_flash_failed() {
            self.cache.abandon(&stored.name).await?;
        }
        let release = |state: &mut State| self.release(state, &stored.origin_identity);
        self.state.update(release).await
    }

    /// Stops the engine, and frees the origins that it leaves complete to be served without it.
    pub async fn stop(&self, attached: &[Attached]) -> Result<()> {
        self.cache.stop().await.context("cannot stop cleanly")?;
        let (absent, state) = (self.absent(), self.state.get());
        let clean_absent = absent.iter().filter(|stored| stored.dirty_bytes == 0);
        let clean_attached = attached.iter().filter(|a| !a.is_dirty(&state));
        let clean: Vec<&String> = (clean_absent.map(|stored| &stored.origin_identity))
            .chain(clean_attached.map(|attached| &attached.origin.identity))
            .collect();
        let is_clean =
            |r: &Record| r.cache_id() == self.cache_id() && clean.contains(&&r.origin_identity);
        self.state
            .update(|state| state.origins.mark_clean(is_clean))
            .await?;
        self.witnesses.refresh().await
    }

    fn flash_ref(&self) -> Option<FlashRef> {
        Some(FlashRef::new(self.cache_id()?, &self.flash()?.spec))
    }

    /// Notes how the volume is served now. It may be dirty if it is, or can become so.
    fn record(&self, state: &mut State, attached: &Attached) {
        let is_write_back = attached.volume.settings().mode == Mode::WriteBack;
        let may_be_dirty = is_write_back || attached.is_dirty(state);
        self.record_as(state, attached, self.flash_ref(), may_be_dirty);
    }

    fn record_as(
        &self,
        state: &mut State,
        attached: &Attached,
        flash: Option<FlashRef>,
        may_be_dirty: bool,
    ) {
        let Some(record) = self.losses.record_of(state, attached.volume.name()) else {
            return;
        };
        record.volume_id = Id(attached.volume.info().id);
        record.flash = flash;
        let cache_id = record.cache_id();
        if cache_id.is_some() && record.failed_cache == cache_id && !self.has_flash_failed() {
            record.failed_cache = None;
        }
        // The loss lists all that a failed flash holds and the origin does not.
        record.may_be_dirty = may_be_dirty && cache_id.is_some() && record.failed_cache != cache_id;
        // The volume may have been moved to another origin, by the operator's word.
        state.origins.release(|other| {
            other.volume == attached.volume.name()
                && other.cache_id() == cache_id
                && other.origin_identity != attached.origin.identity
        });
    }

    fn release(&self, state: &mut State, identity: &str) {
        let is_ours = |r: &Record| r.origin_identity == identity && r.cache_id() == self.cache_id();
        state.origins.release(is_ours);
    }
}

impl Attached {
    /// Whether only the flash knows of something that the origin lacks.
    fn is_dirty(&self, state: &State) -> bool {
        let (status, record) = (
            self.volume.status(),
            state.origins.find(&self.origin.identity),
        );
        status.dirty_bytes > 0 || status.lost_bytes > record.map_or(0, Record::lost_bytes)
    }
}
