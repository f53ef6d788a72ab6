//! Waiting for writes to become durable: flush, FUA and write-through.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, join, select};

use super::claim::{Claim, Purpose};
use crate::Volume;
use crate::origin::Mark;
use crate::state::State;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Blocks, VolumeId};
use hotplate_export::IoError;

/// Destage batches in a row that must achieve nothing before a waiting request fails.
const FAILURES_TO_GIVE_UP: u32 = 3;
/// How long a full flash may take nothing before only the origin is thought able to make room.
const RECLAIM_TIME: Duration = Duration::from_secs(5);

/// Ends a request's wait for the destager when the origin keeps failing. Nothing is lost by it:
/// the data stays dirty, and the destager goes on trying.
#[derive(Default)]
pub(crate) struct OriginWait {
    failed_batches_at_start: Option<u64>,
    /// Since when the flash has been full, with how many of the volume's frames saved.
    starved: Option<(Duration, u64)>,
}

impl OriginWait {
    pub fn exhausted(&mut self, volume: &VolumeState) -> Option<IoError> {
        self.exhausted_after(volume, FAILURES_TO_GIVE_UP)
    }

    pub fn exhausted_after(&mut self, volume: &VolumeState, failures: u32) -> Option<IoError> {
        let destager = &volume.destager;
        // An origin that has come back deserves one more try.
        let tried_since = destager.failed_batches
            > *self
                .failed_batches_at_start
                .get_or_insert(destager.failed_batches);
        destager
            .last_error
            .clone()
            .filter(|_| tried_since && destager.failures >= failures)
    }

    /// For a wait that depends on the origin only when flash is full or gone.
    pub fn exhausted_saving(&mut self, state: &State, id: VolumeId) -> Option<IoError> {
        let volume = &state.volumes[id];
        // A busy flash is full again and again, and reclaim makes room by itself.
        let unchanged = self
            .starved
            .filter(|&(_, saved)| saved == volume.saved_frames);
        self.starved = Some(unchanged.unwrap_or((state.now, volume.saved_frames)))
            .filter(|_| state.log.as_ref().is_some_and(|log| log.starved));
        let needs_origin = volume.flash_use != FlashUse::Active
            || (self.starved).is_some_and(|(since, _)| state.now - since >= RECLAIM_TIME);
        self.exhausted(volume).filter(|_| needs_origin)
    }
}

impl Volume {
    /// Invariant 2.
    pub(crate) async fn flush(&self) -> Result<(), IoError> {
        let (saved, flushed) = join(self.save(None), self.flush_origin()).await;
        saved.and(flushed)
    }

    /// Makes durable the acknowledged writes that went straight to the origin: there, or on flash
    /// if the origin fails or stalls and the volume writes back.
    pub(crate) async fn flush_origin(&self) -> Result<(), IoError> {
        let origin = &self.served.origin;
        let Some(owed) = origin.owed() else {
            return Ok(());
        };
        let (mut flush, mut adopt) = (pin!(self.flush_through(owed)), pin!(self.adopt(owed)));
        let in_time = match origin.pulse.is_stalled() {
            true => None,
            false => self.unless_origin_stalls(&mut flush).await,
        };
        let flushed = match in_time {
            Some(flushed) => flushed,
            None => match select(&mut flush, &mut adopt).await {
                Either::Left((flushed, _)) => flushed,
                Either::Right((true, _)) => return Ok(()),
                Either::Right((false, _)) => return flush.await,
            },
        };
        if flushed.is_err() && adopt.await {
            return Ok(());
        }
        flushed
    }

    async fn flush_through(&self, mark: Mark) -> Result<(), IoError> {
        // Not in the task below, or those who give up on a hung origin would leave one each.
        let Some(turn) = self.served.origin.turn_to_flush(mark).await else {
            return Ok(());
        };
        // If the caller gave up, a failure of this flush must still be noted.
        let served = self.served.clone();
        let flush = async move { served.origin.flush(turn).await };
        self.engine.to_the_end(flush).await.ok_or(IoError::Closed)?
    }

    /// Makes durable the writes that DRAM holds now: all, or those to `blocks`.
    pub(crate) async fn save(&self, mut blocks: Option<Blocks>) -> Result<(), IoError> {
        let id = self.id();
        let (mut stamp, mut wait) = (None, OriginWait::default());
        self.until(|state| {
            let stamp = *stamp.get_or_insert_with(|| match blocks {
                Some(blocks) => state.save_blocks(id, blocks),
                None => state.save_everything(id),
            });
            let saved = match &mut blocks {
                Some(left) => {
                    let unsaved = |&block: &_| {
                        state
                            .frame_of(id, block)
                            .is_some_and(|frame| !state.frames[frame].is_saved_through(stamp))
                    };
                    left.first = left.iter().find(unsaved).unwrap_or(left.end);
                    left.is_empty()
                }
                None => state.volumes[id].is_saved_through(stamp),
            };
            if saved && !state.volumes[id].flash_use.is_failing() {
                return Some(Ok(()));
            }
            wait.exhausted_saving(state, id).map(Err)
        })
        .await
    }
}

impl Claim {
    /// Returns when the origin durably holds the claimed blocks' writes.
    pub async fn destage(self) -> Result<(), IoError> {
        let id = self.volume.id();
        self.volume.save(Some(self.blocks)).await?;
        self.set_purpose(Purpose::AwaitingDestage);
        let mut wait = OriginWait::default();
        let destaged = self.volume.until(|state| {
            let volume = &state.volumes[id];
            let waits = |(_, location)| {
                !state
                    .slots
                    .masks(state.slot_at(location))
                    .destageable()
                    .is_empty()
            };
            if volume.flash_use.is_failing() || volume.index.range(self.blocks).any(waits) {
                return wait.exhausted(volume).map(Err);
            }
            Some(Ok(()))
        });
        destaged.await
    }
}
