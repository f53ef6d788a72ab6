//! Frees chunks: rewrites the blocks that are dirty or that the policy keeps, and drops the rest.
//!
//! It never waits for an origin. It asks the destager to get ahead of it instead.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::Buf;

use crate::engine::Engine;
use crate::flash::chunks::Reason;
use crate::flash::media::{Media, SlotRead, SlotRef};
use crate::index::Location;
use crate::state::State;
use crate::state::log::Rewrite;
use crate::units::{ChunkId, Sectors, VolumeId};

const MAX_VICTIMS: u32 = 8;
/// Victims in a row that may give next to nothing, while writers wait, before the policy is overruled.
const BARREN_WHILE_STARVED: u32 = 32;
const PAUSE_WHEN_STUCK: Duration = Duration::from_millis(100);

struct Round {
    media: Arc<Media>,
    victims: Vec<(VolumeId, ChunkId)>,
    to_read: Vec<SlotRef>,
}

pub(super) async fn run(engine: Arc<Engine>) {
    while let Some(round) = engine.with(State::next_round) {
        let reads = round.media.read_slots(&round.to_read).await;
        let ticket = engine.with(|state| {
            round
                .to_read
                .iter()
                .zip(reads)
                .for_each(|(slot, read)| state.rewrite(slot, read));
            state.draw_ticket()
        });
        engine.until_flash(|state| state.is_honoured(ticket)).await;
        if !engine.with(|state| state.end_round(&round)) {
            engine.runtime.sleep(PAUSE_WHEN_STUCK).await;
        }
    }
}

impl State {
    fn next_round(&mut self) -> Option<Round> {
        let round = self.plan_round();
        if round.is_none() {
            self.running.reclaim = false;
            self.flash_waiters.wake();
        }
        round
    }

    fn plan_round(&mut self) -> Option<Round> {
        let media = self.working_log()?.media.clone();
        let free = self.chunks.free_count();
        // Each victim's rewrites may open one chunk, and writers should not have to stop meanwhile.
        let most = free.div_ceil(2).clamp(1, MAX_VICTIMS);
        let wanted = self.free_chunks_wanted().saturating_sub(free).min(most);
        let mut round = Round {
            media,
            victims: Vec::new(),
            to_read: Vec::new(),
        };
        for (id, chunks) in self.flash_debtors(wanted) {
            for _ in 0..chunks.min(u64::from(most) - round.victims.len() as u64) {
                self.take_victim(&mut round, id, false);
            }
        }
        if round.victims.is_empty() && wanted > 0 && self.working_log()?.starved {
            // Those who should give have only dirty data, and someone is waiting.
            let mut ids = self.volumes.ids();
            ids.retain(|&id| self.volumes[id].holdings.chunks > 0);
            ids.sort_by_key(|&id| {
                Reverse(
                    self.volumes[id].holdings.chunks
                        / u64::from(self.volumes[id].settings.priority),
                )
            });
            let mut tries = [false, true]
                .into_iter()
                .flat_map(|desperate| ids.iter().map(move |&id| (id, desperate)));
            tries.find(|&(id, desperate)| self.take_victim(&mut round, id, desperate));
        }
        self.working_log()?.reserved_chunks = round.victims.len() as u32;
        (!round.victims.is_empty()).then_some(round)
    }

    fn take_victim(&mut self, round: &mut Round, id: VolumeId, desperate: bool) -> bool {
        let Some((chunk, reason)) = self
            .chunks
            .take_victim(&mut self.volumes[id].holdings, desperate)
        else {
            self.press_destager(id);
            return false;
        };
        round.victims.push((id, chunk));
        let geometry = self.chunks.geometry;
        let (barren, starved) = self
            .working_log()
            .map_or((0, false), |log| (log.barren_victims, log.starved));
        let overruled = barren >= geometry.chunks || (starved && barren >= BARREN_WHILE_STARVED);
        let most_kept = match reason {
            _ if self.chunks.free_count() == 0 => 0,
            Reason::Unfilled => 0,
            Reason::Oldest if overruled => geometry.chunk_slots() / 2,
            Reason::Oldest | Reason::Sparse => geometry.chunk_slots(),
        };
        let occupancy = self.occupancy(id);
        let (mut kept, mut kept_dirty) = (0, 0);
        for slot in geometry.slots_of(chunk) {
            let Some(block) = self.slots.block(slot) else {
                continue;
            };
            let wanted = reason == Reason::Sparse
                || self.with_heat(id, Location::Flash(slot), |policy, heat| {
                    policy.keep(block.0, heat, &occupancy)
                });
            let slot = self.slot_ref(slot).expect("it has a block");
            let dirty = slot.content.masks.is_dirty();
            kept_dirty += u64::from(dirty);
            if !dirty && (!wanted || kept >= most_kept) {
                self.condemn(slot.slot);
                continue;
            }
            kept += 1;
            match self.copy_in_dram(id, &slot) {
                Some(data) => self.rewrite(&slot, SlotRead::Good(data)),
                None => round.to_read.push(slot),
            }
        }
        if kept_dirty > 0 && reason == Reason::Oldest {
            self.hurry_destager(id, kept_dirty);
        }
        if let Some(log) = self.working_log() {
            log.barren_victims = if kept * 8 > geometry.chunk_slots() * 7 {
                barren + 1
            } else {
                0
            };
        }
        true
    }

    fn rewrite(&mut self, then: &SlotRef, read: SlotRead) {
        let Some(mut from) = self.still_current(then) else {
            return;
        };
        if self.judge(&from, &read).is_err() {
            return;
        }
        let data = match read {
            SlotRead::Good(data) => data,
            // What is lost must go on being known as lost.
            SlotRead::Mismatch | SlotRead::Failed(_) => {
                from.content.masks.valid = Sectors::NONE;
                Buf::zeroed(self.block_size.bytes()).freeze()
            }
        };
        if let Some(log) = self.working_log() {
            log.rewrites.push_back(Rewrite { from, data });
        }
    }

    /// False if no victim could be emptied.
    fn end_round(&mut self, round: &Round) -> bool {
        let mut freed = false;
        for &(id, chunk) in &round.victims {
            if self.chunks.is_reclaiming(chunk) {
                self.chunks.put_back(chunk, &mut self.volumes[id].holdings);
            } else {
                freed = true;
            }
        }
        if let Some(log) = self.working_log() {
            log.reserved_chunks = 0;
        }
        self.start_commit();
        freed
    }
}
