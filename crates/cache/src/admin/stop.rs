//! Stopping the cache, so that it starts warm.

use futures::future::join_all;
use hotplate_export::IoError;
use hotplate_flash::{HISTORY_HEAD, StoreJob, VolumeId, push_history};

use crate::dram::frames::{List, Reason};
use crate::state::State;
use crate::{Cache, Error, Volume};

impl Cache {
    /// Ends all requests, makes every write durable, and writes a checkpoint so that it starts warm.
    pub async fn stop(&self) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        if !engine.with(|state| state.store.begin_stopping()) {
            return Err(IoError::Closed.into());
        }
        let volumes = self.volumes();
        let closed = join_all(volumes.iter().map(Volume::close)).await;
        let mut result = Ok(());
        for (volume, closed) in volumes.iter().zip(closed) {
            match closed {
                Ok(at_rest) => {
                    volume.keep_warm().await;
                    engine.with(|state| {
                        super::detach::note_rest(state.store.entry_mut(volume.id()), at_rest)
                    });
                }
                Err(error) => result = result.and(Err(error)),
            }
        }
        engine.flash.retire().await;
        let history = engine.with(|state| history(state));
        engine.flash.last_checkpoint(history).await?;
        result
    }
}

impl Volume {
    /// Puts on flash the clean blocks that only DRAM has: those that were used again, and the
    /// others too while there is room.
    async fn keep_warm(&self) {
        let id = self.id();
        let mut left = self.engine.with(|state| state.dram.lengths(id).total());
        while left > 0 && self.engine.with(|state| admit_some(state, id, &mut left)) {
            self.engine
                .flash
                .until(|store| {
                    !store.is_running(StoreJob::Commit) && !store.is_running(StoreJob::Reclaim)
                })
                .await;
        }
    }
}

/// False when there is no more to admit, or no room for it.
fn admit_some(state: &mut State, id: VolumeId, left: &mut u64) -> bool {
    if !state.volumes[id].rescue.has_flash()
        || !state.store.is_working()
        || state.store.is_starved()
    {
        return false;
    }
    state.reconsider(id, List::AwaitingFlush);
    let has_room = state.occupancy(id).flash_has_room;
    let frames: Vec<_> = state
        .dram
        .frames_in(id, List::Probation)
        .take(state.dram.limits().staging as usize / 2)
        .collect();
    for &frame in &frames {
        let worth_flash = state.dram[frame].reason == Reason::Wanted
            && (has_room || state.dram[frame].referenced);
        state.dram.take_referenced(frame);
        state.send_away(frame, worth_flash);
    }
    *left = left.saturating_sub(frames.len().max(1) as u64);
    state.store.start(StoreJob::Commit);
    !frames.is_empty()
}

/// Each policy's history, with room in proportion to what its volume has cached.
fn history(state: &State) -> Vec<u8> {
    let room =
        (state.store.history_bytes() as usize).saturating_sub(state.volumes.count() * HISTORY_HEAD);
    let cached: u64 = state
        .volumes
        .iter()
        .map(|(id, _)| state.cached_blocks(id))
        .sum();
    let mut all = Vec::new();
    for (id, volume) in state.volumes.iter() {
        let limit = (room as u128 * u128::from(state.cached_blocks(id)) / u128::from(cached.max(1)))
            as usize;
        let history = if volume.stored_history.is_empty() {
            volume.decide.policy.save(limit)
        } else {
            volume.stored_history.clone()
        };
        if (1..=limit).contains(&history.len()) {
            push_history(&mut all, id, &history);
        }
    }
    all
}
