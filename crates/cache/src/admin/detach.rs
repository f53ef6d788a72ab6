//! Ending the service of one volume, with or without its data.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hotplate_export::IoError;
use hotplate_flash::{
    Blocks, CatalogEntry, Id, Losses, OriginFingerprint, Probe, StoreJob, VolumeId,
};

use super::origin_check;
use crate::dram::frames::List;
use crate::dram::index::Location;
use crate::rescue::Stage;
use crate::state::State;
use crate::{Cache, Error, Volume};

/// How long a stop waits for an origin's requests in flight, once every write is durable.
const ORIGIN_GRACE: Duration = Duration::from_secs(10);

/// What an origin looked like when it had come to rest.
pub(super) struct AtRest(Option<OriginFingerprint>, Vec<Probe>);

pub(super) fn note_rest(entry: &mut CatalogEntry, at_rest: Option<AtRest>) {
    if let Some(AtRest(fingerprint, probes)) = at_rest {
        (entry.fingerprint, entry.probes) = (fingerprint, probes);
    }
}

impl Cache {
    /// Stops serving the volume, and keeps its data on flash as an absent volume.
    pub async fn detach(&self, volume: &Volume) -> Result<(), Error> {
        let _turn = volume.live.leaving.lock().await;
        let closed = async {
            let at_rest = volume.close().await?;
            volume.wait_until_idle().await?;
            // Writes that were in flight may have been acknowledged since.
            volume.flush().await?;
            Ok::<_, Error>(at_rest)
        };
        let at_rest = closed.await.inspect_err(|_| volume.reopen())?;
        let _admin = self.engine.admin.lock().await;
        if volume.let_go().await? != Stage::OnFlash {
            return self.forget(volume.id()).await;
        }
        let noted =
            (self.engine.flash).change_entry(volume.id(), |entry| note_rest(entry, at_rest));
        Ok(noted.await?)
    }

    /// Drains the volume, stops serving it and forgets it. If the drain fails it stays served.
    pub async fn remove(&self, volume: &Volume) -> Result<(), Error> {
        self.drain_and_detach(volume).await?;
        self.abandon(volume.name()).await
    }

    /// Leaves it an absent volume with no dirty data. If the drain fails it stays served.
    pub async fn drain_and_detach(&self, volume: &Volume) -> Result<(), Error> {
        let _turn = volume.live.leaving.lock().await;
        let draining = volume.begin_draining()?;
        volume.finish_draining().await?;
        let closed = async {
            volume.close().await?;
            // Direct writes that are in flight may yet be acknowledged.
            let has_none = |state: &mut State| state.volumes[volume.id()].claims.is_empty();
            volume
                .until(|state| has_none(state).then_some(Ok(())))
                .await?;
            volume.finish_draining().await
        };
        closed.await.inspect_err(|_| volume.reopen())?;
        drop(draining);
        volume.wait_until_idle().await?;
        let _admin = self.engine.admin.lock().await;
        volume.let_go().await?;
        Ok(())
    }

    /// Notes on the flash that an absent volume has gone on without it, and lacks `losses`.
    pub async fn mark_outdated(&self, volume: Id, losses: Losses) -> Result<(), Error> {
        let _admin = self.engine.admin.lock().await;
        let absent = self.engine.with(|state| {
            let is_it = |&(id, entry): &(_, &CatalogEntry)| {
                entry.id == volume.0 && state.volumes[id].live.is_none()
            };
            let (id, _) = state.store.entries().find(is_it)?;
            state.store.entry_mut(id).outdated = true;
            state.store.set_losses(id, losses.clone());
            state.volumes[id].rescue.set_losses(losses);
            Some(id)
        });
        match absent {
            Some(_) => Ok(self.engine.flash.write_superblocks().await?),
            None => Ok(()),
        }
    }

    /// Forgets an absent volume and all its cached data, dirty or not.
    pub async fn abandon(&self, name: &str) -> Result<(), Error> {
        let _admin = self.engine.admin.lock().await;
        let absent = self.engine.with(|state| {
            let (id, _) = state
                .store
                .entries()
                .find(|(_, entry)| entry.name == name)?;
            state.volumes[id].live.is_none().then_some(id)
        });
        self.forget(absent.ok_or_else(|| Error::NotAbsent {
            volume: name.to_owned(),
        })?)
        .await
    }

    /// Slots go first, so that none ever belongs to a volume that the catalog lacks.
    async fn forget(&self, id: VolumeId) -> Result<(), Error> {
        let engine = &self.engine;
        // What a flash that has failed holds is still of use to a rescue.
        let is_usable = |state: &mut State| {
            state.store.is_working() || state.volumes[id].rescue.stage() == Stage::WithoutFlash
        };
        if !engine.with(is_usable) || !engine.empty_volume(id).await {
            return Err(engine.with(|state| state.store.copies().failure()).into());
        }
        engine.with(|state| {
            state.store.remove_volume(id);
            state.drop_volume(id);
            state.store.start(StoreJob::Commit);
        });
        Ok(engine.flash.write_superblocks().await?)
    }
}

impl Volume {
    /// Refuses new requests and makes every write durable. Says what the origin looks like, if it
    /// has come to rest.
    pub(super) async fn close(&self) -> Result<Option<AtRest>, Error> {
        self.with_attached(|state| {
            self.live.closed.store(true, Relaxed);
            state.volumes[self.id()].waiters.wake();
            state.nudge_destager(self.id());
        })?;
        self.flush().await?;
        let origin = &self.live.origin;
        let at_rest = async {
            self.wait_until_idle().await?;
            self.with_attached(|state| state.volumes[self.id()].write_back.set_retired(true))?;
            // Writes that were in flight, or part of a failed destage, must not change it later.
            if !origin.device.info().read_only {
                let live = self.live.clone();
                let flush = async move { live.origin.flush_anyway().await };
                self.engine
                    .runtime
                    .to_the_end(flush)
                    .await
                    .ok_or(IoError::Closed)??;
            }
            let (device, size) = (&origin.device, self.info().size);
            let fingerprint = origin_check::fingerprint(device, size).await;
            Ok::<_, IoError>(AtRest(
                fingerprint,
                origin_check::probes(device, size).await,
            ))
        };
        match self.engine.runtime.within(ORIGIN_GRACE, at_rest).await {
            Some(Err(error)) if origin.needs_flush() => Err(error.into()),
            taken => Ok(taken.and_then(Result::ok)),
        }
    }

    fn reopen(&self) {
        let _ = self.with_attached(|state| {
            self.live.closed.store(state.store.is_stopping(), Relaxed);
            state.volumes[self.id()].write_back.set_retired(false);
            state.nudge_destager(self.id());
        });
    }

    async fn wait_until_idle(&self) -> Result<(), IoError> {
        self.with_attached(|state| state.nudge_destager(self.id()))?;
        self.until(|state| {
            let volume = &state.volumes[self.id()];
            let busy = volume.write_back.is_running()
                || !volume.claims.is_empty()
                || state.dram.lengths(self.id()).of(List::Filling) > 0;
            (!busy).then_some(Ok(()))
        })
        .await
    }

    /// Empties DRAM of the closed volume and makes it absent.
    async fn let_go(&self) -> Result<Stage, IoError> {
        let id = self.id();
        loop {
            self.with_attached(|_| ())?;
            let walk = self.engine.walk(id, Blocks::ALL, |state, _, location| {
                if let Location::Dram(frame) = location
                    && !state.dram[frame].persisting
                    && !state.dram[frame].is_unpersisted()
                {
                    state.drop_frame(frame);
                }
            });
            walk.await;
            let released = self.engine.with(|state| {
                let volume = &state.volumes[id];
                let done = state.dram.lengths(id).total() == 0
                    && !volume.write_back.is_running()
                    && !volume.write_back.is_draining();
                done.then(|| {
                    self.live.detached.store(true, Relaxed);
                    state.set_live(id, None);
                    state.volumes[id].waiters.wake();
                    state.volumes[id].rescue.stage()
                })
            });
            match released {
                Some(stage) => return Ok(stage),
                None => self.engine.runtime.sleep(Duration::from_millis(1)).await,
            }
        }
    }
}
