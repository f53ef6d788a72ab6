//! Keeps an origin that hangs under the destager from holding up writers and flushes that flash
//! can serve (invariant 12).

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use super::io::{Batch, Outcome, Source};
use crate::Volume;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::FlashUse;
use crate::units::VolumeId;
use hotplate_export::IoError;

impl Volume {
    /// Also says whether the batch was a spill whose frames have been taken back from it.
    pub(super) async fn write_watched(&self, batch: &Batch) -> (Vec<Outcome>, bool) {
        let mut writing = pin!(batch.write(self, batch.load().await));
        let (is_spill, mut taken_back) = (batch.is_spill(), false);
        loop {
            // Flushes may be waiting for a spill.
            let outcomes = match is_spill && self.served.has_flash.load(Relaxed) {
                true => self.unless_origin_stalls(&mut writing).await,
                false => self.while_origin_answers(&mut writing).await,
            };
            if let Some(outcomes) = outcomes {
                return (outcomes, taken_back);
            }
            self.engine.with(|state| {
                taken_back = taken_back || (is_spill && state.take_back(self.id(), batch));
                state.do_without_origin(self.id());
            });
        }
    }

    pub(super) async fn flush_watched(&self) -> Result<(), IoError> {
        let mut flush = pin!(self.served.origin.flush_direct());
        loop {
            if let Some(result) = self.while_origin_answers(&mut flush).await {
                return result;
            }
            self.engine.with(|state| state.do_without_origin(self.id()));
        }
    }
}

impl State {
    /// Empties the lists in which evicted blocks wait for the origin, as far as flash allows.
    pub(super) fn do_without_origin(&mut self, id: VolumeId) {
        while let Some(clean) = self.volumes[id].lists.oldest(List::AwaitingFlush) {
            self.drop_frame(clean);
        }
        if self.volumes[id].flash_use == FlashUse::Active {
            self.reconsider(id, List::ToOrigin);
        }
        self.volumes[id].waiters.wake();
    }

    /// Lets commits have the frames of a spill. They stay dirty whatever becomes of it, and nothing
    /// else reaches their place on the origin before it has ended. False if there is no flash.
    fn take_back(&mut self, id: VolumeId, batch: &Batch) -> bool {
        if self.volumes[id].flash_use != FlashUse::Active {
            return false;
        }
        for item in &batch.items {
            if let Source::Frame(snapshot) = &item.source {
                self.end_saving(snapshot, false);
            }
        }
        self.volumes[id].destager.writing = batch.items.iter().map(|item| item.block).collect();
        self.make_room(id);
        self.start_saving(id);
        true
    }
}
