//! A volume's destager: decides what its origin is sent next, and when.

mod finish;
mod io;
mod pick;
mod salvage;
mod stall;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use hotplate_device::breathe;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, VolumeId};
use hotplate_policy::{DestageState, Pace};

use self::finish::{Score, finish_batch, finish_items};
use self::io::{Batch, Outcome};
use self::pick::{
    MAX_WINDOW, WINDOW_STEP, dirty_blocks_after, full_batch, pick_awaited, pick_more,
    pick_oldest_frames, pick_oldest_slots, pick_spills, window_size,
};
use self::stall::do_without_origin;
use crate::Volume;
use crate::dram::frames::List;
use crate::origin::Origin;
use crate::rescue::Stage;
use crate::state::State;

/// A write that no flush asks for is persisted after this long.
const MAX_UNPERSISTED_AGE: Duration = Duration::from_secs(30);
/// Likewise for a write that went straight to the origin.
const MAX_UNFLUSHED_AGE: Duration = Duration::from_secs(1);
const BATCHES_IN_FLIGHT: usize = 2;
/// With an origin that takes less for a block, destaging is mostly work for the CPU.
const FAST_BLOCK_TIME: Duration = Duration::from_micros(40);
const MAX_REST: Duration = Duration::from_secs(1);
/// For short waits on things that wake no one.
const SHORT_REST: Duration = Duration::from_millis(10);

enum Step {
    Write(Batch),
    /// Lists this many blocks for the next batches.
    Sort(usize),
    FlushOrigin,
    GiveUpFlash,
    FinishRescue,
    Rest(Duration),
}

pub(super) async fn run(volume: Volume) {
    let (id, engine) = (volume.id(), &volume.engine);
    while let Some(step) = engine.with(|state| next_step(state, id)) {
        let result = match step {
            Step::Rest(rest) => {
                let nudged = engine.until(|state| state.volumes[id].write_back.rest());
                engine.runtime.within(rest, nudged).await;
                continue;
            }
            Step::Write(batch) => volume.destage_all(batch).await,
            Step::Sort(blocks) => {
                volume.sort(blocks).await;
                continue;
            }
            Step::FlushOrigin => volume.flush_watched().await,
            Step::GiveUpFlash => volume.give_up_flash().await,
            Step::FinishRescue => volume.finish_rescue().await,
        };
        engine.with(|state| end_step(state, id, result));
    }
}

impl Volume {
    /// While destaging is at full speed, one batch is loaded while the last is written, and written
    /// while the last is flushed and recorded.
    async fn destage_all(&self, first: Batch) -> Result<(), IoError> {
        let (id, turns, mut result) = (self.id(), first.turns.clone(), Ok(()));
        let (mut is_steady, depth, mut next) = (first.may_be_followed, first.depth, Some(first));
        let (mut in_flight, mut reads) = (
            FuturesUnordered::new(),
            self.engine
                .with(|state| state.volumes[id].stats.reads.count),
        );
        loop {
            if let Some(mut batch) = next.take() {
                batch.turns = turns.clone();
                let blocks = self.complete(&mut batch).await;
                in_flight.push(async move { (blocks, self.destage(batch).await) });
            }
            if !is_steady || in_flight.len() == BATCHES_IN_FLIGHT {
                let Some((blocks, ended)) = in_flight.next().await else {
                    return result;
                };
                result = ended.and(result);
                if is_steady && result.is_ok() {
                    self.engine.with(|state| {
                        state.volumes[id].write_back.end_writing(&blocks);
                        state.reconsider(id, List::AwaitingFlush);
                    });
                }
            }
            next = (is_steady && result.is_ok())
                .then(|| {
                    self.engine
                        .with(|state| following_batch(state, id, &mut reads))
                })
                .flatten();
            is_steady = next
                .as_ref()
                .is_some_and(|next| next.may_be_followed && next.depth == depth);
        }
    }

    /// Picks the rest of its blocks, and returns them all in order.
    async fn complete(&self, batch: &mut Batch) -> Vec<Block> {
        while batch.room > 0 {
            breathe().await;
            self.engine.with(|state| pick_more(state, self.id(), batch));
        }
        batch.items.sort_by_key(|item| item.block);
        batch.items.iter().map(|item| item.block).collect()
    }

    /// A long window shortens the seeks, and is sorted outside the lock.
    async fn sort(&self, blocks: usize) {
        let (id, mut window) = (self.id(), Vec::with_capacity(blocks + WINDOW_STEP));
        let mut end = self
            .engine
            .with(|state| state.volumes[id].write_back.resume_after());
        for _ in 0..blocks.div_ceil(WINDOW_STEP) {
            let more;
            (more, end) = self
                .engine
                .with(|state| dirty_blocks_after(state, id, end, WINDOW_STEP));
            window.extend(more);
            breathe().await;
        }
        window.sort_unstable();
        window.dedup();
        self.engine
            .with(|state| state.volumes[id].write_back.set_window(window, end));
    }

    /// An error means that the batch achieved nothing.
    async fn destage(&self, batch: Batch) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let started = engine.runtime.now();
        let (outcomes, taken_back) = self.write_watched(&batch).await;
        if taken_back {
            let failure = outcomes.into_iter().find_map(|outcome| match outcome {
                Outcome::Failed(error) => Some(error),
                _ => None,
            });
            return failure.map_or(Ok(()), Err);
        }

        let mut score = Score::default();
        let step = engine.with(|state| state.blocks_per_step());
        for (items, outcomes) in batch.items.chunks(step).zip(outcomes.chunks(step)) {
            engine.with(|state| finish_items(state, id, items, outcomes, &mut score));
            breathe().await;
        }
        let (result, ticket) = engine.with(|state| {
            let result = finish_batch(state, id, score, started);
            let waits = state.volumes[id].write_back.is_writing(Blocks::ALL);
            (result, waits.then(|| state.store.draw_ticket()))
        });
        if let Some(ticket) = ticket {
            self.engine.flash.wait_for(ticket).await;
        }
        result
    }
}

fn next_step(state: &mut State, id: VolumeId) -> Option<Step> {
    state.volumes[id].write_back.begin_step();
    let step = choose_step(state, id);
    let volume = &mut state.volumes[id];
    if step.is_none() {
        volume.write_back.stop();
        volume.waiters.wake();
    }
    step
}

/// `None` when there is nothing left to do.
fn choose_step(state: &mut State, id: VolumeId) -> Option<Step> {
    let volume = &state.volumes[id];
    let live = (volume.live.as_ref()).filter(|live| !live.detached.load(Relaxed))?;
    let (is_unflushed, is_urgent) = (live.origin.wants_flush(), live.origin.needs_flush_soon());
    if is_finished(state, id, &live.origin) {
        // No dirty zeroes are left for these to stand for, or the volume is closed.
        if volume.claims.is_empty() {
            live.origin.holes.lock().clear();
        }
        return None;
    }
    let unflushed_for = state.volumes[id]
        .write_back
        .unflushed_for(is_unflushed, state.now);
    persist_aged_writes(state, id);
    let volume = &state.volumes[id];
    let retry_at = volume.write_back.setbacks().retry_at;
    if state.now < retry_at {
        return Some(Step::Rest(retry_at - state.now));
    }
    if state.store.copies().has_unrecorded_change() && volume.rescue.has_flash() {
        // Recording it may show that the mirror was taken over, and the origin with it.
        return Some(Step::Rest(SHORT_REST));
    }
    let awaiting = state.dram.lengths(id).of(List::AwaitingFlush);
    let is_flush_due = is_urgent
        || awaiting >= state.dram.limits().batch
        || unflushed_for.map_or(awaiting > 0, |age| age >= MAX_UNFLUSHED_AGE);
    let step = match volume.rescue.stage() {
        Stage::Salvaging => salvage_step(state, id),
        Stage::Spilling if state.dram.writes(id).has_caught_up() => Step::FinishRescue,
        _ => ordinary_step(state, id),
    };
    // A batch ends with a flush anyway.
    Some(if is_flush_due && matches!(step, Step::Rest(_)) {
        Step::FlushOrigin
    } else {
        step
    })
}

/// The batch that may be begun while others are in flight. Anything unusual waits for their end.
/// `reads` is the clients' count as of the last call.
fn following_batch(state: &mut State, id: VolumeId, reads: &mut u64) -> Option<Batch> {
    persist_aged_writes(state, id);
    let volume = &state.volumes[id];
    let has_readers = std::mem::replace(reads, volume.stats.reads.count) != *reads;
    let would_delay_hits = has_readers && volume.write_back.block_time() < FAST_BLOCK_TIME;
    let is_usual = !would_delay_hits
        && volume.rescue.has_flash()
        && state.store.is_working()
        && !state.store.copies().has_unrecorded_change()
        && (!volume.is_closed() || (volume.write_back.is_draining() && !state.store.is_stopping()))
        && !volume.origin_is_failing()
        && !volume.write_back.has_window_failed()
        && volume.claims.awaiting_destage().next().is_none()
        && state.dram.lengths(id).of(List::ToOrigin) == 0
        && long_window(state, id).is_none();
    is_usual.then(|| pick_paced(state, id, &mut Duration::default()))?
}

/// How many blocks to sort before the next batch, if that is more than one hold of the lock takes.
fn long_window(state: &State, id: VolumeId) -> Option<usize> {
    let (volume, blocks) = (&state.volumes[id], window_size(state, id));
    let high = volume
        .settings
        .policy
        .dirty_high_watermark
        .of(state.dirty_allowance(id));
    // Reclaim, in contrast, waits for the oldest chunks.
    let is_behind = !volume.writes_back()
        || (state.destageable_blocks(id) > high && volume.write_back.owed_blocks() == 0);
    (is_behind && blocks >= 2 * WINDOW_STEP && !volume.write_back.has_window())
        .then_some(blocks.min(MAX_WINDOW))
}

fn is_finished(state: &State, id: VolumeId, origin: &Origin) -> bool {
    let (volume, is_durable) = (&state.volumes[id], state.dram.writes(id).is_empty());
    if volume.rescue.is_under_way() {
        return false;
    }
    if volume.is_closed() && (!volume.write_back.is_draining() || state.store.is_stopping()) {
        // Whoever has the origin next knows nothing of what is still in flight to it.
        let is_idle = volume.claims.is_empty() && !origin.is_busy();
        return volume.write_back.is_retired() || (is_durable && is_idle);
    }
    state.destageable_blocks(id) == 0
        && is_durable
        && !origin.wants_flush()
        && state.dram.lengths(id).of(List::AwaitingFlush) == 0
}

fn salvage_step(state: &mut State, id: VolumeId) -> Step {
    if state.store.is_busy() {
        Step::Rest(SHORT_REST)
    } else if state.table().tally(id).destageable == 0 {
        Step::GiveUpFlash
    } else {
        pick_oldest_slots(state, id, full_batch(state), Batch::FULL_DEPTH)
            .map_or(Step::Rest(SHORT_REST), Step::Write)
    }
}

fn ordinary_step(state: &mut State, id: VolumeId) -> Step {
    if let Some(blocks) = long_window(state, id) {
        return Step::Sort(blocks);
    }
    let spills_first = state.volumes[id].write_back.is_turn_of_spills();
    let mut rest = MAX_REST;
    for spills in [spills_first, !spills_first] {
        let batch = if spills {
            pick_spills(state, id)
        } else {
            pick_awaited(state, id).or_else(|| pick_paced(state, id, &mut rest))
        };
        if let Some(batch) = batch {
            if spills {
                state.volumes[id].write_back.note_spill();
            }
            return Step::Write(batch);
        }
    }
    Step::Rest(rest)
}

fn pick_paced(state: &mut State, id: VolumeId, rest: &mut Duration) -> Option<Batch> {
    let load = destage_state(state, id);
    let (blocks, depth) = match state.volumes[id].decide.pacer.pace(&load) {
        Pace::Destage { blocks, depth } => (blocks as usize, depth as usize),
        Pace::Rest(wanted) => {
            *rest = wanted.min(MAX_REST);
            return None;
        }
    };
    *rest = SHORT_REST;
    if !state.volumes[id].rescue.has_flash() {
        return pick_oldest_frames(state, id, blocks, depth);
    }
    // Dirty blocks reach the origin by way of flash, so some must be there.
    let must_shrink =
        load.pressed || load.owed_blocks > 0 || load.dirty_blocks > load.allowance_blocks / 2;
    if must_shrink && state.table().tally(id).destageable < blocks as u64 {
        let writes = state.dram.writes(id);
        let last = writes.oldest_first().nth(blocks).map(|(stamp, _)| stamp);
        let last = last.unwrap_or(writes.last_stamp());
        persist_through(state, id, Some(last));
    }
    let batch = pick_oldest_slots(state, id, blocks, depth)?;
    Some(Batch {
        may_be_followed: depth >= Batch::FULL_DEPTH,
        ..batch
    })
}

fn destage_state(state: &State, id: VolumeId) -> DestageState {
    let volume = &state.volumes[id];
    let on_flash = state
        .table()
        .dirty_chunks(id)
        .first()
        .map(|chunk| Duration::from_secs(chunk.since.into()));
    let in_dram = state
        .dram
        .writes(id)
        .oldest_first()
        .next()
        .map(|(_, unpersisted)| unpersisted.since);
    let oldest = on_flash
        .into_iter()
        .chain(in_dram)
        .min()
        .unwrap_or(state.now);
    let chunks = u64::from(state.table().open_chunks().max(1));
    let free =
        (volume.rescue.has_flash()).then(|| u64::from(state.table().free_chunks()) * 100 / chunks);
    let in_flight = volume.write_back.blocks_in_flight();
    DestageState {
        now: state.now,
        dirty_blocks: state.destageable_blocks(id).saturating_sub(in_flight),
        allowance_blocks: state.dirty_allowance(id),
        oldest_dirty_age: state.now.saturating_sub(oldest),
        foreground_requests: volume.stats.reads.count + volume.stats.writes.count,
        origin_requests: volume.stats.origin_waits,
        last_write: volume.stats.last_write,
        pressed: !volume.writes_back() || state.destageable_blocks(id) >= state.dirty_allowance(id),
        owed_blocks: volume.write_back.owed_blocks().saturating_sub(in_flight),
        failures: volume.write_back.setbacks().in_a_row,
        flash_fill_percent: 100 - free.unwrap_or(0) as u8,
    }
}

fn persist_aged_writes(state: &mut State, id: VolumeId) {
    let volume = &state.volumes[id];
    let user_limit = volume.settings.policy.max_dirty_age.0.map(|age| age.0);
    let limit = user_limit.map_or(MAX_UNPERSISTED_AGE, |age| age.min(MAX_UNPERSISTED_AGE));
    let unasked = state.dram.writes(id).not_due();
    let last = unasked
        .take_while(|(_, unpersisted)| state.now - unpersisted.since >= limit)
        .last();
    persist_through(state, id, last.map(|(stamp, _)| stamp));
}

fn persist_through(state: &mut State, id: VolumeId, stamp: Option<u64>) {
    if stamp.is_some_and(|stamp| state.dram.make_due(id, stamp)) {
        state.start_persisting(id);
    }
}

fn end_step(state: &mut State, id: VolumeId, result: Result<(), IoError>) {
    let has_failed = result.is_err();
    state.volumes[id].write_back.end_step(result);
    if !has_failed {
        return state.reconsider(id, List::AwaitingFlush);
    }
    let (load, volume) = (destage_state(state, id), &mut state.volumes[id]);
    if let Pace::Rest(rest) = volume.decide.pacer.pace(&load) {
        volume.write_back.rest_until(state.now + rest);
    }
    do_without_origin(state, id);
}
