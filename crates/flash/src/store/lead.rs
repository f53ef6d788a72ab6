//! Putting one copy in the other's place, and what that means for the table.

use std::sync::Arc;

use hotplate_device::{DeviceError, Runtime};

use super::Store;
use super::copies::Successor;
use crate::candidate::Candidate;
use crate::error::Error;
use crate::media::Media;

const CHUNKS_PER_STEP: usize = 16;

impl Store {
    /// False while the mirror is out of reach. An error means that the flash is given up.
    pub(crate) fn try_to_replace(
        &mut self,
        failed: &Arc<Media>,
        error: &DeviceError,
        found: Option<Candidate>,
    ) -> Result<bool, Error> {
        self.copies.working_lead()?;
        let why = Error::Device(error.clone());
        match self.copies.successor_of(failed, found) {
            Successor::NotNeeded => self.copies.lose_follower(failed, &why),
            Successor::Away => return Ok(false),
            Successor::None => {
                self.fail(error.clone());
                return Err(why);
            }
            Successor::Found(next, is_mirror) => {
                tracing::error!(
                    "{error}; going on from {}, which is now the only copy. Replace the device \
                     that failed: `hotplate flash attach` takes a new flash",
                    next.name()
                );
                // Reads that are under way on the old lead find their dirty blocks on the new.
                if (failed.mirror()).is_none_or(|known| !Arc::ptr_eq(&known, &next)) {
                    failed.set_mirror(Some(next.clone()));
                }
                self.switch_lead(next, is_mirror);
                self.copies.note_no_follower(&why);
                self.follow_members();
            }
        }
        Ok(true)
    }

    /// Once the flash has been filled from the mirror that led in its place.
    pub(crate) fn hand_lead_back(&mut self, clock: &Arc<dyn Runtime>) {
        let copies = &self.copies;
        let is_due = copies.mirror_leads() && copies.mirror_is_current() && !self.is_stopping;
        if let Some(flash) = copies.follower().filter(|_| is_due && copies.is_working()) {
            let mirror = self.switch_lead(flash.clone(), false);
            mirror.set_mirror(None);
            flash.set_mirror(Some(mirror));
            flash.rely_on_mirror(clock);
            tracing::warn!("flash {} is filled, and in use", flash.name());
            self.follow_members();
        }
    }

    /// Frees some of the clean blocks that only the last lead had. False when none are left.
    pub(crate) fn drop_some_unbacked(&mut self) -> bool {
        let Some(lead) = self
            .copies
            .working_lead()
            .ok()
            .filter(|_| !self.is_stopping)
        else {
            return false;
        };
        // A chunk leaves the range only once it is durably free of them.
        let first = self
            .copies
            .unbacked()
            .and_then(|from| self.table.next_used(from));
        let used = std::iter::successors(first, |last| self.table.next_used(last.0 + 1));
        let chunks = Vec::from_iter(used.take(CHUNKS_PER_STEP));
        let slots = chunks.iter().flat_map(|&chunk| self.table.slots_in(chunk));
        let unbacked = Vec::from_iter(slots.filter(|slot| lead.lacks(slot)));
        unbacked.iter().for_each(|slot| self.condemn(slot.slot));
        if unbacked.is_empty() {
            self.copies
                .set_unbacked(chunks.last().map(|last| last.0 + 1));
        }
        !chunks.is_empty()
    }

    /// Notes why no mirror is in use. If another server has the cache now, the store halts.
    pub(crate) fn note_mirror_error(&mut self, error: &Error) {
        if matches!(error, Error::Superseded { .. }) {
            tracing::error!("no longer serving: {error}");
            self.copies.note_taken_over(error);
            self.halt();
        } else {
            self.copies.note_no_follower(error);
        }
    }

    fn switch_lead(&mut self, next: Arc<Media>, is_mirror: bool) -> Arc<Media> {
        self.copies
            .switch_lead(next, is_mirror, self.table.next_opened())
    }
}
