//! Group commit: chooses the frames of each commit, and tells the index what has become durable.

use std::sync::Arc;
use std::time::Duration;

use hotplate_flash::{Applied, BlockData, Commit, Content, Masks, StoreJob, Stored, VolumeId};

use crate::dram::Snapshot;
use crate::dram::frames::List;
use crate::dram::id::FrameId;
use crate::engine::Engine;
use crate::state::State;

/// While clients wait for commits, each has only so much else in it, and only one at a time has any.
const BACKGROUND_BYTES: u64 = 256 << 10;
/// How long after the last they are expected to wait for another.
const AWAITED_FOR: Duration = Duration::from_millis(20);

/// Several of these may run. Whichever finds the oldest commit written finishes it.
pub(super) async fn run(engine: Arc<Engine>) {
    let mut next = engine.with(next_commit);
    while let Some((mut commit, frames)) = next {
        let started = engine.runtime.now();
        // It fails only with the flash.
        let _ = engine.flash.commit(&mut commit).await;
        next = engine.with(|state| {
            if state.block_size.bytes_of(frames.len() as u64) >= 2 * BACKGROUND_BYTES {
                state
                    .flash_pace
                    .note(frames.len() as u32, started, state.now);
            }
            state.written.insert(commit.number(), (commit, frames));
            while let Some((commit, frames)) = state.written.remove(&state.store.next_to_finish()) {
                finish(state, commit, frames);
            }
            next_commit(state)
        });
    }
}

fn next_commit(state: &mut State) -> Option<(Commit, Vec<Snapshot>)> {
    let next = state.store.begin_commit().and_then(|mut commit| {
        let (frames, narrowings) = (
            gather_frames(state, &mut commit),
            2 * state.blocks_per_step(),
        );
        Some((state.store.complete_commit(commit, narrowings)?, frames))
    });
    if next.is_none() {
        state.store.end(StoreJob::Commit);
    }
    if state.table().free_chunks() < state.table().free_chunks_wanted() {
        state.store.start(StoreJob::Reclaim);
    }
    next
}

/// Writes that someone waits for come first, then evicted blocks.
fn gather_frames(state: &mut State, commit: &mut Commit) -> Vec<Snapshot> {
    let (is_admitting, volumes) = (state.admissions_due(), state.committers_in_turn());
    let (mut room, mut due, mut added) = (commit.room(), Vec::new(), Vec::new());
    for &id in &volumes {
        let mut frames = state.dram.frames_due(id, room);
        frames.retain(|&frame| !state.store.is_changing(state.dram[frame].slot));
        room -= frames.len();
        due.extend((!frames.is_empty()).then_some((id, frames)));
    }
    if let ([(id, frames)], false) = (&due[..], is_admitting) {
        state.store.try_inline(commit, *id, frames.len());
    }
    for (_, frames) in due {
        add_frames(state, commit, frames, &mut added);
        state.awaited_until = state.now + AWAITED_FOR;
    }
    commit.go_on_in_background(background_blocks(state));
    for id in volumes {
        let room = if is_admitting { commit.room() } else { 0 };
        let evicted = state.dram.frames_in(id, List::ToFlash).take(room);
        let evicted = evicted.filter(|&frame| !state.store.is_changing(state.dram[frame].slot));
        add_frames(state, commit, evicted.collect(), &mut added);
        if !state.dram.writes(id).has_due() && state.dram.lengths(id).of(List::ToFlash) == 0 {
            state.note_nothing_to_commit(id);
        }
        if state.exceeds_flash_share(id) {
            state.store.start(StoreJob::Reclaim);
        }
    }
    added
}

/// How many blocks that no client waits for the next commit may have.
fn background_blocks(state: &State) -> usize {
    let table = state.table();
    // Else the clients would soon be waiting for room.
    let is_behind = table.free_chunks() < table.free_chunks_wanted() / 2
        || state.dram.total_lengths().outgoing() >= state.outgoing_limit() * 3 / 4;
    match state.store.has_background_in_flight() {
        _ if state.now >= state.awaited_until || is_behind => usize::MAX,
        true => 0,
        false => state.block_size.count_in(BACKGROUND_BYTES) as usize,
    }
}

/// The frames are one volume's.
fn add_frames(
    state: &mut State,
    commit: &mut Commit,
    frames: Vec<FrameId>,
    added: &mut Vec<Snapshot>,
) {
    for frame_id in frames {
        let frame = &state.dram[frame_id];
        let (id, block, replaces) = (frame.volume, frame.block, frame.slot);
        let before = state.table().masks(replaces);
        let mut masks = Masks {
            valid: frame.valid,
            dirty: before.dirty | frame.unpersisted,
        };
        if masks.valid != masks.dirty && state.is_unflushed(frame_id) {
            // Invariant 4: the origin may yet lose what the other sectors were read from.
            masks.valid &= masks.dirty | before.valid;
        }
        if masks == Masks::NONE {
            state.drop_frame(frame_id);
            continue;
        }
        let heat = replaces.map_or(frame.heat.0, |slot| state.table().heat(slot));
        let pick_up = || {
            let snapshot = state.dram.begin_persisting(frame_id, state.now);
            let (data, dirty_since) = (snapshot.data.clone(), snapshot.since.as_secs() as u32);
            added.push(snapshot);
            BlockData { data, dirty_since }
        };
        let content = Content {
            block,
            crc: 0,
            heat,
            masks,
        };
        if !state
            .store
            .add_block(commit, id, replaces, content, pick_up)
        {
            return state.volumes[id].waiters.wake();
        }
    }
}

fn finish(state: &mut State, mut commit: Commit, frames: Vec<Snapshot>) {
    if !state.store.is_working() {
        state.store.undo_commit(commit);
        return (frames.iter()).for_each(|frame| state.end_persisting(frame, false));
    }
    let (mut frames, mut volumes) = (frames.into_iter(), Vec::<VolumeId>::new());
    while let Some(applied) = state.store.apply_next(&mut commit) {
        let id = match applied {
            Applied::Added(stored) => {
                let frame = frames.next().expect("each block that was added has one");
                finish_frame(state, &stored, &frame);
                stored.volume
            }
            Applied::Voided => {
                let frame = frames.next().expect("each block that was added has one");
                let id = state.dram[frame.frame].volume;
                state.end_persisting(&frame, false);
                state.start_persisting(id);
                id
            }
            Applied::Moved(stored) => {
                state.dram.note_stored(&stored, state.store.table());
                stored.volume
            }
            Applied::Narrowed(narrowed) => {
                let id = narrowed.volume;
                state.note_narrowed(narrowed);
                id
            }
        };
        volumes.extend(Some(id).filter(|id| volumes.last() != Some(id)));
    }
    for id in volumes {
        state.make_room(id);
        state.volumes[id].waiters.wake();
    }
    state.store.finish_commit(commit);
}

fn finish_frame(state: &mut State, stored: &Stored, snapshot: &Snapshot) {
    if stored.replaced.is_none() {
        let mut heat = state.dram[snapshot.frame].heat;
        let policy = &mut state.volumes[stored.volume].decide.policy;
        policy.stored(stored.block.0, &mut heat);
        state.store.set_heat(stored.slot, heat.0);
    }
    let frame = state.dram.note_stored(stored, state.store.table());
    assert_eq!(
        frame,
        Some(snapshot.frame),
        "a commit has mixed up its blocks"
    );
    state.end_persisting(snapshot, true);
}
