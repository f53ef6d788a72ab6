//! Acts on what became of a destage batch: marks blocks clean, and measures the origin's rate.

use std::time::Duration;

use super::io::{Item, Outcome, Source};
use crate::flash::slots::Masks;
use crate::state::State;
use crate::state::volume::FlashUse;
use crate::units::{Sectors, VolumeId};
use hotplate_export::IoError;

/// What a batch has achieved.
#[derive(Default)]
pub(super) struct Score {
    written: u32,
    /// Some block needs no further attempt, if only because it is lost.
    settled: bool,
    failure: Option<IoError>,
}

impl State {
    pub(super) fn finish_items(
        &mut self,
        id: VolumeId,
        items: &[Item],
        outcomes: &[Outcome],
        score: &mut Score,
    ) {
        let salvaging = self.volumes[id].flash_use == FlashUse::Salvaging;

        for (item, outcome) in items.iter().zip(outcomes) {
            match outcome {
                Outcome::Durable => {
                    score.written += 1;
                    self.volumes[id].stats.destaged_bytes +=
                        item.sectors.runs().map(|run| run.len() as u64).sum::<u64>();
                }
                Outcome::Failed(error) => score.failure = Some(error.clone()),
                Outcome::Unreadable(_) => {}
            }
            let then = match &item.source {
                Source::Frame(snapshot) => {
                    self.end_saving(snapshot, matches!(outcome, Outcome::Durable));
                    continue;
                }
                Source::Slot { slot, .. } => slot,
            };
            // A block that was written again meanwhile stays dirty.
            let Some(slot) = self.still_current(then) else {
                continue;
            };
            let keep = match outcome {
                Outcome::Durable => Masks {
                    valid: Sectors::EVERY,
                    dirty: Sectors::EVERY - item.sectors,
                },
                Outcome::Unreadable(_) if salvaging => Masks::UNREADABLE,
                Outcome::Unreadable(read) => {
                    match self.judge(&slot, read) {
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
                    self.block_size
                        .ranges(item.block, item.sectors)
                        .for_each(|range| self.volumes[id].lost.remove(range));
                }
                self.apply_narrowing(slot.slot, slot.content.masks.and(keep));
            } else {
                self.narrow(slot.slot, keep);
            }
        }
        self.make_room(id);
    }

    /// An error means that the batch achieved nothing.
    pub(super) fn finish_batch(
        &mut self,
        id: VolumeId,
        score: Score,
        took: Duration,
    ) -> Result<(), IoError> {
        let Score {
            written,
            settled,
            failure,
        } = score;
        let volume = &mut self.volumes[id];
        let destager = &mut volume.destager;
        destager.window_failed |= failure.is_some();
        destager.owed_blocks = destager.owed_blocks.saturating_sub(written.into());
        if written > 0 {
            let (before, now) = (destager.block_time, took / written);
            // Small batches say little about the rate.
            let weight = if before.is_zero() {
                1.0
            } else {
                f64::from(written.min(256)) / 1024.0
            };
            destager.block_time = before.mul_f64(1.0 - weight) + now.mul_f64(weight);
        }
        volume.waiters.wake();
        if volume.flash_use == FlashUse::Active && volume.has_writes_due() {
            self.start_saving(id);
        }
        failure
            .filter(|_| written == 0 && !settled)
            .map_or(Ok(()), Err)
    }
}
