//! The cache together with its records, so that no origin is served without its dirty data, or
//! from a copy that has gone stale. This gathers the evidence; `trust` gives the verdicts.

mod absent;
mod copies;
mod keeper;
mod members;
mod open;
mod wanted;

use crate::devices::Flash;
use std::sync::Arc;

use anyhow::{Context, Result};
use hotplate_cache::{Cache, Error, Mode, Volume, VolumeSettings};
use hotplate_flash::Mark;
use parking_lot::Mutex;

pub use absent::{consult_origin, copies_of, tell_origin};
pub use copies::{cache_options, probe};
use keeper::Keeper;
pub use open::Purpose;
use wanted::Court;
pub use wanted::{Wanted, refuse_origin};

use crate::devices::{Devices, Opened};
use crate::records::{Id, Record};
use crate::state::{State, StateDir};
use crate::trust::{self, Admission, TakeOver};
use crate::witness::Heard;

#[derive(Clone)]
pub struct Attached {
    pub volume: Volume,
    pub origin: Arc<Opened>,
}

pub struct Storage {
    pub cache: Cache,
    pub state: Arc<StateDir>,
    devices: Devices,
    take_over: TakeOver,
    /// `None` also once it has failed and been let go of.
    flash: Mutex<Option<Flash>>,
    keeper: Arc<Keeper>,
}

impl Storage {
    pub fn cache_id(&self) -> Option<Id> {
        self.cache.id().map(Id)
    }

    pub fn flash(&self) -> Option<Flash> {
        self.flash.lock().clone()
    }

    /// Also of a flash that has failed.
    pub fn flash_name(&self) -> Option<String> {
        self.keeper.flash_name()
    }

    pub fn mirror_leads(&self) -> bool {
        self.cache
            .mirror_status()
            .is_some_and(|mirror| mirror.leads)
    }

    pub fn is_attached(&self, name: &str) -> bool {
        (self.cache.volumes().iter()).any(|volume| volume.name() == name)
    }

    pub async fn attach(&self, wanted: &Wanted) -> Result<Attached> {
        let heard = wanted.hear(&self.devices, &self.state).await?;
        let court = Court {
            cache: &self.cache,
            flash: self.lead_name(),
            entries: self.absent(),
            state: self.state.get(),
            take_over: &self.take_over,
            is_name_taken: &|name| self.is_attached(name) || wanted.neighbours.contains(name),
        };
        let admission = wanted.judge(&court, &heard).await?;
        self.keeper.add_post(heard.post.clone());
        self.attach_admitted(vec![Ok((wanted, heard, admission))])
            .await?
            .remove(0)
    }

    /// The results are in the order given.
    async fn attach_admitted(
        &self,
        admitted: Vec<Result<(&Wanted, Heard, Admission)>>,
    ) -> Result<Vec<Result<Attached>>> {
        let (mut specs, mut origins, mut floor) = (Vec::new(), Vec::new(), Mark::default());
        for admitted in admitted {
            let (wanted, heard, admission) = match admitted {
                Ok(admitted) => admitted,
                Err(error) => {
                    origins.push(Err(error));
                    continue;
                }
            };
            for name in &admission.forget {
                self.cache.abandon(name).await?;
            }
            let id = (admission.id).unwrap_or_else(|| Id(self.devices.runtime().random_id()));
            floor = floor.max(admission.custody.highest());
            specs.push(wanted.spec(&admission, id, &self.state));
            wanted.entrust(&self.keeper, admission, id, &heard);
            origins.push(Ok(wanted.origin.clone()));
        }
        let mut volumes = self.cache.attach_all(specs, floor).await?.into_iter();
        let attached = |origin: Result<Arc<Opened>>| {
            let origin = origin?;
            let volume = volumes.next().expect("there is one for each spec")?;
            Ok(Attached { volume, origin })
        };
        Ok(origins.into_iter().map(attached).collect())
    }

    /// Changes the volume's settings, which drains it if it leaves write-back.
    pub async fn configure(
        &self,
        attached: &Attached,
        settings: VolumeSettings,
        also: impl FnOnce(&mut State),
    ) -> Result<()> {
        let (name, is_write_back) = (attached.volume.name(), settings.mode == Mode::WriteBack);
        if is_write_back {
            self.keeper.set_dirty(name, (true, true), |_| ()).await?;
        }
        let configured = attached.volume.configure(settings).await;
        configured.map_err(|error| self.with_verdict(attached, error))?;
        let is_dirty = self.is_dirty(attached);
        self.keeper
            .set_dirty(name, (is_write_back, is_dirty), also)
            .await
    }

    /// Lets go of a flash that has failed, so that its successor may have the same name.
    pub fn drop_flash(&self) {
        if let Some(flash) = self.flash.lock().take() {
            let all = flash.all().to_vec();
            drop(flash);
            all.into_iter()
                .for_each(|opened| self.devices.machine().close_apart(opened));
        }
    }

    /// Starts to use freshly formatted flash, where there is none or the last has failed.
    pub async fn attach_flash(&self, flash: Flash) -> Result<()> {
        let (before, mirror) = (self.flash_name(), self.keeper.mirror_name());
        let (name, is_refill, old) = (flash.spec.to_string(), self.mirror_leads(), self.cache_id());
        let floor = self
            .state
            .get()
            .origins
            .iter()
            .map(|r| r.custody.highest())
            .max();
        self.keeper.name_copies(Some(name.clone()), mirror.clone());
        let attached = self
            .cache
            .attach_flash(&flash.devices(), floor.unwrap_or_default())
            .await;
        match attached.is_ok() || self.cache_id() != old {
            true => *self.flash.lock() = Some(flash),
            false => self.keeper.name_copies(before, mirror),
        }
        attached?;
        let rename = |state: &mut State| {
            let on_it = state
                .origins
                .iter_mut()
                .filter(|r| is_refill && r.cache() == old);
            on_it.for_each(|record| record.flash = Some(name.clone()));
        };
        self.state.update(rename).await
    }

    /// Drains the volume and takes it out of the cache, which leaves its origin free for any use.
    pub async fn remove(&self, attached: &Attached, also: impl FnOnce(&mut State)) -> Result<()> {
        let name = attached.volume.name();
        let drained = self.cache.drain_and_detach(&attached.volume).await;
        drained.map_err(|error| self.with_verdict(attached, error))?;
        // Before the flash forgets it, so that no record ever waits for a volume that is not there.
        self.keeper.release(name, also).await?;
        self.forget(name).await
    }

    pub async fn drain(&self, attached: &Attached) -> Result<()> {
        let drained = attached.volume.drain().await;
        drained.map_err(|error| self.with_verdict(attached, error))
    }

    /// The engine knows what is lost, but not which copy may still have it.
    fn with_verdict(&self, attached: &Attached, error: Error) -> anyhow::Error {
        if !matches!(error, Error::LostData { .. }) {
            return error.into();
        }
        let state = self.state.get();
        let check =
            |record| trust::check_whole(&record, self.cache_id(), &state.evidence(&[])).err();
        let refuse =
            || trust::refuse_damaged(error.to_string(), attached.volume.name(), self.lead_name());
        self.record_of(attached)
            .and_then(check)
            .unwrap_or_else(refuse)
            .into()
    }

    fn lead_name(&self) -> String {
        let mirror = self.keeper.mirror_name().filter(|_| self.mirror_leads());
        mirror.or(self.flash_name()).unwrap_or_default()
    }

    async fn forget(&self, name: &str) -> Result<()> {
        match self.cache.abandon(name).await {
            // The records say that what a dead flash has of it is out of date.
            Err(_) if !self.cache.has_working_copy() => Ok(()),
            forgotten => Ok(forgotten?),
        }
    }

    /// Stops the engine, and frees the origins that it leaves complete to be served without it.
    pub async fn stop(&self, attached: &[Attached]) -> Result<()> {
        self.cache.stop().await.context("cannot stop cleanly")?;
        let (absent, state) = (self.absent(), self.state.get());
        let clean_absent = absent.iter().filter(|entry| entry.stored.dirty_bytes == 0);
        let clean_absent = clean_absent.filter_map(|entry| {
            let record = state.origins.of_entry(entry)?;
            (record.custody.mark <= self.cache.mark()?).then(|| record.key())
        });
        let clean_attached = attached.iter().filter(|attached| !self.is_dirty(attached));
        let clean_attached = clean_attached.filter_map(|a| self.keeper.key_of(a.volume.name()));
        let clean: Vec<_> = clean_absent.chain(clean_attached).collect();
        let mark_clean = |state: &mut State| {
            for key in &clean {
                let record = state
                    .origins
                    .get_mut(key)
                    .filter(|r| r.cache() == self.cache_id());
                record
                    .into_iter()
                    .for_each(|record| record.custody.may_be_dirty = false);
            }
        };
        self.state.update(mark_clean).await?;
        self.keeper.tell_origins().await;
        Ok(())
    }

    pub fn record_of(&self, attached: &Attached) -> Option<Record> {
        let key = self.keeper.key_of(attached.volume.name())?;
        self.state.get().origins.get(&key).cloned()
    }

    /// Whether only the flash knows of something that the origin lacks.
    fn is_dirty(&self, attached: &Attached) -> bool {
        let (status, record) = (attached.volume.status(), self.record_of(attached));
        status.dirty_bytes > 0 || status.lost_bytes > record.map_or(0, |r| r.custody.losses.bytes())
    }
}
