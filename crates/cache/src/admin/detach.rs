//! Ending the service of one volume, with or without its data.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::origin_check;
use crate::flash::catalog::{CatalogEntry, OriginFingerprint, Probe};
use crate::flash::slots::Masks;
use crate::index::Location;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Blocks, VolumeId};
use crate::{Cache, Error, Id, Losses, Volume};
use hotplate_export::IoError;

/// How long a stop waits for an origin's requests in flight, once every write is durable.
const ORIGIN_GRACE: Duration = Duration::from_secs(10);

/// What an origin looked like when it had come to rest.
pub(super) struct Seal(Option<OriginFingerprint>, Vec<Probe>);

impl CatalogEntry {
    pub(super) fn put_seal(&mut self, seal: Option<Seal>) {
        if let Some(Seal(fingerprint, probes)) = seal {
            (self.fingerprint, self.probes) = (fingerprint, probes);
        }
    }
}

impl Cache {
    /// Stops serving the volume, and keeps its data on flash as an absent volume.
    pub async fn detach(&self, volume: &Volume) -> Result<(), Error> {
        let _turn = volume.served.leaving.lock().await;
        let closed = async {
            let seal = volume.close().await?;
            volume.wait_until_idle().await?;
            // Writes that were in flight may have been acknowledged since.
            volume.flush().await?;
            Ok::<_, Error>(seal)
        };
        let seal = closed.await.inspect_err(|_| volume.reopen())?;
        let _admin = self.engine.admin.lock().await;
        match volume.let_go().await? {
            FlashUse::Active => {
                self.engine
                    .change_entry(volume.id(), |entry| entry.put_seal(seal))
                    .await
            }
            _ => self.forget(volume.id()).await,
        }
    }

    /// Drains the volume, stops serving it and forgets it. If the drain fails it stays served.
    pub async fn remove(&self, volume: &Volume) -> Result<(), Error> {
        self.drain_and_detach(volume).await?;
        self.abandon(volume.name()).await
    }

    /// Leaves it an absent volume with no dirty data. If the drain fails it stays served.
    pub async fn drain_and_detach(&self, volume: &Volume) -> Result<(), Error> {
        let _turn = volume.served.leaving.lock().await;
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
            let is_it = |v: &VolumeState| v.entry.id == volume.0 && v.served.is_none();
            let (id, _) = state.volumes.iter().find(|(_, v)| is_it(v))?;
            (state.volumes[id].entry.outdated, state.volumes[id].lost) = (true, losses);
            state.put_losses_in_catalog(id);
            Some(id)
        });
        match absent {
            Some(_) => self.engine.save_superblock(|_| {}).await,
            None => Ok(()),
        }
    }

    /// Forgets an absent volume and all its cached data, dirty or not.
    pub async fn abandon(&self, name: &str) -> Result<(), Error> {
        let _admin = self.engine.admin.lock().await;
        let absent = self.engine.with(|state| {
            state
                .volumes
                .named(name)
                .filter(|&id| state.volumes[id].served.is_none())
        });
        self.forget(absent.ok_or_else(|| {
            Error::refused(
                format!("the flash has no absent volume {name}"),
                "`hotplate status` or `hotplate check` lists those that it has",
            )
        })?)
        .await
    }

    /// Slots go first, so that none ever belongs to a volume that the catalog lacks.
    async fn forget(&self, id: VolumeId) -> Result<(), Error> {
        let engine = &self.engine;
        let emptied = engine.narrow_all(id, Blocks::ALL, |_, _| Masks::NONE).await;
        emptied.ok_or_else(|| engine.with(|state| state.flash_failure()))?;
        engine.with(|state| {
            state.chunks.close_all(&mut state.volumes[id].holdings);
            state.volumes.remove(id);
            if let Some(log) = &mut state.log {
                log.wanting.remove(&id);
            }
            state.start_commit();
        });
        engine.save_superblock(|_| {}).await
    }
}

impl Volume {
    /// Refuses new requests and makes every write durable. Returns the origin's seal, if it has
    /// come to rest.
    pub(super) async fn close(&self) -> Result<Option<Seal>, Error> {
        self.with_attached(|state| {
            self.served.closed.store(true, Relaxed);
            state.volumes[self.id()].waiters.wake();
            state.nudge_destager(self.id());
        })?;
        self.flush().await?;
        let origin = &self.served.origin;
        let seal = async {
            self.wait_until_idle().await?;
            self.with_attached(|state| state.volumes[self.id()].destager.retired = true)?;
            // Writes that were in flight, or part of a failed destage, must not change it later.
            if !origin.device.info().read_only {
                let served = self.served.clone();
                let flush = async move { served.origin.flush_anyway().await };
                self.engine
                    .to_the_end(flush)
                    .await
                    .ok_or(IoError::Closed)??;
            }
            let (device, size) = (&origin.device, self.info().size);
            let fingerprint = origin_check::fingerprint(device, size).await;
            Ok::<_, IoError>(Seal(fingerprint, origin_check::probes(device, size).await))
        };
        match self.engine.within(ORIGIN_GRACE, seal).await {
            Some(Err(error)) if origin.needs_flush() => Err(error.into()),
            taken => Ok(taken.and_then(Result::ok)),
        }
    }

    fn reopen(&self) {
        let _ = self.with_attached(|state| {
            self.served.closed.store(state.stopping, Relaxed);
            state.volumes[self.id()].destager.retired = false;
            state.nudge_destager(self.id());
        });
    }

    async fn wait_until_idle(&self) -> Result<(), IoError> {
        self.with_attached(|state| state.nudge_destager(self.id()))?;
        self.until(|state| {
            let volume = &state.volumes[self.id()];
            let busy = volume.destager.running
                || !volume.claims.is_empty()
                || volume.lists.len.of(List::Filling) > 0;
            (!busy).then_some(Ok(()))
        })
        .await
    }

    /// Empties DRAM of the closed volume and makes it absent.
    async fn let_go(&self) -> Result<FlashUse, IoError> {
        let id = self.id();
        loop {
            self.with_attached(|_| ())?;
            let walk = self.engine.walk(id, Blocks::ALL, |state, _, location| {
                if let Location::Dram(frame) = location
                    && !state.frames[frame].saving
                    && !state.frames[frame].is_unsaved()
                {
                    state.drop_frame(frame);
                }
            });
            walk.await;
            let released = self.engine.with(|state| {
                let volume = &mut state.volumes[id];
                let done =
                    volume.lists.len.total() == 0 && !volume.destager.running && volume.drains == 0;
                done.then(|| {
                    self.served.detached.store(true, Relaxed);
                    volume.served = None;
                    volume.waiters.wake();
                    volume.flash_use
                })
            });
            match released {
                Some(flash_use) => return Ok(flash_use),
                None => self.engine.runtime.sleep(Duration::from_millis(1)).await,
            }
        }
    }
}
