//! Brings the lead's placement in line with its members, one durable step at a time.
//!
//! - Chunks are cut off only once they are empty, and neither checkpoint has them.
//! - Both copies have the same chunks at all times.
//! - New chunks are used only once their part of the checkpoints has a second place.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Driver;
use crate::blank::{Layout, erase};
use crate::drive::{Drive, PATIENCE};
use crate::drives::Drives;
use crate::error::{Error, Unfit};
use crate::format::page::PAGE;
use crate::format::placement::{Member, Placement};
use crate::format::planning::Protection;
use crate::media::Media;
use crate::store::Store;

/// While blocks are moving.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// While all that is left cannot be read.
const RETRY_EVERY: Duration = Duration::from_secs(10);

enum Next {
    Now,
    WhenEmpty,
    WhenReadable,
    Never,
}

impl Driver {
    /// The reshaping job.
    pub async fn run_reshape(&self) {
        loop {
            // A failure gives the flash up, which is how it is reported.
            match self.reshape().await.unwrap_or(Next::Never) {
                Next::Now => {}
                Next::WhenEmpty => {
                    self.with(|store| store.evacuate(false));
                    self.runtime.sleep(LOOK_EVERY).await;
                }
                Next::WhenReadable => self.try_again_later().await,
                Next::Never if self.with(Store::end_reshaping) => return,
                Next::Never => {}
            }
        }
    }

    async fn reshape(&self) -> Result<Next, Error> {
        let lead = self.lead_unless_stopping()?;
        let drives = lead.drives();
        let mut next = Next::Never;
        match drives.plan().protection() {
            Some(Protection::Fill) => return self.fill_tables(&lead).await.map(|()| Next::Now),
            Some(Protection::Adopt(placement)) => {
                return self
                    .replace(&lead, &drives, placement)
                    .await
                    .map(|()| Next::Now);
            }
            Some(Protection::Vacate(chunks)) => {
                self.with(|store| store.bar(&chunks));
                let mut kept = drives.placement.chunks();
                kept.remove(chunks.clone());
                next = self
                    .cut(
                        &lead,
                        &drives,
                        &[chunks],
                        drives.placement.restricted_to(&drives.geometry, &kept),
                    )
                    .await?;
            }
            Some(Protection::Impossible(id)) if self.with(|store| store.has_unopened_chunks()) => {
                tracing::warn!(
                    "the other devices are too small for a second copy of the index of flash {}; should it fail, the whole cache fails with it",
                    drives.get(id).name()
                )
            }
            Some(Protection::Impossible(_)) | None => {}
        }
        match next {
            Next::Now => return Ok(next),
            Next::WhenEmpty => {}
            Next::WhenReadable | Next::Never => self.with(Store::open_new_chunks),
        }
        for (member, drive) in drives.iter().filter(|(member, _)| !member.is_working()) {
            let chunks = Vec::from_iter(
                drives
                    .placement
                    .spans_on(member.id)
                    .map(|span| span.chunks.clone()),
            );
            match self
                .cut(
                    &lead,
                    &drives,
                    &chunks,
                    drives.placement.without_member(member.id),
                )
                .await?
            {
                Next::Now => {
                    self.say_goodbye(&lead, member, drive).await;
                    return Ok(Next::Now);
                }
                own if !matches!(next, Next::WhenEmpty) => next = own,
                _ => {}
            }
        }
        Ok(next)
    }

    /// Makes `rest` the placement, if the `chunks` that it lacks are empty by now.
    async fn cut(
        &self,
        lead: &Arc<Media>,
        drives: &Arc<Drives>,
        chunks: &[Range<u32>],
        rest: Placement,
    ) -> Result<Next, Error> {
        match self.with(|store| {
            (
                chunks.iter().all(|chunks| store.is_empty(chunks)),
                store.stranded_in(chunks),
            )
        }) {
            (true, _) => {}
            (false, Some(_)) => return Ok(Next::WhenReadable),
            (false, None) => return Ok(Next::WhenEmpty),
        }
        self.checkpoint().await?;
        self.checkpoint().await?;
        self.replace(lead, drives, rest).await.map(|()| Next::Now)
    }

    async fn fill_tables(&self, lead: &Arc<Media>) -> Result<(), Error> {
        let drives = lead.drives();
        self.with(|store| store.stamps().doubt_areas());
        self.checkpoint().await?;
        self.checkpoint().await?;
        let mut filled = drives.placement.clone();
        (filled.spans.iter_mut().flat_map(|span| &mut span.tables))
            .for_each(|table| table.is_filled = true);
        self.replace(lead, &drives, filled).await
    }

    /// Gives the lead a placement with no new chunks. Nothing happens unless it still has `drives`.
    async fn replace(
        &self,
        lead: &Arc<Media>,
        drives: &Arc<Drives>,
        placement: Placement,
    ) -> Result<(), Error> {
        let own = &mut *self.superblock.lock().await;
        let is_done = self.with(|store| {
            if store.is_stopping()
                || !store.is_working()
                || !store.copies().is_lead(lead)
                || !Arc::ptr_eq(drives, &lead.drives())
            {
                return false;
            }
            assert!(
                placement.is_sound(&lead.geometry),
                "no start could read this placement"
            );
            let kept = placement.chunks();
            for span in &drives.placement.spans {
                kept.gaps(&span.chunks)
                    .for_each(|gone| store.remove_chunks(&gone));
            }
            if let Some(follower) = lead.mirror() {
                let rest = follower
                    .drives()
                    .placement
                    .restricted_to(&lead.geometry, &kept);
                match rest.is_sound(&lead.geometry) {
                    true => follower.set_placement(rest, &[]),
                    false => (store.copies_mut())
                        .lose_follower(&follower, &Unfit::TooOftenGrown.of(&follower.name())),
                }
            }
            lead.set_placement(placement, &[]);
            store.copies_mut().follow_placement();
            true
        });
        if is_done {
            self.write_changed(own, |_| {}).await?;
        }
        Ok(())
    }

    /// Leaves a device that is no longer a member as an empty cache, if it can still be written.
    async fn say_goodbye(&self, lead: &Media, member: &Member, drive: &Drive) {
        if lead.drives().placement.position(member.id).is_none() {
            tracing::warn!("flash {} is no longer part of the cache", member.name);
            let layout = Layout::of(&lead.geometry);
            if let Some(device) = drive.device().ok().filter(|_| member.is_written()) {
                let _ = self
                    .runtime
                    .within(PATIENCE, erase(&*self.runtime, device, layout, true))
                    .await;
            }
            self.with(|store| store.note_goodbye(member.id));
        }
    }

    /// Waits for news, or until it is time to see whether a member or the mirror answers again.
    async fn try_again_later(&self) {
        let has_news = self.until(|store| store.take_news());
        if self.runtime.within(RETRY_EVERY, has_news).await.is_some() {
            return self.with(|store| store.evacuate(false));
        }
        let Ok(lead) = self.lead_unless_stopping() else {
            return;
        };
        if lead.mirror().is_some() {
            // It may have been away at the last try.
            self.with(|store| store.evacuate(true));
        }
        let drives = lead.drives();
        for (member, drive) in drives
            .iter()
            .filter(|(member, _)| drives.placement.spans_on(member.id).next().is_some())
        {
            if !member.is_working()
                && matches!(
                    self.runtime.within(PATIENCE, drive.read(0, PAGE)).await,
                    Some(Ok(_))
                )
            {
                drive.set_silence(None);
                self.with(|store| store.evacuate(true));
            }
        }
    }

    pub(super) fn lead_unless_stopping(&self) -> Result<Arc<Media>, Error> {
        self.with(|store| {
            store
                .copies()
                .working_lead()
                .and_then(|lead| (!store.is_stopping()).then_some(lead).ok_or(Error::Halted))
        })
    }
}
