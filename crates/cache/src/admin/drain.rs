//! Draining a volume.

use std::ops::Range;

use hotplate_export::IoError;
use hotplate_flash::{Blocks, Masks, Sectors};
use rangemap::RangeSet;

use crate::dram::index::Location;
use crate::state::room::OriginWait;
use crate::{Error, Volume};

/// Batches in a row that must achieve nothing before a drain gives up: some seconds' worth.
const FAILURES_TO_GIVE_UP: u32 = 6;

/// While one lives, the volume writes through and destages at full speed.
pub(super) struct Draining<'a>(&'a Volume);

impl Drop for Draining<'_> {
    fn drop(&mut self) {
        let _ = self
            .0
            .with_attached(|state| state.volumes[self.0.id()].write_back.end_drain());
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
        self.with_attached(|state| state.volumes[self.id()].write_back.begin_drain())?;
        Ok(Draining(self))
    }

    pub(super) async fn finish_draining(&self) -> Result<(), Error> {
        let id = self.id();
        self.with_attached(|state| {
            state.persist_everything(id);
            state.nudge_destager(id);
        })?;
        let mut wait = OriginWait::default();
        let drained = self.until(|state| {
            let volume = &state.volumes[id];
            if state.destageable_blocks(id) == 0
                && state.dram.writes(id).is_empty()
                && !volume.rescue.is_under_way()
            {
                return Some(Ok(()));
            }
            if state.store.is_stopping() {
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
                    .ranges(RangeSet::new(), |masks, unpersisted, _| {
                        masks.dirty | unpersisted
                    })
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
            (
                volume.rescue.lost().ranges(),
                state.table().tally(self.id()).lost > 0,
            )
        });
        match known.unwrap_or_default() {
            (lost, true) => {
                self.ranges(lost, |masks, _, in_dram| masks.lost() - in_dram)
                    .await
            }
            (lost, false) => lost.into_iter().collect(),
        }
    }

    /// Adds the sectors that `pick` takes, given each block's slot, unpersisted and DRAM sectors.
    async fn ranges(
        &self,
        mut ranges: RangeSet<u64>,
        pick: impl Fn(Masks, Sectors, Sectors) -> Sectors,
    ) -> Vec<Range<u64>> {
        let walk = self
            .engine
            .walk(self.id(), Blocks::ALL, |state, block, location| {
                let (unpersisted, in_dram) = match location {
                    Location::Dram(frame) => {
                        let frame = &state.dram[frame];
                        // A spill in flight has taken the exact sectors with it.
                        (
                            if frame.persisting_stamp.is_some() {
                                frame.valid
                            } else {
                                frame.unpersisted
                            },
                            frame.valid,
                        )
                    }
                    Location::Flash(_) => (Sectors::NONE, Sectors::NONE),
                };
                let masks = match state.dram.slot_at(location) {
                    Some(slot) if state.table().is_stranded(slot) => {
                        state.masks_at(location).and(Masks::UNREADABLE)
                    }
                    _ => state.masks_at(location),
                };
                let picked = pick(masks, unpersisted, in_dram);
                ranges.extend(state.block_size.ranges(block, picked));
            });
        walk.await;
        ranges.into_iter().collect()
    }
}
