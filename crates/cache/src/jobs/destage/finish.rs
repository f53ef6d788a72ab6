//! Acts on what became of a destage batch: marks blocks clean, and measures the origin's rate.

use std::time::Duration;

use hotplate_export::IoError;
use hotplate_flash::{Masks, Sectors, VolumeId};

use super::io::{Item, Outcome, Source};
use crate::rescue::Stage;
use crate::state::State;

/// What a batch has achieved.
#[derive(Default)]
pub(super) struct Score {
    written: u32,
    /// Some block needs no further attempt, if only because it is lost.
    settled: bool,
    failure: Option<IoError>,
}

pub(super) fn finish_items(
    state: &mut State,
    id: VolumeId,
    items: &[Item],
    outcomes: &[Outcome],
    score: &mut Score,
) {
    let salvaging = state.volumes[id].rescue.stage() == Stage::Salvaging;

    for (item, outcome) in items.iter().zip(outcomes) {
        match outcome {
            Outcome::Durable => {
                score.written += 1;
                state.volumes[id].stats.destaged_bytes +=
                    item.sectors.runs().map(|run| run.len() as u64).sum::<u64>();
            }
            Outcome::Failed(error) => score.failure = Some(error.clone()),
            Outcome::Unreadable(_) => {}
        }
        let then = match &item.source {
            Source::Frame(snapshot) => {
                state.end_persisting(snapshot, matches!(outcome, Outcome::Durable));
                continue;
            }
            Source::Slot { slot, .. } => slot,
        };
        // A block that was written again meanwhile stays dirty.
        let Some(slot) = state.table().still_current(then) else {
            continue;
        };
        let keep = match outcome {
            Outcome::Durable => Masks {
                valid: Sectors::EVERY,
                dirty: Sectors::EVERY - item.sectors,
            },
            Outcome::Unreadable(_) if salvaging => Masks::UNREADABLE,
            Outcome::Unreadable(read) => {
                match state.judge(&slot, read) {
                    Ok(()) => score.settled = true,
                    Err(error) => score.failure = Some(error),
                }
                continue;
            }
            // Invariant 8.
            Outcome::Failed(_) => continue,
        };
        score.settled = true;
        if salvaging {
            if !keep.valid.is_empty() {
                // A flash that has come back may hold what was given up as lost.
                state
                    .block_size
                    .ranges(item.block, item.sectors)
                    .for_each(|range| state.volumes[id].rescue.regain(range));
            }
            state.narrow_failed(slot.slot, keep);
        } else {
            state.store.narrow(slot.slot, keep);
        }
    }
    state.make_room(id);
}

/// An error means that the batch achieved nothing.
pub(super) fn finish_batch(
    state: &mut State,
    id: VolumeId,
    score: Score,
    started: Duration,
) -> Result<(), IoError> {
    let Score {
        written,
        settled,
        failure,
    } = score;
    let volume = &mut state.volumes[id];
    volume
        .write_back
        .note_batch(written, failure.is_some(), started, state.now);
    volume.waiters.wake();
    if volume.rescue.has_flash() && state.dram.writes(id).has_due() {
        state.start_persisting(id);
    }
    failure
        .filter(|_| written == 0 && !settled)
        .map_or(Ok(()), Err)
}
