//! Stopping the cache, so that it starts warm.

use futures::future::join_all;

use crate::flash::checkpoint::{HISTORY_HEAD, push_history};
use crate::jobs::checkpoint;
use crate::state::State;
use crate::state::frames::{List, Reason};
use crate::state::volume::FlashUse;
use crate::units::VolumeId;
use crate::{Cache, Error, Volume};
use hotplate_export::IoError;

impl Cache {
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
                    engine.with(|state| state.volumes[volume.id()].entry.put_seal(seal));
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
