//! Frees chunks: rewrites the blocks that are dirty or that the policy keeps, and drops the rest.
//!
//! It never waits for an origin. It asks the destager to get ahead of it instead.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::Buf;
use hotplate_flash::{ChunkId, Ground, Media, Sectors, SlotRead, SlotRef, StoreJob, VolumeId};

use crate::dram::index::Location;
use crate::engine::Engine;
use crate::state::State;

const MAX_VICTIMS: u32 = 8;
/// Victims in a row that may give next to nothing, while writers wait, before the policy is overruled.
const BARREN_WHILE_STARVED: u32 = 32;
const PAUSE_WHEN_STUCK: Duration = Duration::from_millis(100);

struct Round {
    media: Arc<Media>,
    victims: Vec<ChunkId>,
    to_read: Vec<SlotRef>,
}

pub(super) async fn run(engine: Arc<Engine>) {
    while let Some(round) = engine.with(next_round) {
        let reads = round.media.read_slots(&round.to_read).await;
        let ticket = engine.with(|state| {
            round
                .to_read
                .iter()
                .zip(reads)
                .for_each(|(slot, read)| rewrite(state, slot, read));
            state.store.draw_ticket()
        });
        engine.flash.wait_for(ticket).await;
        if !engine.with(|state| state.store.end_reclaiming(&round.victims)) {
            engine.runtime.sleep(PAUSE_WHEN_STUCK).await;
        }
    }
}

fn next_round(state: &mut State) -> Option<Round> {
    let round = plan_round(state);
    if round.is_none() {
        state.store.end(StoreJob::Reclaim);
    }
    round
}

fn plan_round(state: &mut State) -> Option<Round> {
    let media = state.store.copies().working_lead().ok()?;
    let free = state.table().free_chunks();
    // Each victim's rewrites may open one chunk, and writers should not have to stop meanwhile.
    let most = free.div_ceil(2).clamp(1, MAX_VICTIMS);
    let wanted = state
        .table()
        .free_chunks_wanted()
        .saturating_sub(free)
        .min(most);
    let mut round = Round {
        media,
        victims: Vec::new(),
        to_read: Vec::new(),
    };
    let ordinary = if state.store.is_evacuating() {
        most.div_ceil(2)
    } else {
        most
    };
    for (id, chunks) in state.flash_debtors(wanted.min(ordinary)) {
        for _ in 0..chunks.min(u64::from(ordinary) - round.victims.len() as u64) {
            take_victim(state, &mut round, id, false);
        }
    }
    if round.victims.is_empty() && wanted > 0 && state.store.is_starved() {
        // Those who should give have only dirty data, and someone is waiting.
        let mut ids = state.volumes.ids();
        ids.retain(|&id| state.table().chunk_count(id) > 0);
        ids.sort_by_key(|&id| {
            Reverse(state.table().chunk_count(id) / u64::from(state.volumes[id].settings.priority))
        });
        let mut tries = [false, true]
            .into_iter()
            .flat_map(|desperate| ids.iter().map(move |&id| (id, desperate)));
        tries.find(|&(id, desperate)| take_victim(state, &mut round, id, desperate));
    }
    if state.store.is_evacuating() && free >= (state.table().free_chunks_wanted() / 2).max(2) {
        take_evacuees(state, &mut round, most as usize);
    }
    state.store.begin_reclaiming(round.victims.len());
    (!round.victims.is_empty()).then_some(round)
}

fn take_evacuees(state: &mut State, round: &mut Round, most: usize) {
    if !state.store.may_move_dirty_blocks() {
        state
            .volumes
            .ids()
            .into_iter()
            .for_each(|id| press_destager(state, id));
    }
    while round.victims.len() < most
        && let Some((id, chunk, ground)) = state.store.take_evacuee()
    {
        sort_out(state, round, id, chunk, ground);
    }
}

fn take_victim(state: &mut State, round: &mut Round, id: VolumeId, desperate: bool) -> bool {
    let Some((chunk, ground)) = state.store.take_victim(id, desperate) else {
        press_destager(state, id);
        return false;
    };
    let kept = sort_out(state, round, id, chunk, ground);
    state.store.note_kept(kept);
    true
}

/// Decides on each block of a victim, and returns how many are kept.
fn sort_out(
    state: &mut State,
    round: &mut Round,
    id: VolumeId,
    chunk: ChunkId,
    ground: Ground,
) -> u32 {
    round.victims.push(chunk);
    let geometry = state.table().geometry();
    let (barren, starved) = (state.store.barren_victims(), state.store.is_starved());
    let overruled =
        barren >= state.table().open_chunks() || (starved && barren >= BARREN_WHILE_STARVED);
    let most_kept = match ground {
        _ if state.table().free_chunks() == 0 => 0,
        Ground::Unfilled | Ground::Failed => 0,
        Ground::Oldest if overruled => geometry.chunk_slots() / 2,
        Ground::Oldest | Ground::Sparse | Ground::Vacated => geometry.chunk_slots(),
    };
    let occupancy = state.occupancy(id);
    let (mut kept, mut kept_dirty) = (0, 0);
    for slot in geometry.slots_of(chunk) {
        let Some(block) = state.table().content(slot).map(|content| content.block) else {
            continue;
        };
        let wanted = ground == Ground::Sparse
            || (ground == Ground::Vacated && occupancy.flash_has_room)
            || state.with_heat(id, Location::Flash(slot), |policy, heat| {
                policy.keep(block.0, heat, &occupancy)
            });
        let slot = state.table().slot_ref(slot).expect("it has a block");
        let dirty = slot.content.masks.is_dirty();
        kept_dirty += u64::from(dirty);
        if !dirty && (!wanted || kept >= most_kept) {
            state.store.condemn(slot.slot);
            continue;
        }
        kept += 1;
        match state.dram.copy_of(id, &slot) {
            Some(data) => rewrite(state, &slot, SlotRead::Good(data)),
            None => round.to_read.push(slot),
        }
    }
    if kept_dirty > 0 && ground == Ground::Oldest {
        hurry_destager(state, id, kept_dirty);
    }
    kept
}

fn rewrite(state: &mut State, then: &SlotRef, read: SlotRead) {
    let Some(mut from) = state.table().still_current(then) else {
        return;
    };
    let was_stranded = state.table().is_stranded(from.slot);
    let may_move = match state.judge(&from, &read) {
        Ok(()) => !from.content.masks.is_dirty() || state.store.note_readable(from.slot),
        Err(_) => state.store.note_unreadable(from.slot),
    };
    if state.table().is_stranded(from.slot) != was_stranded {
        // That changes what there is to destage.
        let id = state.table().volume_of(from.slot);
        state.volumes[id].waiters.wake();
        state.nudge_destager(id);
    }
    if !may_move {
        return;
    }
    let data = match read {
        SlotRead::Good(data) => data,
        // What is lost must go on being known as lost.
        SlotRead::Mismatch | SlotRead::Failed(_) => {
            from.content.masks.valid = Sectors::NONE;
            Buf::zeroed(state.block_size.bytes()).freeze()
        }
    };
    state.store.rewrite(from, data);
}

/// Reclaim has had to rewrite this many of the volume's dirty blocks.
fn hurry_destager(state: &mut State, id: VolumeId, rewritten: u64) {
    let (dirty, volume) = (state.table().tally(id).destageable, &mut state.volumes[id]);
    let owed = volume.write_back.owed_blocks();
    let owed = volume.decide.pacer.owed_after(rewritten, owed, dirty);
    volume.write_back.press(owed);
    state.nudge_destager(id);
}

/// Reclaim can free nothing until the volume's dirty data goes.
fn press_destager(state: &mut State, id: VolumeId) {
    if state.table().tally(id).destageable > 0 {
        let blocks = (state.table().tally(id).destageable / 4)
            .max(state.table().geometry().chunk_slots().into());
        state.volumes[id].write_back.press(blocks);
        state.nudge_destager(id);
    }
}
