//! Draining a volume.

use std::ops::Range;

use rangemap::RangeSet;

use crate::flash::slots::Masks;
use crate::index::Location;
use crate::request::durable::OriginWait;
use crate::units::{Blocks, Sectors};
use crate::{Error, Volume};
use hotplate_export::IoError;

/// Batches in a row that must achieve nothing before a drain gives up: some seconds' worth.
const FAILURES_TO_GIVE_UP: u32 = 6;

/// While one lives, the volume writes through and destages at full speed.
pub(super) struct Draining<'a>(&'a Volume);

impl Drop for Draining<'_> {
    fn drop(&mut self) {
        let _ = self
            .0
            .with_attached(|state| state.volumes[self.0.id()].drains -= 1);
    }
}

impl Volume {
    /// Returns when the origin holds every write acknowledged before the call, or says which
    /// ranges it could not be given. Progress shows in the status, as `dirty_bytes`.
    pub async fn drain(&self) -> Result<(), Error> {
        let _draining = self.begin_draining()?;
        self.finish_draining().await
    }

    pub(super) fn begin_draining(&self) -> Result<Draining<'_>, IoError> {
        self.with_attached(|state| state.volumes[self.id()].drains += 1)?;
        Ok(Draining(self))
    }

    pub(super) async fn finish_draining(&self) -> Result<(), Error> {
        let id = self.id();
        self.with_attached(|state| {
            state.save_everything(id);
            state.nudge_destager(id);
        })?;
        let mut wait = OriginWait::default();
        let drained = self.until(|state| {
            let volume = &state.volumes[id];
            if volume.destageable_blocks() == 0
                && volume.unsaved.is_empty()
                && !volume.flash_use.is_failing()
            {
                return Some(Ok(()));
            }
            if state.stopping {
                return Some(Err(IoError::Closed));
            }
            wait.exhausted_after(volume, FAILURES_TO_GIVE_UP).map(Err)
        });
        let volume = self.name().to_owned();
        match drained.await {
            Ok(()) => self.flush_origin().await?,
            Err(IoError::Closed) => return Err(IoError::Closed.into()),
            Err(cause) => {
                let ranges = self
                    .ranges(RangeSet::new(), |masks, unsaved, _| masks.dirty | unsaved)
                    .await;
                return Err(Error::Undrained {
                    volume,
                    ranges,
                    cause,
                });
            }
        }
        let ranges = self.lost_ranges().await;
        if ranges.is_empty() {
            Ok(())
        } else {
            Err(Error::LostData { volume, ranges })
        }
    }

    /// The byte ranges that fail until they are overwritten.
    pub async fn lost_ranges(&self) -> Vec<Range<u64>> {
        let known = self.with_attached(|state| {
            let volume = &state.volumes[self.id()];
            (volume.lost.ranges(), volume.holdings.tally.lost > 0)
        });
        match known.unwrap_or_default() {
            (lost, true) => {
                self.ranges(lost, |masks, _, in_dram| masks.lost() - in_dram)
                    .await
            }
            (lost, false) => lost.into_iter().collect(),
        }
    }

    /// Adds the sectors that `pick` takes, given each block's slot, unsaved and DRAM sectors.
    async fn ranges(
        &self,
        mut ranges: RangeSet<u64>,
        pick: impl Fn(Masks, Sectors, Sectors) -> Sectors,
    ) -> Vec<Range<u64>> {
        let walk = self
            .engine
            .walk(self.id(), Blocks::ALL, |state, block, location| {
                let (unsaved, in_dram) = match location {
                    Location::Dram(frame) => {
                        let frame = &state.frames[frame];
                        // A spill in flight has taken the exact sectors with it.
                        (
                            if frame.saving_stamp.is_some() {
                                frame.valid
                            } else {
                                frame.unsaved
                            },
                            frame.valid,
                        )
                    }
                    Location::Flash(_) => (Sectors::NONE, Sectors::NONE),
                };
                let picked = pick(state.slots.masks(state.slot_at(location)), unsaved, in_dram);
                ranges.extend(state.block_size.ranges(block, picked));
            });
        walk.await;
        ranges.into_iter().collect()
    }
}
