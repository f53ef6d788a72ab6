//! Ending service: of one volume, with or without its data, or of the whole cache.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use super::origin_check;
use crate::flash::checkpoint::{HISTORY_HEAD, push_history};
use crate::flash::slots::Masks;
use crate::flash::superblock::OriginSeal;
use crate::index::Location;
use crate::jobs::checkpoint;
use crate::state::State;
use crate::state::frames::{List, Reason};
use crate::state::volume::FlashUse;
use crate::units::{Blocks, VolumeId};
use crate::{Cache, Error, IoError, Volume};

/// How long a stop waits for an origin's requests in flight, once every write is durable.
const ORIGIN_GRACE: Duration = Duration::from_secs(10);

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
                    .change_entry(volume.id(), |entry| entry.seal = seal)
                    .await
            }
            _ => self.forget(volume.id()).await,
        }
    }

    /// Drains the volume, stops serving it and forgets it. If the drain fails it stays served.
    pub async fn remove(&self, volume: &Volume) -> Result<(), Error> {
        let _turn = volume.served.leaving.lock().await;
        let draining = volume.begin_draining()?;
        volume.finish_draining().await?;
        let closed = async {
            volume.close().await?;
            volume.finish_draining().await
        };
        closed.await.inspect_err(|_| volume.reopen())?;
        drop(draining);
        volume.wait_until_idle().await?;
        let _admin = self.engine.admin.lock().await;
        volume.let_go().await?;
        self.forget(volume.id()).await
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
            state.chunks.seal_all(&mut state.volumes[id].holdings);
            state.volumes.remove(id);
            if let Some(log) = &mut state.log {
                log.wanting.remove(&id);
            }
            state.start_commit();
        });
        engine.save_superblock(|_| {}).await
    }

    /// Ends all requests, makes every write durable, and saves the cache so that it starts warm.
    pub async fn stop(&self) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        if engine.with(|state| std::mem::replace(&mut state.stopping, true)) {
            return Err(IoError::Closed.into());
        }
        let volumes = self.volumes();
        let closed = join_all(volumes.iter().map(Volume::close)).await;
        let mut result = Ok(());
        for (volume, closed) in volumes.iter().zip(closed) {
            match closed {
                Ok(seal) => {
                    volume.keep_warm().await;
                    engine.with(|state| state.volumes[volume.id()].entry.seal = seal);
                }
                Err(error) => result = result.and(Err(error)),
            }
        }
        // Nothing may be written after this returns.
        engine
            .until_flash(|state| {
                let idle = !state.running.uses_flash();
                state.running.commit |= idle;
                state.running.reclaim |= idle;
                idle
            })
            .await;
        let history = engine.with(|state| state.history());
        checkpoint::take(engine, history).await.and(result)
    }
}

impl Volume {
    /// Refuses new requests and makes every write durable. Returns the origin's seal, if it has
    /// come to rest.
    async fn close(&self) -> Result<Option<OriginSeal>, Error> {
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
                let flush = async move {
                    served
                        .origin
                        .flush_destaged(served.origin.begin_destage())
                        .await
                };
                self.engine
                    .to_the_end(flush)
                    .await
                    .ok_or(IoError::Closed)??;
            }
            origin_check::seal(&origin.device, self.info().size).await
        };
        match self.engine.within(ORIGIN_GRACE, seal).await {
            Some(Err(error)) if origin.needs_flush() => Err(error.into()),
            sealed => Ok(sealed.and_then(Result::ok)),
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

    /// Puts on flash the clean blocks that only DRAM has: those that were used again, and the
    /// others too while there is room.
    async fn keep_warm(&self) {
        let id = self.id();
        let mut left = self
            .engine
            .with(|state| state.volumes[id].lists.len.total());
        while left > 0 && self.engine.with(|state| state.admit_some(id, &mut left)) {
            self.engine
                .until_flash(|state| !state.running.commit && !state.running.reclaim)
                .await;
        }
    }
}

impl State {
    /// False when there is no more to admit, or no room for it.
    fn admit_some(&mut self, id: VolumeId, left: &mut u64) -> bool {
        if self.volumes[id].flash_use != FlashUse::Active
            || self.working_log().is_none_or(|log| log.starved)
        {
            return false;
        }
        self.reconsider(id, List::AwaitingFlush);
        let has_room = self.occupancy(id).flash_has_room;
        let frames: Vec<_> = self
            .frames
            .iter(&self.volumes[id].lists, List::Probation)
            .take(self.dram.staging as usize / 2)
            .collect();
        for &frame in &frames {
            let worth_flash = self.frames[frame].reason == Reason::Wanted
                && (has_room || self.frames[frame].referenced);
            self.frames[frame].referenced = false;
            self.send_away(frame, worth_flash);
        }
        *left = left.saturating_sub(frames.len().max(1) as u64);
        self.start_commit();
        !frames.is_empty()
    }

    /// Each policy's history, with room in proportion to what its volume has cached.
    fn history(&self) -> Vec<u8> {
        let room = (self.chunks.geometry.history_bytes() as usize)
            .saturating_sub(self.volumes.count() * HISTORY_HEAD);
        let cached: u64 = self
            .volumes
            .iter()
            .map(|(_, volume)| volume.cached_blocks())
            .sum();
        let mut all = Vec::new();
        for (id, volume) in self.volumes.iter() {
            let limit = (room as u128 * u128::from(volume.cached_blocks())
                / u128::from(cached.max(1))) as usize;
            let history = if volume.saved_history.is_empty() {
                volume.decide.policy.save(limit)
            } else {
                volume.saved_history.clone()
            };
            if (1..=limit).contains(&history.len()) {
                push_history(&mut all, id, &history);
            }
        }
        all
    }
}
