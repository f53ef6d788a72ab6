//! A volume's destager: decides what its origin is sent next, and when.

mod finish;
mod io;
mod pick;
mod salvage;
mod stall;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hotplate_policy::{DestageState, Pace};

use self::finish::Score;
use self::io::{Batch, Outcome};
use crate::Volume;
use crate::engine::{Engine, Waiters};
use crate::flash::chunks::DirtyChunk;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::FlashUse;
use crate::units::{Block, Blocks, VolumeId};
use hotplate_export::IoError;

/// A write that no flush asks for is saved after this long.
const MAX_UNSAVED_AGE: Duration = Duration::from_secs(30);
/// Likewise for a write that went straight to the origin.
const MAX_UNFLUSHED_AGE: Duration = Duration::from_secs(1);
const MAX_REST: Duration = Duration::from_secs(1);
/// For short waits on things that wake no one.
const SHORT_REST: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct Destager {
    pub running: bool,
    /// The origin's fingerprint is taken, so it must stay as it is unless a drain or a rescue needs it.
    pub retired: bool,
    nudged: bool,
    resting: Waiters,
    /// The next blocks to destage, in address order.
    window: VecDeque<Block>,
    /// The window's last chunk. The next window starts after it if this one had failures.
    window_end: Option<DirtyChunk>,
    window_failed: bool,
    /// In address order. A block stays here until its being clean is durable.
    writing: Vec<Block>,
    /// Blocks to destage at full speed, whatever the watermarks say.
    owed_blocks: u64,
    spilled_last: bool,
    unflushed_since: Option<Duration>,
    retry_at: Duration,
    /// Attempts in a row that achieved nothing.
    pub failures: u32,
    pub failed_batches: u64,
    pub last_error: Option<IoError>,
    /// What a block has recently taken; zero until measured.
    pub block_time: Duration,
}

impl Destager {
    pub fn nudge(&mut self) {
        self.nudged = true;
        self.resting.wake();
    }

    pub fn is_writing(&self, blocks: Blocks) -> bool {
        let next = self.writing.partition_point(|&block| block < blocks.first);
        self.writing
            .get(next)
            .is_some_and(|&block| block < blocks.end)
    }

    pub fn press(&mut self, blocks: u64) {
        self.owed_blocks = self.owed_blocks.max(blocks);
    }
}

enum Step {
    Write(Batch),
    FlushOrigin,
    GiveUpFlash,
    FinishRescue,
    Rest(Duration),
}

pub(super) async fn run(volume: Volume) {
    let (id, engine) = (volume.id(), &volume.engine);
    while let Some(step) = engine.with(|state| state.next_step(id)) {
        let result = match step {
            Step::Rest(rest) => {
                let nudged = engine.until(|state| {
                    let destager = &mut state.volumes[id].destager;
                    if destager.nudged {
                        Ok(())
                    } else {
                        Err(&mut destager.resting)
                    }
                });
                engine.within(rest, nudged).await;
                continue;
            }
            Step::Write(batch) => volume.destage(batch).await,
            Step::FlushOrigin => volume.flush_watched().await,
            Step::GiveUpFlash => volume.give_up_flash().await,
            Step::FinishRescue => volume.finish_rescue().await,
        };
        engine.with(|state| state.end_step(id, result));
    }
}

impl Volume {
    /// An error means that the batch achieved nothing.
    async fn destage(&self, mut batch: Batch) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let started = engine.runtime.now();
        while batch.room > 0 {
            Engine::breathe().await;
            engine.with(|state| state.pick_more(id, &mut batch));
        }
        batch.items.sort_by_key(|item| item.block);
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
            engine.with(|state| state.finish_items(id, items, outcomes, &mut score));
            Engine::breathe().await;
        }
        let (result, ticket) = engine.with(|state| {
            let result = state.finish_batch(id, score, state.now - started);
            let waits = !state.volumes[id].destager.writing.is_empty();
            (result, waits.then(|| state.draw_ticket()))
        });
        if let Some(ticket) = ticket {
            self.engine
                .until_flash(|state| state.is_honoured(ticket))
                .await;
        }
        result
    }
}

impl State {
    /// Reclaim has had to rewrite this many of the volume's dirty blocks.
    pub fn hurry_destager(&mut self, id: VolumeId, rewritten: u64) {
        let volume = &mut self.volumes[id];
        let (owed, dirty) = (
            volume.destager.owed_blocks,
            volume.holdings.tally.destageable,
        );
        let owed = volume.decide.pacer.owed_after(rewritten, owed, dirty);
        volume.destager.press(owed);
        self.nudge_destager(id);
    }

    /// Reclaim can free nothing until the volume's dirty data goes.
    pub fn press_destager(&mut self, id: VolumeId) {
        let volume = &mut self.volumes[id];
        if volume.holdings.tally.destageable > 0 {
            let blocks = (volume.holdings.tally.destageable / 4)
                .max(self.chunks.geometry.chunk_slots().into());
            volume.destager.press(blocks);
            self.nudge_destager(id);
        }
    }

    fn next_step(&mut self, id: VolumeId) -> Option<Step> {
        self.volumes[id].destager.nudged = false;
        let step = self.choose_step(id);
        let volume = &mut self.volumes[id];
        if step.is_none() {
            volume.destager.running = false;
            volume.destager.owed_blocks = 0;
            volume.destager.window = VecDeque::new();
            volume.waiters.wake();
        }
        step
    }

    fn choose_step(&mut self, id: VolumeId) -> Option<Step> {
        let now = self.now;
        let volume = &mut self.volumes[id];
        let served = volume
            .served
            .as_ref()
            .filter(|served| !served.detached.load(Relaxed))?;
        let origin = &served.origin;
        let (unflushed, urgent) = (origin.wants_flush(), origin.needs_flush_soon());
        let finished = match volume.is_closed() && (volume.drains == 0 || self.stopping) {
            true => {
                // Whoever has the origin next knows nothing of what is still in flight to it.
                let is_idle = volume.claims.is_empty() && !origin.is_busy();
                volume.destager.retired || (volume.unsaved.is_empty() && is_idle)
            }
            false => {
                volume.destageable_blocks() == 0
                    && volume.unsaved.is_empty()
                    && !unflushed
                    && volume.lists.len.of(List::AwaitingFlush) == 0
            }
        };
        if finished && !volume.flash_use.is_failing() {
            volume.destager.unflushed_since = None;
            // No dirty zeroes are left for these to stand for, or the volume is closed.
            if volume.claims.is_empty() {
                origin.holes.lock().clear();
            }
            return None;
        }
        let since = volume.destager.unflushed_since.unwrap_or(now);
        volume.destager.unflushed_since = unflushed.then_some(since);
        self.save_aged_writes(id);
        let volume = &mut self.volumes[id];
        if now < volume.destager.retry_at {
            return Some(Step::Rest(volume.destager.retry_at - now));
        }
        if self.mirror_loss_unrecorded && volume.flash_use == FlashUse::Active {
            // Recording it may show that the mirror was taken over, and the origin with it.
            return Some(Step::Rest(SHORT_REST));
        }
        let awaiting = volume.lists.len.of(List::AwaitingFlush);
        let flush_due = urgent
            || awaiting >= self.dram.batch
            || (unflushed && now - since >= MAX_UNFLUSHED_AGE)
            || (awaiting > 0 && !unflushed);
        let step = match volume.flash_use {
            FlashUse::Salvaging => self.salvage_step(id),
            FlashUse::Spilling if volume.is_saved_through(volume.save_through) => {
                Step::FinishRescue
            }
            _ => self.ordinary_step(id),
        };
        // A batch ends with a flush anyway.
        Some(if flush_due && matches!(step, Step::Rest(_)) {
            Step::FlushOrigin
        } else {
            step
        })
    }

    fn salvage_step(&mut self, id: VolumeId) -> Step {
        if self.running.uses_flash() {
            Step::Rest(SHORT_REST)
        } else if self.volumes[id].holdings.tally.destageable == 0 {
            Step::GiveUpFlash
        } else {
            self.pick_oldest_slots(id, self.full_batch(), Batch::FULL_DEPTH)
                .map_or(Step::Rest(SHORT_REST), Step::Write)
        }
    }

    fn ordinary_step(&mut self, id: VolumeId) -> Step {
        // Spills take turns with the rest, so that neither waits for ever.
        let spills_first = !std::mem::take(&mut self.volumes[id].destager.spilled_last);
        let mut rest = MAX_REST;
        for spills in [spills_first, !spills_first] {
            let batch = if spills {
                self.pick_spills(id)
            } else {
                self.pick_awaited(id)
                    .or_else(|| self.pick_paced(id, &mut rest))
            };
            if let Some(batch) = batch {
                self.volumes[id].destager.spilled_last = spills;
                return Step::Write(batch);
            }
        }
        Step::Rest(rest)
    }

    fn pick_paced(&mut self, id: VolumeId, rest: &mut Duration) -> Option<Batch> {
        let load = self.destage_state(id);
        let (blocks, depth) = match self.volumes[id].decide.pacer.pace(&load) {
            Pace::Destage { blocks, depth } => (blocks as usize, depth as usize),
            Pace::Rest(wanted) => {
                *rest = wanted.min(MAX_REST);
                return None;
            }
        };
        *rest = SHORT_REST;
        if self.volumes[id].flash_use != FlashUse::Active {
            return self.pick_oldest_frames(id, blocks, depth);
        }
        // Dirty blocks reach the origin by way of flash, so some must be there.
        let volume = &mut self.volumes[id];
        let must_shrink =
            load.pressed || load.owed_blocks > 0 || load.dirty_blocks > load.allowance_blocks / 2;
        if must_shrink && volume.holdings.tally.destageable < blocks as u64 {
            let last = volume
                .unsaved
                .keys()
                .nth(blocks)
                .copied()
                .or(Some(volume.last_stamp));
            self.save_through(id, last);
        }
        self.pick_oldest_slots(id, blocks, depth)
    }

    fn destage_state(&self, id: VolumeId) -> DestageState {
        let volume = &self.volumes[id];
        let on_flash = volume
            .holdings
            .dirty
            .first()
            .map(|chunk| Duration::from_secs(chunk.since.into()));
        let in_dram = volume
            .unsaved
            .first_key_value()
            .map(|(_, unsaved)| unsaved.since);
        let oldest = on_flash
            .into_iter()
            .chain(in_dram)
            .min()
            .unwrap_or(self.now);
        let chunks = u64::from(self.chunks.geometry.chunks);
        let free = (volume.flash_use == FlashUse::Active)
            .then(|| u64::from(self.chunks.free_count()) * 100 / chunks);
        DestageState {
            now: self.now,
            dirty_blocks: volume.destageable_blocks(),
            allowance_blocks: self.dirty_allowance(id),
            oldest_dirty_age: self.now.saturating_sub(oldest),
            foreground_requests: volume.stats.reads.count + volume.stats.writes.count,
            origin_requests: volume.stats.origin_waits,
            last_write: volume.stats.last_write,
            pressed: !volume.writes_back()
                || volume.destageable_blocks() >= self.dirty_allowance(id),
            owed_blocks: volume.destager.owed_blocks,
            failures: volume.destager.failures,
            flash_fill_percent: 100 - free.unwrap_or(0) as u8,
        }
    }

    fn save_aged_writes(&mut self, id: VolumeId) {
        let volume = &self.volumes[id];
        let user_limit = volume.settings.policy.max_dirty_age.0.map(|age| age.0);
        let limit = user_limit.map_or(MAX_UNSAVED_AGE, |age| age.min(MAX_UNSAVED_AGE));
        let unasked = volume.unsaved.range(volume.save_through + 1..);
        let last = unasked
            .take_while(|(_, unsaved)| self.now - unsaved.since >= limit)
            .last();
        self.save_through(id, last.map(|(&stamp, _)| stamp));
    }

    fn save_through(&mut self, id: VolumeId, stamp: Option<u64>) {
        if let Some(stamp) = stamp.filter(|&stamp| stamp > self.volumes[id].save_through) {
            self.volumes[id].save_through = stamp;
            self.start_saving(id);
        }
    }

    fn end_step(&mut self, id: VolumeId, result: Result<(), IoError>) {
        let destager = &mut self.volumes[id].destager;
        destager.writing = Vec::new();
        match result {
            Ok(()) => {
                (destager.failures, destager.unflushed_since) = (0, None);
                self.reconsider(id, List::AwaitingFlush);
            }
            Err(error) => {
                destager.failures += 1;
                destager.failed_batches += 1;
                destager.last_error = Some(error);
                let load = self.destage_state(id);
                let volume = &mut self.volumes[id];
                if let Pace::Rest(rest) = volume.decide.pacer.pace(&load) {
                    volume.destager.retry_at = self.now + rest;
                }
                self.do_without_origin(id);
            }
        }
    }
}
