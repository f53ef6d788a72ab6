//! Brings a mirror up to date: a few pages after a restart, or all dirty data after a loss.

use std::sync::Arc;

use bytes::Bytes;

use super::Candidate;
use crate::engine::Engine;
use crate::flash::media::{Media, SlotRead, SlotRef, Write};
use crate::flash::record::{Change, Record};
use crate::flash::superblock::Superblock;
use crate::jobs::checkpoint;
use crate::state::State;
use crate::units::ChunkId;
use crate::{Error, MirrorState, Role};

impl Engine {
    /// At opening, before any commit: takes the mirror back if it has all but the last records.
    /// `found` is the flash's superblock as it was before this opening.
    pub async fn resume_mirror(
        self: &Arc<Self>,
        candidate: &Candidate,
        found: &Superblock,
    ) -> Option<()> {
        let twin = candidate.twin_in_step(found)?;
        (twin.checkpoints[0].number == found.checkpoints[0].number).then_some(())?;
        let media = self.with(|state| state.media())?;
        let mirror = Media::new(candidate.device.clone(), media.geometry).with_turns(twin.turns);
        let mirror = Arc::new(mirror);
        let writes = self.last_commits(&media, &mirror, found).await?;
        self.on_mirror(&mirror, mirror.write_durably(writes))
            .await?;
        media.set_mirror(Some(mirror));
        media.rely_on_mirror(self.runtime.clone());
        self.with(|state| state.set_mirror_state(MirrorState::Current, None));
        Some(())
    }

    /// The writes of the last two commits. A power cut may have torn the mirror's last flush, and
    /// one that answers from memory may lack a whole commit besides. `None` if it lacks more.
    async fn last_commits(
        self: &Arc<Self>,
        media: &Media,
        mirror: &Media,
        found: &Superblock,
    ) -> Option<Vec<Write>> {
        let (last_page, next_page) =
            self.with(|state| state.log.as_ref().map(|log| (log.last_page, log.next_page)))?;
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
        let mut slots: Vec<_> = self.with(|state| {
            let changes = last.repeated.iter().chain(&last.changes);
            let stored = changes.filter_map(|change| match change {
                Change::Store { slot, .. } => state.slot_ref(*slot),
                Change::Narrow { .. } | Change::Heal { .. } => None,
            });
            stored.collect()
        });
        slots.sort_by_key(|slot| slot.slot);
        slots.dedup_by_key(|slot| slot.slot);
        let (blocks, has_all) = read_dirty(media, slots).await;
        let mut writes = slot_writes(media, blocks);
        writes.extend(media.journal_writes(last_page, &bytes));
        has_all.then_some(writes)
    }

    /// Makes the device the mirror, which is of no use until `fill_mirror` has filled it.
    pub async fn begin_resync(self: &Arc<Self>, candidate: Candidate) -> Result<(), Error> {
        // Labelled incomplete before anything else on it changes.
        let own = self.superblocks.lock().await;
        // Until its loss is recorded, the old mirror is a current copy that may yet be needed.
        let media = self.with(|state| {
            let is_due = !state.mirror_loss_unrecorded && !state.stopping;
            let media = state.working_log().map(|log| log.media.clone());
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
        self.with(|state| {
            if state
                .working_log()
                .is_some_and(|log| Arc::ptr_eq(&log.media, &media))
            {
                media.set_mirror(Some(mirror));
                state.set_mirror_state(MirrorState::Syncing, None);
            }
        });
        Ok(())
    }

    /// Copies everything that a mirror holds. A failure of the mirror shows in its state.
    pub async fn fill_mirror(self: &Arc<Self>) -> Result<(), Error> {
        let Some(pair) = self.with(|state| state.pair_in(MirrorState::Syncing)) else {
            return Ok(());
        };
        // From the next commit on, whatever becomes dirty goes to both.
        drop(self.hold_commits().await);
        let mut uncopied = Vec::new();
        for chunk in (0..self.with(|state| state.chunks.ever_used)).map(ChunkId) {
            match self.copy_chunk(&pair, chunk).await {
                None => return Ok(()),
                Some(true) => {}
                Some(false) => uncopied.push(chunk),
            }
        }
        checkpoint::take(self, Vec::new()).await?;
        let is_complete = self.with(|state| {
            let is_complete = state.has_pair(&pair);
            if is_complete {
                pair.0.rely_on_mirror(self.runtime.clone());
                state.note_uncopied(uncopied);
                state.set_mirror_state(MirrorState::Current, None);
            }
            is_complete
        });
        if is_complete {
            self.save_superblock(|_| {}).await?;
            self.hand_lead_back().await?;
        }
        Ok(())
    }

    /// Tries again one of the chunks that could not be read in full when the mirror was filled.
    pub(super) async fn copy_uncopied(self: &Arc<Self>) {
        let next = self.with(|state| {
            let pair = state.pair_in(MirrorState::Current)?;
            Some((pair, state.mirror.as_mut()?.uncopied.pop_front()?))
        });
        if let Some((pair, chunk)) = next
            && self.copy_chunk(&pair, chunk).await == Some(false)
        {
            self.with(|state| state.mirror.as_mut().map(|m| m.uncopied.push_back(chunk)));
        }
    }

    /// Says whether all its dirty blocks could be read. `None` if the mirror is no longer in use.
    async fn copy_chunk(self: &Arc<Self>, pair: &Pair, chunk: ChunkId) -> Option<bool> {
        let (media, mirror) = pair;
        let slots = self.with(|state| state.has_pair(pair).then(|| state.slots_in(chunk)))?;
        let (mut blocks, has_all) = read_dirty(media, slots).await;
        if blocks.is_empty() {
            Self::breathe().await;
            return Some(has_all);
        }
        // No commit may give one of these slots to another block while it is being copied.
        let _held = self.hold_commits().await;
        self.with(|state| blocks.retain(|(slot, _)| state.holds_same_bytes(slot)));
        self.on_mirror(mirror, mirror.write_durably(slot_writes(media, blocks)))
            .await?;
        Some(has_all)
    }
}

/// The copy that leads, and its mirror.
type Pair = (Arc<Media>, Arc<Media>);

impl State {
    fn pair_in(&mut self, wanted: MirrorState) -> Option<Pair> {
        self.mirror.as_ref().filter(|m| m.state == wanted)?;
        let lead = self.working_log()?.media.clone();
        Some((lead.clone(), lead.mirror()?))
    }

    fn has_pair(&mut self, (lead, mirror): &Pair) -> bool {
        !self.stopping
            && (self.working_log()).is_some_and(|log| Arc::ptr_eq(&log.media, lead))
            && lead.mirror().is_some_and(|now| Arc::ptr_eq(&now, mirror))
    }

    fn note_uncopied(&mut self, chunks: Vec<ChunkId>) {
        if !chunks.is_empty() {
            tracing::error!(
                "dirty blocks in {} chunks cannot be read, so the mirror lacks them; they are \
                 tried again, and `hotplate drain` names them",
                chunks.len()
            );
        }
        self.mirror.as_mut().expect("it was filled").uncopied = chunks.into();
    }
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
    media.slot_writes(&mut blocks.collect::<Vec<_>>())
}
