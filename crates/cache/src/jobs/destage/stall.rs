//! Keeps an origin that hangs under the destager from holding up writers and flushes that flash
//! can serve (invariant 12).

use std::pin::pin;

use hotplate_export::IoError;
use hotplate_flash::VolumeId;

use super::io::{Batch, Outcome, Source};
use crate::Volume;
use crate::dram::frames::List;
use crate::state::State;

impl Volume {
    /// Also says whether the batch was a spill whose frames have been taken back from it.
    pub(super) async fn write_watched(&self, batch: &Batch) -> (Vec<Outcome>, bool) {
        let mut writing = pin!(batch.write(self, batch.load().await));
        let (is_spill, mut taken_back) = (batch.is_spill(), false);
        loop {
            // Flushes may be waiting for a spill.
            let outcomes = match is_spill
                && self
                    .engine
                    .with(|state| state.volumes[self.id()].rescue.has_flash())
            {
                true => self.unless_origin_stalls(&mut writing).await,
                false => self.while_origin_answers(&mut writing).await,
            };
            if let Some(outcomes) = outcomes {
                return (outcomes, taken_back);
            }
            self.engine.with(|state| {
                taken_back = taken_back || (is_spill && take_back(state, self.id(), batch));
                do_without_origin(state, self.id());
            });
        }
    }

    pub(super) async fn flush_watched(&self) -> Result<(), IoError> {
        let mut flush = pin!(self.live.origin.flush_direct());
        loop {
            if let Some(result) = self.while_origin_answers(&mut flush).await {
                return result;
            }
            self.engine
                .with(|state| do_without_origin(state, self.id()));
        }
    }
}

/// Empties the lists in which evicted blocks wait for the origin, as far as flash allows.
pub(super) fn do_without_origin(state: &mut State, id: VolumeId) {
    for clean in Vec::from_iter(state.dram.frames_in(id, List::AwaitingFlush)) {
        state.drop_frame(clean);
    }
    if state.volumes[id].rescue.has_flash() {
        state.reconsider(id, List::ToOrigin);
    }
    state.volumes[id].waiters.wake();
}

/// Lets commits have the frames of a spill. They stay dirty whatever becomes of it, and nothing
/// else reaches their place on the origin before it has ended. False if there is no flash.
fn take_back(state: &mut State, id: VolumeId, batch: &Batch) -> bool {
    if !state.volumes[id].rescue.has_flash() {
        return false;
    }
    for item in &batch.items {
        if let Source::Frame(snapshot) = &item.source {
            state.end_persisting(snapshot, false);
        }
    }
    state.volumes[id]
        .write_back
        .begin_writing(batch.items.iter().map(|item| item.block));
    state.make_room(id);
    state.start_persisting(id);
    true
}
