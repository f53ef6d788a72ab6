//! Changes that go straight to the origin, in the order that invariant 5 asks for: clean copies
//! are durably gone before the origin changes, and dirty ones only after it is flushed.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, VolumeId};
use hotplate_policy::{Heat, Tier};

use super::STEP_BLOCKS;
use super::claim::Claim;
use super::route::{Route, Way};
use crate::claims::Purpose;
use crate::dram::index::Location;
use crate::stall::SILENCE;
use crate::state::State;
use crate::state::room::OriginWait;
use crate::sweep::first_cached;

/// Why a change has not gone around the cache. In write-back it may go into it instead.
pub(super) enum Detour {
    /// The origin is in trouble or has stalled, or the blocks have become dirty.
    Advised,
    Failed(IoError),
}

impl Claim {
    /// Writes whole sectors. `blocks` has a whole buffer for each block.
    pub(super) async fn write_around(
        &self,
        bytes: Range<u64>,
        blocks: &[Bytes],
        route: Route,
    ) -> Result<(), Detour> {
        let (id, engine) = (self.volume.id(), &self.volume.engine);
        // An adoption does not wait for a claim that is not going around yet.
        if self.clear_the_way(true).await? {
            return self.turn_back(Detour::Advised);
        }
        let part =
            |(block, data): (Block, &Bytes)| data.slice(engine.block_size.within(block, &bytes));
        let data = self.blocks.iter().zip(blocks).map(part).collect();
        let (live, offset) = (self.volume.live.clone(), bytes.start);
        let write = async move { live.origin.write_direct(offset, data).await };
        self.await_origin(write, true).await?;
        let steps = self.blocks.pieces(STEP_BLOCKS);
        for (step, data) in steps.zip(blocks.chunks(STEP_BLOCKS)) {
            engine.with(|state| remember_direct(state, id, step, &bytes, data, route));
        }
        Ok(())
    }

    /// `drop_clean_copies`, unless the cache is the better way.
    pub(super) async fn clear_the_way(&self, may_give_up: bool) -> Result<bool, Detour> {
        let volume = &self.volume;
        if may_give_up && volume.live.origin.is_troubled() && volume.writes_back() {
            return self.turn_back(Detour::Advised);
        }
        let mut dropping = pin!(self.drop_clean_copies());
        loop {
            // It waits for fills and destages of the blocks, and so for the origin.
            match volume
                .engine
                .runtime
                .within(2 * SILENCE, &mut dropping)
                .await
            {
                Some(Ok(has_dirty)) => return Ok(has_dirty),
                Some(Err(error)) => return self.turn_back(Detour::Failed(error)),
                None if may_give_up && volume.writes_back() => {
                    return self.turn_back(Detour::Advised);
                }
                None => {}
            }
        }
    }

    /// Runs a direct change. One that is given up goes on as a stray, in a task of its own.
    pub(super) async fn await_origin<T: Send>(
        &self,
        change: impl Future<Output = Result<T, IoError>> + Send + 'static,
        may_give_up: bool,
    ) -> Result<T, Detour> {
        let (volume, mut change) = (self.volume.clone(), Box::pin(change));
        let result = loop {
            if !may_give_up {
                break change.await;
            }
            if let Some(result) = volume.unless_origin_stalls(&mut change).await {
                break result;
            }
            if volume.writes_back() {
                let stray = volume.live.origin.pulse.count_stray();
                self.volume.engine.runtime.spawn(Box::pin(async move {
                    let _ = change.await;
                    let _ = volume.with_attached(|state| wrote_direct(state, volume.id()));
                    drop(stray);
                }));
                return self.turn_back(Detour::Advised);
            }
        };
        volume.engine.with(|state| wrote_direct(state, volume.id()));
        result.or_else(|error| self.turn_back(Detour::Failed(error)))
    }

    fn turn_back<T>(&self, detour: Detour) -> Result<T, Detour> {
        self.set_purpose(Purpose::Writing);
        Err(detour)
    }

    /// Leaves nothing of the blocks in DRAM, and only dirty sectors on flash. Says whether there
    /// are any.
    pub(super) async fn drop_clean_copies(&self) -> Result<bool, IoError> {
        loop {
            if let Some(has_dirty) = self.try_to_drop_clean_copies().await? {
                return Ok(has_dirty);
            }
        }
    }

    /// `None` if the flash failed or filled up meanwhile.
    async fn try_to_drop_clean_copies(&self) -> Result<Option<bool>, IoError> {
        let (volume, id) = (&self.volume, self.volume.id());
        let mut wait = OriginWait::default();
        if volume
            .engine
            .with(|state| state.volumes[id].rescue.is_under_way())
        {
            // The rescue of dirty data must be able to destage these blocks too.
            self.set_purpose(Purpose::Writing);
            volume.era().await?;
        }
        self.set_purpose(Purpose::GoingAround);
        let mut left = self.blocks;
        while !left.is_empty() {
            let step = volume.until(|state| {
                if state.volumes[id].rescue.is_under_way() {
                    return Some(Ok(None));
                }
                match drop_frames(state, id, left) {
                    Some(rest) => Some(Ok(Some(rest))),
                    None if waits_for_space(state, id) => Some(Ok(None)),
                    None => wait.exhausted_persisting(state, id).map(Err),
                }
            });
            let Some(rest) = step.await? else {
                // Space may have to come from destaging these very blocks.
                self.set_purpose(Purpose::Writing);
                return volume.persist(None).await.map(|()| None);
            };
            left = rest;
        }
        Ok(volume
            .engine
            .narrow_all(id, self.blocks, |_, masks| masks.only_dirty())
            .await)
    }
}

/// Drops the frames at the start of `blocks`, and returns the blocks after those.
/// `None` while some are busy, or must be persisted first.
fn drop_frames(state: &mut State, id: VolumeId, blocks: Blocks) -> Option<Blocks> {
    let (step, end) = first_cached(state, id, blocks);
    let mut busy = state.volumes[id]
        .write_back
        .is_writing(Blocks { end, ..blocks });
    for (block, location) in step {
        let Location::Dram(frame_id) = location else {
            continue;
        };
        let frame = &state.dram[frame_id];
        if frame.is_unpersisted() {
            // A flush may be waiting for these writes, and the origin's answer may be an error.
            state.persist_blocks(id, Blocks::one(block));
            busy = true;
        } else if frame.persisting || frame.fill.is_some() {
            busy = true;
        } else {
            state.drop_frame(frame_id);
        }
    }
    (!busy).then_some(blocks.starting_at(end))
}

fn waits_for_space(state: &State, id: VolumeId) -> bool {
    state.store.is_starved() && state.dram.writes(id).has_due() && !state.dram.writes(id).is_empty()
}

fn wrote_direct(state: &mut State, id: VolumeId) {
    state.volumes[id].stats.origin_waits += 1;
    if state.volumes[id]
        .live
        .as_ref()
        .is_some_and(|live| live.origin.needs_flush_soon())
    {
        state.nudge_destager(id);
    }
    state.start_destager(id);
}

/// Tells the policy of a direct write, and caches it if it went through.
fn remember_direct(
    state: &mut State,
    id: VolumeId,
    blocks: Blocks,
    bytes: &Range<u64>,
    data: &[Bytes],
    route: Route,
) {
    for (block, data) in blocks.iter().zip(data) {
        if route.way == Way::Through {
            let frame = state.dram.frame_for(id, block, None);
            let valid = state.block_size.sectors_within(block, bytes);
            state.dram.load(frame, data.clone(), valid);
            state.touch(id, block, Location::Dram(frame), Tier::Origin, route.touch);
        } else if !route.touch.streamed {
            let (access, mut heat) = (
                state.access(block, Tier::Origin, false, route.touch),
                Heat::default(),
            );
            let policy = &mut state.volumes[id].decide.policy;
            policy.access(&access, &mut heat);
            policy.evicted(block.0, heat, Tier::Dram);
        }
    }
    state.make_room(id);
}
