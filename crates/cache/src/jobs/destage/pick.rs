//! Chooses the blocks of a destage batch: the longest dirty, with their dirty neighbours, sorted.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use hotplate_flash::{Block, Blocks, DirtyChunk, SlotRef, VolumeId};

use super::io::{Batch, Item, Source, Turns};
use crate::dram::frames::List;
use crate::dram::id::FrameId;
use crate::state::State;

/// The most blocks that are listed in one hold of the lock.
pub(super) const WINDOW_STEP: usize = 8192;
/// The most that are sorted together, when destaging is at full speed.
pub(super) const MAX_WINDOW: usize = 256 << 10;
/// How far a block's dirty neighbours are followed, each way.
const MAX_NEIGHBOURS: u64 = 128;
/// With flash, a flush that finds a spill in flight has to wait for it.
const MAX_SPILL_BESIDE_FLASH: usize = 256;

pub(super) fn full_batch(state: &State) -> usize {
    state.block_size.count_in(8 << 20) as usize
}

/// Evicted dirty frames, and with no flash those that a flush waits for.
pub(super) fn pick_spills(state: &mut State, id: VolumeId) -> Option<Batch> {
    let has_flash = state.volumes[id].rescue.has_flash();
    let (mut frames, most) = match has_flash {
        true => (Vec::new(), MAX_SPILL_BESIDE_FLASH),
        false => (
            state.dram.frames_due(id, full_batch(state)),
            full_batch(state),
        ),
    };
    frames.extend(
        state
            .dram
            .frames_in(id, List::ToOrigin)
            .take(most - frames.len()),
    );
    spill(state, id, frames, most, Batch::FULL_DEPTH)
}

pub(super) fn pick_oldest_frames(
    state: &mut State,
    id: VolumeId,
    most: usize,
    depth: usize,
) -> Option<Batch> {
    let oldest = state
        .dram
        .writes(id)
        .oldest_first()
        .take(most)
        .map(|(_, write)| write.frame)
        .collect();
    spill(state, id, oldest, most, depth)
}

fn spill(
    state: &mut State,
    id: VolumeId,
    frames: Vec<FrameId>,
    most: usize,
    depth: usize,
) -> Option<Batch> {
    // Only a block with no slot may go straight to the origin (invariant 5).
    let spillable = |block| {
        state.dram.frame_of(id, block).filter(|&frame| {
            let frame = &state.dram[frame];
            frame.stamp.is_some() && !frame.persisting && frame.slot.is_none()
        })
    };
    let blocks = frames.iter().map(|&frame| state.dram[frame].block);
    let mut picked: BTreeMap<_, _> = blocks
        .filter_map(|block| Some((block, spillable(block)?)))
        .collect();
    for block in picked.keys().copied().collect::<Vec<_>>() {
        add_neighbours(&mut picked, block, most, spillable);
    }
    let items = picked.into_iter().map(|(block, frame)| {
        let snapshot = state.dram.begin_persisting(frame, state.now);
        Item {
            block,
            sectors: snapshot.unpersisted,
            source: Source::Frame(snapshot),
        }
    });
    let items = items.collect();
    batch(state, id, items, depth)
}

/// The blocks that writers in write-through wait for.
pub(super) fn pick_awaited(state: &mut State, id: VolumeId) -> Option<Batch> {
    let blocks = state.volumes[id]
        .claims
        .awaiting_destage()
        .flat_map(Blocks::iter);
    let picked = blocks.filter_map(|block| Some((block, destageable(state, id, block)?)));
    let picked = picked.take(full_batch(state)).collect();
    slot_batch(state, id, picked, Batch::FULL_DEPTH)
}

/// Picks one step's worth. `pick_more` adds the rest.
pub(super) fn pick_oldest_slots(
    state: &mut State,
    id: VolumeId,
    most: usize,
    depth: usize,
) -> Option<Batch> {
    let mut picked = take_from_window(state, id, most);
    if picked.is_empty() {
        refill_window(state, id, most);
        picked = take_from_window(state, id, most);
    }
    let room = most - picked.len();
    let batch = slot_batch(state, id, picked, depth)?;
    Some(Batch { room, ..batch })
}

pub(super) fn pick_more(state: &mut State, id: VolumeId, batch: &mut Batch) {
    let picked = match state.store.is_stopping() || state.store.copies().has_unrecorded_change() {
        true => BTreeMap::new(),
        false => take_from_window(state, id, batch.room),
    };
    batch.room = if picked.is_empty() {
        0
    } else {
        batch.room - picked.len()
    };
    batch.items.extend(slot_items(state, id, picked));
}

fn take_from_window(state: &mut State, id: VolumeId, most: usize) -> BTreeMap<Block, SlotRef> {
    let mut picked = BTreeMap::new();
    while picked.len() < most.min(state.blocks_per_step()) {
        let Some(block) = state.volumes[id].write_back.next_in_window() else {
            break;
        };
        let find = |block| {
            let is_new = !state.volumes[id].write_back.is_writing(Blocks::one(block));
            is_new.then(|| destageable(state, id, block))?
        };
        if !picked.contains_key(&block)
            && let Some(slot) = find(block)
        {
            picked.insert(block, slot);
            add_neighbours(&mut picked, block, most, find);
        }
    }
    picked
}

/// How many blocks are worth sorting together.
pub(super) fn window_size(state: &State, id: VolumeId) -> usize {
    let dirty = state.table().tally(id).destageable as usize;
    // The youngest blocks are the likeliest to be written again, unless all must go anyway.
    if state.volumes[id].writes_back() {
        dirty / 4
    } else {
        dirty
    }
}

fn refill_window(state: &mut State, id: VolumeId, least: usize) {
    let size = window_size(state, id).min(WINDOW_STEP).max(least);
    let (mut window, end) =
        dirty_blocks_after(state, id, state.volumes[id].write_back.resume_after(), size);
    window.sort_unstable();
    state.volumes[id].write_back.set_window(window, end);
}

/// About `size` blocks from the chunks that follow `resume`, and the last of those chunks.
pub(super) fn dirty_blocks_after(
    state: &State,
    id: VolumeId,
    resume: Option<DirtyChunk>,
    size: usize,
) -> (Vec<Block>, Option<DirtyChunk>) {
    let chunks = state.table().dirty_chunks(id);
    let later = chunks.range((resume.map_or(Unbounded, Excluded), Unbounded));
    let earlier = resume
        .into_iter()
        .flat_map(|resume| chunks.range(..=resume));
    let (mut window, mut end) = (Vec::new(), None);
    for chunk in later.chain(earlier) {
        if window.len() >= size {
            break;
        }
        let contents = state
            .table()
            .geometry()
            .slots_of(chunk.chunk)
            .filter_map(|slot| state.table().content(slot));
        window.extend(
            contents
                .filter(|content| !content.masks.destageable().is_empty())
                .map(|content| content.block),
        );
        end = Some(*chunk);
    }
    (window, end)
}

fn destageable(state: &State, id: VolumeId, block: Block) -> Option<SlotRef> {
    let volume = &state.volumes[id];
    let slot = state
        .table()
        .slot_ref(state.dram.slot_at(state.dram.index_of(id).get(block)?)?)?;
    let wanted = !slot.content.masks.destageable().is_empty()
        && !state.table().is_stranded(slot.slot)
        && !volume.claims.going_around(Blocks::one(block));
    wanted.then_some(slot)
}

fn slot_batch(
    state: &mut State,
    id: VolumeId,
    picked: BTreeMap<Block, SlotRef>,
    depth: usize,
) -> Option<Batch> {
    let items = slot_items(state, id, picked);
    batch(state, id, items, depth)
}

fn slot_items(state: &mut State, id: VolumeId, picked: BTreeMap<Block, SlotRef>) -> Vec<Item> {
    state.volumes[id]
        .write_back
        .begin_writing(picked.keys().copied());
    // Always the slot's version: a newer one on the origin would lose to it in recovery.
    let item = |(block, slot): (Block, SlotRef)| Item {
        block,
        sectors: slot.content.masks.destageable(),
        source: Source::Slot {
            slot,
            copy: state.dram.copy_of(id, &slot),
        },
    };
    picked.into_iter().map(item).collect()
}

fn batch(state: &State, id: VolumeId, items: Vec<Item>, depth: usize) -> Option<Batch> {
    (!items.is_empty()).then(|| Batch {
        items,
        room: 0,
        turns: Turns::new(depth),
        may_be_followed: false,
        depth,
        media: state.store.copies().lead(),
        size: state.store.entry(id).size,
    })
}

/// Adds the unbroken run of blocks around `block` that `find` accepts: they cost no seek.
fn add_neighbours<T>(
    picked: &mut BTreeMap<Block, T>,
    block: Block,
    most: usize,
    find: impl Fn(Block) -> Option<T>,
) {
    for direction in [1, -1] {
        for distance in 1..=MAX_NEIGHBOURS as i64 {
            let neighbour = block.0.checked_add_signed(direction * distance).map(Block);
            let neighbour = neighbour
                .filter(|neighbour| picked.len() < most && !picked.contains_key(neighbour));
            let Some((neighbour, found)) = neighbour.and_then(|block| Some((block, find(block)?)))
            else {
                break;
            };
            picked.insert(neighbour, found);
        }
    }
}
