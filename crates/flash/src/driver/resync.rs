//! Brings a mirror up to date: a few pages after a restart, or all dirty data after a loss.

use std::sync::Arc;

use bytes::Bytes;
use hotplate_device::breathe;

use super::Driver;
use crate::candidate::Candidate;
use crate::format::record::{Change, Record};
use crate::format::superblock::Superblock;
use crate::media::{self, Media, SlotRead, SlotRef, Write};
use crate::store::Store;
use crate::store::copies::Pair;
use crate::units::ChunkId;
use crate::{Error, MirrorState, Role};

impl Driver {
    /// At opening, before any commit: takes the mirror back if it has all but the last records.
    /// `found` is the flash's superblock as it was before this opening.
    pub(super) async fn resume_mirror(
        &self,
        candidate: &Candidate,
        found: &Superblock,
    ) -> Option<()> {
        let twin = candidate.twin_in_step(found)?;
        (twin.checkpoints[0].number == found.checkpoints[0].number).then_some(())?;
        let media = self.with(|store| store.copies().lead())?;
        let mirror = Media::new(candidate.device.clone(), media.geometry).with_turns(twin.turns);
        let mirror = Arc::new(mirror);
        let writes = self.last_commits(&media, &mirror, found).await?;
        self.on_mirror(&mirror, mirror.write_durably(writes))
            .await?;
        self.with(|store| {
            media.set_mirror(Some(mirror));
            store
                .copies_mut()
                .note_current(self.runtime.clone(), Vec::new());
        });
        Some(())
    }

    /// The writes of the last two commits. A power cut may have torn the mirror's last flush, and
    /// one that answers from memory may lack a whole commit besides. `None` if it lacks more.
    async fn last_commits(
        &self,
        media: &Media,
        mirror: &Media,
        found: &Superblock,
    ) -> Option<Vec<Write>> {
        let (last_page, next_page) =
            self.with(|store| (store.journal().last_page(), store.journal().next_page()));
        let first_needed = found.checkpoints[0].journal_page.get();
        if last_page >= next_page {
            return Some(Vec::new());
        }
        let bytes = media.read_journal(last_page..next_page).await.ok()?;
        let (last, _) = Record::decode(&bytes, last_page, found.cache_id, &media.geometry)?;
        if (first_needed..last_page).contains(&last.previous_page) {
            let pages = last.previous_page..last_page;
            (pages.end - pages.start <= media.geometry.max_record_pages()).then_some(())?;
            let own = media.read_journal(pages.clone()).await.ok()?;
            Record::decode(&own, pages.start, found.cache_id, &media.geometry)?;
            (own == mirror.read_journal(pages).await.ok()?).then_some(())?;
        }
        let mut slots: Vec<_> = self.with(|store| {
            let changes = last.repeated.iter().chain(&last.changes);
            let stored = changes.filter_map(|change| match change {
                Change::Store { slot, .. } => store.table().slot_ref(*slot),
                Change::Narrow { .. } | Change::Heal { .. } => None,
            });
            stored.collect()
        });
        slots.sort_by_key(|slot| slot.slot);
        slots.dedup_by_key(|slot| slot.slot);
        let (blocks, has_all) = read_dirty(media, slots).await;
        let mut writes = slot_writes(media, blocks);
        writes.extend(media::journal_writes(&media.geometry, last_page, &bytes));
        has_all.then_some(writes)
    }

    /// Makes the device the mirror, which is of no use until `fill_mirror` has filled it.
    pub(super) async fn begin_resync(&self, candidate: Candidate) -> Result<(), Error> {
        // Labelled incomplete before anything else on it changes.
        let own = self.superblock.lock().await;
        // Until its loss is recorded, the old mirror is a current copy that may yet be needed.
        let media = self.with(|store| {
            let is_due = !store.copies().has_unrecorded_change() && !store.is_stopping();
            let media = store.copies().working_lead().ok();
            media.filter(|media| is_due && media.mirror().is_none())
        });
        let (Some(own), Some(media)) = (own.as_ref(), media) else {
            return Ok(());
        };
        candidate.check(own, self.ledger.as_deref())?;
        let mirror = candidate.into_media(media.geometry);
        let incomplete = Superblock {
            role: Role::Incomplete,
            ..own.clone()
        };
        self.bounded(&mirror, incomplete.write(&mirror, &[]))
            .await?;
        self.with(|store| store.copies_mut().begin_filling(&media, mirror));
        Ok(())
    }

    /// Copies everything that a mirror holds. A failure of the mirror shows in its store.
    pub(super) async fn fill_mirror(&self) -> Result<(), Error> {
        let Some(pair) = self.with(|store| store.copies().pair_in(MirrorState::Syncing)) else {
            return Ok(());
        };
        // From the next commit on, whatever becomes dirty goes to both.
        drop(self.hold_commits().await);
        let mut uncopied = Vec::new();
        for chunk in (0..self.with(|store| store.table().chunks_used())).map(ChunkId) {
            match self.copy_chunk(&pair, chunk).await {
                None => return Ok(()),
                Some(true) => {}
                Some(false) => uncopied.push(chunk),
            }
        }
        self.checkpoint(Vec::new()).await?;
        let is_complete = self.with(|store| {
            let is_complete = goes_on(store, &pair);
            if is_complete {
                store
                    .copies_mut()
                    .note_current(self.runtime.clone(), uncopied);
            }
            is_complete
        });
        if is_complete {
            self.write_superblocks().await?;
            self.hand_lead_back().await?;
        }
        Ok(())
    }

    /// Once the flash has been filled from the mirror that led in its place.
    pub(super) async fn hand_lead_back(&self) -> Result<(), Error> {
        self.with(|store| store.hand_lead_back(self.runtime.clone()));
        self.record_changed_copies().await
    }

    /// Tries again one of the chunks that could not be read in full when the mirror was filled.
    pub(super) async fn copy_uncopied(&self) {
        let next = self.with(|store| store.copies_mut().take_uncopied());
        if let Some((pair, chunk)) = next
            && self.copy_chunk(&pair, chunk).await == Some(false)
        {
            self.with(|store| store.copies_mut().note_uncopied(chunk));
        }
    }

    /// Says whether all its dirty blocks could be read. `None` if the mirror is no longer in use.
    async fn copy_chunk(&self, pair: &Pair, chunk: ChunkId) -> Option<bool> {
        let (media, mirror) = pair;
        let slots =
            self.with(|store| goes_on(store, pair).then(|| store.table().slots_in(chunk)))?;
        let (mut blocks, has_all) = read_dirty(media, slots).await;
        if blocks.is_empty() {
            breathe().await;
            return Some(has_all);
        }
        // No commit may give one of these slots to another block while it is being copied.
        let _held = self.hold_commits().await;
        self.with(|store| blocks.retain(|(slot, _)| store.table().holds_same_bytes(slot)));
        self.on_mirror(mirror, mirror.write_durably(slot_writes(media, blocks)))
            .await?;
        Some(has_all)
    }
}

fn goes_on(store: &Store, pair: &Pair) -> bool {
    !store.is_stopping() && store.copies().has_pair(pair)
}

/// The data of the slots that have dirty data, and whether each could be read. One that fails its
/// checksum is just as lost on the mirror.
async fn read_dirty(media: &Media, mut slots: Vec<SlotRef>) -> (Vec<(SlotRef, Bytes)>, bool) {
    slots.retain(|slot| !slot.content.masks.destageable().is_empty());
    let (mut blocks, mut has_all) = (Vec::with_capacity(slots.len()), true);
    for (slot, read) in slots.iter().zip(media.read_slots(&slots).await) {
        match read {
            SlotRead::Good(data) => blocks.push((*slot, data)),
            SlotRead::Mismatch => {}
            SlotRead::Failed(_) => has_all = false,
        }
    }
    (blocks, has_all)
}

fn slot_writes(media: &Media, blocks: Vec<(SlotRef, Bytes)>) -> Vec<Write> {
    let blocks = blocks.into_iter().map(|(slot, data)| (slot.slot, data));
    media::slot_writes(&media.geometry, blocks.collect())
}
