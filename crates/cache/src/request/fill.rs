//! Reads from the origin into DRAM, for misses and prefetch.

use std::sync::Arc;

use futures::future::join_all;
use hotplate_device::Buf;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, VolumeId};

use super::STEP_BLOCKS;
use crate::dram::fill::{Fill, Filled};
use crate::dram::frames::{List, Reason};
use crate::dram::id::FrameId;
use crate::state::{Job, State};
use crate::{Mode, Volume};

/// Fills outlive readers that give up, so a hung origin would otherwise collect them without end.
const MAX_FILLING_BYTES: u64 = 128 << 20;

/// Runs fills that are in block order with one read, and drops what lies between them.
pub(crate) async fn run(fills: Vec<Arc<Fill>>, volume: Volume) {
    let (origin, size) = (&volume.live.origin, fills[0].size);
    if let [first, .., last] = &fills[..] {
        let span = Blocks {
            end: last.blocks.end,
            ..first.blocks
        };
        // After an error each goes alone: the bad sector may be one that nobody needs.
        if let Ok((mut bufs, certain)) = origin.read(span, size).await {
            for fill in fills.iter().rev() {
                bufs.truncate(span.index_of(fill.blocks.first) + fill.blocks.len());
                let own = bufs.split_off(span.index_of(fill.blocks.first));
                finish(fill, &volume, Ok((own, certain))).await;
            }
            return;
        }
    }
    let alone = async |fill: &Arc<Fill>| {
        let read = origin.read(fill.blocks, size).await;
        finish(fill, &volume, read).await;
    };
    match &fills[..] {
        [only] => alone(only).await,
        all => drop(join_all(all.iter().map(alone).collect::<Vec<_>>()).await),
    }
}

async fn finish(fill: &Fill, volume: &Volume, read: Result<(Vec<Buf>, bool), IoError>) {
    let filled = volume
        .engine
        .with(|state| finish_fill(state, volume.id(), fill, read));
    fill.finish(filled).await;
}

/// At least half of what a read brings must be wanted.
fn can_share_a_read(fills: &[Arc<Fill>], next: Blocks) -> bool {
    let wanted = next.len() + fills.iter().map(|fill| fill.blocks.len()).sum::<usize>();
    let first = fills.first().map_or(next.first, |fill| fill.blocks.first);
    Blocks { first, ..next }.len() <= STEP_BLOCKS.min(2 * wanted)
}

pub(crate) fn has_too_many_fills(state: &State, id: VolumeId) -> bool {
    state.dram.lengths(id).of(List::Filling) >= state.block_size.count_in(MAX_FILLING_BYTES)
}

/// Starts to fill these frames, which are in block order. Neighbours share a read. So do runs
/// with a few cached blocks between them, which would otherwise cost a seek each.
pub(crate) fn start_fills(state: &mut State, id: VolumeId, frames: &[(Block, FrameId)]) {
    let mut sharing: Vec<Arc<Fill>> = Vec::new();
    let runs = frames.chunk_by(|a, b| a.0.next() == b.0);
    for run in runs.flat_map(|run| run.chunks(STEP_BLOCKS)) {
        let blocks = Blocks {
            first: run[0].0,
            end: run[run.len() - 1].0.next(),
        };
        if !can_share_a_read(&sharing, blocks) {
            start_read(state, id, std::mem::take(&mut sharing));
        }
        let fill = Arc::new(Fill::new(blocks, state.store.entry(id).size));
        (run.iter()).for_each(|&(_, frame)| state.dram.begin_fill(frame, fill.clone()));
        sharing.push(fill);
    }
    start_read(state, id, sharing);
}

fn start_read(state: &mut State, id: VolumeId, fills: Vec<Arc<Fill>>) {
    if !fills.is_empty() {
        let live = state.volumes[id].live.clone();
        let live = live.expect("only served volumes are read");
        state.start(Job::Fill(live, fills));
    }
}

/// Reads ahead of the latest read what is not cached, unless that would be in the way.
pub(crate) fn prefetch(state: &mut State, id: VolumeId) {
    let blocks = Blocks::new(state.volumes[id].decide.streams.read_ahead());
    if blocks.is_empty() {
        return;
    }
    let volume = &state.volumes[id];
    let crowded = state.dram.lengths(id).of(List::Filling) >= 2 * state.dram.limits().staging;
    if crowded
        || volume.settings.mode == Mode::PassThrough
        || volume.origin_is_failing()
        || volume.claims.going_around(blocks)
    {
        return;
    }
    let mut frames = Vec::new();
    for block in blocks.iter() {
        if state.dram.index_of(id).get(block).is_none() {
            let frame = state.dram.frame_for(id, block, None);
            state.dram.set_reason(frame, Reason::Prefetched);
            frames.push((block, frame));
        }
    }
    state.volumes[id].stats.prefetched_blocks += frames.len() as u64;
    start_fills(state, id, &frames);
}

fn finish_fill(
    state: &mut State,
    id: VolumeId,
    fill: &Fill,
    read: Result<(Vec<Buf>, bool), IoError>,
) -> Result<Vec<Filled>, IoError> {
    let was_crowded = has_too_many_fills(state, id);
    let caching = state.volumes[id].settings.mode != Mode::PassThrough;
    let (mut bufs, keep, error) = match read {
        Ok((bufs, certain)) => (bufs.into_iter(), certain && caching, None),
        Err(error) => (Vec::new().into_iter(), false, Some(error)),
    };
    let mut filled = Vec::with_capacity(bufs.len());
    for block in fill.blocks.iter() {
        let frame_id = state
            .dram
            .frame_of(id, block)
            .expect("a frame stays while it is filled");
        let read =
            (bufs.next()).map(|buf| (buf, state.block_size.sectors_within(block, &(0..fill.size))));
        filled.extend(
            state
                .dram
                .end_fill(frame_id, read, keep, state.store.table()),
        );
        let frame = &state.dram[frame_id];
        if frame.valid.is_empty() && !frame.persisting {
            state.drop_frame(frame_id);
        } else {
            state.dram.requeue(frame_id, state.store.table());
        }
    }
    state.make_room(id);
    let volume = &mut state.volumes[id];
    if was_crowded || !volume.claims.is_empty() || volume.is_closed() {
        volume.waiters.wake();
    }
    error.map_or(Ok(filled), Err)
}
