//! Writing to the copy that leads, and putting the other in its place when it fails.
//!
//! The lead changes in memory at once, but no write is acknowledged as durable until the new lead
//! and the ledger carry a new epoch. The flash is given up only when no current copy answers.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};

use super::Candidate;
use crate::engine::Engine;
use crate::flash::media::{Media, PATIENCE, Write};
use crate::state::State;
use crate::units::ChunkId;
use crate::{Error, MirrorState, Role};
use hotplate_device::DeviceError;
use hotplate_export::IoError;

/// The pauses before a failed write is tried again. After the last, the device is given up.
const RETRIES: [Duration; 3] = [
    Duration::from_millis(10),
    Duration::from_millis(200),
    Duration::from_secs(1),
];
/// How long a mirror that has the only copy may be away before the volumes go on without it.
const RECONNECT_FOR: Duration = Duration::from_secs(10);
const RECONNECT_EVERY: Duration = Duration::from_millis(250);
/// A mirror that answers, but fails every write, is tried this often.
const MAX_SWITCHES: u32 = 4;
const CHUNKS_PER_STEP: usize = 16;

impl Engine {
    /// Makes `writes` durable on the flash, and those of them that are `mirrored` on the mirror.
    pub async fn write_log(
        self: &Arc<Self>,
        writes: Vec<Write>,
        mirrored: impl Fn() -> Vec<Write>,
    ) -> Result<(), Error> {
        loop {
            let lead = self.with(State::lead)?;
            let own = pin!(self.with_retries(|| lead.write_durably(writes.clone())));
            let (own, copied) = match lead.mirror() {
                None => (own.await, None),
                Some(mirror) => {
                    let copy = pin!(self.on_mirror(&mirror, mirror.write_durably(mirrored())));
                    let (own, copied) = match select(own, copy).await {
                        Either::Left((own, copy)) => (own, copy.await),
                        Either::Right((copied, own)) => (self.patiently(&lead, own).await, copied),
                    };
                    (own, copied.map(|()| mirror.clone()))
                }
            };
            if let Err(error) = &own {
                self.replace_lead(&lead, error.clone().into()).await?;
            }
            if !self.has_mirror {
                return Ok(own?);
            }
            self.record_changed_copies().await?;
            let holders = own.ok().map(|()| &lead).into_iter().chain(&copied);
            if self.with(|state| state.lead_is_among(holders))? {
                return Ok(());
            }
        }
    }

    pub async fn with_retries<F>(&self, write: impl Fn() -> F) -> Result<(), DeviceError>
    where
        F: Future<Output = Result<(), DeviceError>>,
    {
        let mut result = write().await;
        for pause in RETRIES {
            if result.is_ok() {
                break;
            }
            self.runtime.sleep(pause).await;
            result = write().await;
        }
        result
    }

    /// Waits for a write to the lead, but only for so long if a mirror could take its place.
    pub async fn patiently(
        self: &Arc<Self>,
        lead: &Arc<Media>,
        write: impl Future<Output = Result<(), DeviceError>>,
    ) -> Result<(), DeviceError> {
        if !self.has_mirror {
            return write.await;
        }
        let mut write = pin!(write);
        loop {
            if let Some(result) = self.within(PATIENCE, &mut write).await {
                return result;
            }
            if self.with(|state| state.mirror_is_current() || !state.is_lead(lead)) {
                return Err(lead.no_answer("writing to"));
            }
        }
    }

    /// After `failed` has failed a write. An error means that the flash is given up.
    pub async fn replace_lead(
        self: &Arc<Self>,
        failed: &Arc<Media>,
        error: IoError,
    ) -> Result<(), IoError> {
        let _turn = self.replacing_lead.lock().await;
        let deadline = self.runtime.now() + RECONNECT_FOR;
        let (mut found, mut pause) = (None, Duration::ZERO);
        while !self.with(|state| state.try_to_replace(failed, &error, found.take()))? {
            let left = deadline.saturating_sub(self.runtime.now());
            if left.is_zero() {
                self.with(|state| state.fail_flash(error.clone()));
                return Err(error);
            }
            self.runtime.sleep(pause).await;
            (found, pause) = (
                self.within(left, self.reconnect()).await.flatten(),
                RECONNECT_EVERY,
            );
        }
        Ok(())
    }

    async fn reconnect(self: &Arc<Self>) -> Option<Candidate> {
        let options = self.with(|state| Some(state.mirror.as_ref()?.options.clone()))?;
        Candidate::connect(&options).await.ok()
    }

    /// Once the flash has been filled from the mirror that led in its place.
    pub(super) async fn hand_lead_back(self: &Arc<Self>) -> Result<(), Error> {
        self.with(|state| {
            let is_due = state.mirror_leads() && state.mirror_is_current() && !state.stopping;
            let flash = state.lead().ok().and_then(|lead| lead.mirror());
            if let Some(flash) = flash.filter(|_| is_due) {
                let mirror = state.switch_lead(flash.clone(), false);
                mirror.set_mirror(None);
                flash.set_mirror(Some(mirror));
                flash.rely_on_mirror(self.runtime.clone());
                tracing::warn!("flash {} is filled, and in use", flash.monitor.name);
            }
        });
        self.record_changed_copies().await
    }

    /// Frees the clean blocks that only the last lead had.
    pub(super) async fn drop_unbacked(self: &Arc<Self>) {
        // The commit that was in flight at the change has some of them.
        let mut ticket = self.with(|state| {
            let has_any = state.working_log().is_some_and(|l| !l.unbacked.is_empty());
            has_any.then(|| state.draw_ticket())
        });
        while let Some(drawn) = ticket {
            self.until_flash(|state| state.is_honoured(drawn)).await;
            ticket = self.with(|state| state.drop_some_unbacked().then(|| state.draw_ticket()));
        }
    }
}

impl State {
    fn lead(&mut self) -> Result<Arc<Media>, IoError> {
        let lead = self.working_log().map(|log| log.media.clone());
        lead.ok_or_else(|| self.flash_failure())
    }

    /// Given the copies that have taken a write.
    fn lead_is_among<'a>(
        &mut self,
        mut holders: impl Iterator<Item = &'a Arc<Media>>,
    ) -> Result<bool, IoError> {
        let lead = self.lead()?;
        let has_it = holders.any(|holder| Arc::ptr_eq(holder, &lead));
        if let Some(mirror) = self.mirror.as_mut().filter(|_| has_it) {
            mirror.switches = 0;
        }
        Ok(has_it)
    }

    fn is_lead(&self, media: &Arc<Media>) -> bool {
        (self.log.as_ref()).is_some_and(|log| Arc::ptr_eq(&log.media, media))
    }

    /// False while the mirror is out of reach, but still has every acknowledged write.
    fn try_to_replace(
        &mut self,
        failed: &Arc<Media>,
        error: &IoError,
        found: Option<Candidate>,
    ) -> Result<bool, IoError> {
        self.lead()?;
        if !self.is_lead(failed) {
            self.lose_mirror(failed, error);
            return Ok(true);
        }
        let mirror_leads = self.mirror_leads();
        let has_been_left = !self.mirror_loss_unrecorded || !self.unrecorded.mirror_was_current;
        let is_hopeless = (self.mirror.as_ref()).is_some_and(|m| m.switches >= MAX_SWITCHES);
        let (next, is_mirror) = match (failed.mirror(), found) {
            (Some(current), _) if self.mirror_is_current() => (current, !mirror_leads),
            _ if is_hopeless || (!mirror_leads && has_been_left) => {
                self.fail_flash(error.clone());
                return Err(error.clone());
            }
            (_, Some(found)) => match self.if_current(found) {
                Some(again) => (again, true),
                None => return Ok(false),
            },
            (_, None) => return Ok(false),
        };
        let name = &next.monitor.name;
        tracing::error!(
            "{error}; going on from {name}, which is now the only copy. Replace the device that \
             failed: `hotplate flash attach` takes a new flash"
        );
        // Reads that are under way on the old lead find their dirty blocks on the new.
        if failed
            .mirror()
            .is_none_or(|known| !Arc::ptr_eq(&known, &next))
        {
            failed.set_mirror(Some(next.clone()));
        }
        self.switch_lead(next, is_mirror);
        self.set_mirror_state(MirrorState::Lost, Some(error.to_string()));
        Ok(true)
    }

    /// The device, if it is the copy that was current when the way to it broke.
    fn if_current(&self, found: Candidate) -> Option<Arc<Media>> {
        let (log, twin) = (self.log.as_ref()?, &found.formatted.as_ref()?.superblock);
        // A standby that answered from memory may have lost that meanwhile.
        let is_current = (twin.cache_id, twin.generation) == (log.cache_id, log.generation)
            && twin.mark >= log.mark
            && twin.role != Role::Incomplete
            && !twin.was_volatile;
        is_current.then(|| found.into_media(log.media.geometry))
    }

    /// Returns the old lead.
    fn switch_lead(&mut self, next: Arc<Media>, is_mirror: bool) -> Arc<Media> {
        self.note_changed_copies(true);
        let mirror = self.mirror.as_mut().expect("there are two copies");
        (mirror.leads, mirror.switches) = (is_mirror, mirror.switches + 1);
        let log = self.log.as_mut().expect("there is a lead");
        next.lacks_clean_before(self.chunks.next_opened);
        log.unbacked = 0..self.chunks.ever_used;
        std::mem::replace(&mut log.media, next)
    }

    /// False when there is no more to do.
    fn drop_some_unbacked(&mut self) -> bool {
        let stopping = self.stopping;
        let Some(log) = self.working_log().filter(|_| !stopping) else {
            return false;
        };
        // A chunk leaves the range only once it is durably free of them.
        let chunks: Vec<u32> = log.unbacked.clone().take(CHUNKS_PER_STEP).collect();
        let slots = chunks.iter().flat_map(|&n| self.slots_in(ChunkId(n)));
        let lead = self.media().expect("there is a lead");
        let unbacked: Vec<_> = slots.filter(|slot| lead.lacks(slot)).collect();
        unbacked.iter().for_each(|slot| self.condemn(slot.slot));
        if let Some(log) = self.working_log().filter(|_| unbacked.is_empty()) {
            log.unbacked.start += chunks.len() as u32;
        }
        !chunks.is_empty()
    }
}
