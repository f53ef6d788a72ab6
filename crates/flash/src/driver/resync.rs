//! Brings a mirror up to date: a few pages after a restart, or all dirty data after a loss.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use hotplate_device::breathe;

use super::Driver;
use crate::blank::prime;
use crate::candidate::Candidate;
use crate::drive::pages;
use crate::drives::{Place, Write};
use crate::error::Error;
use crate::format::header::Role;
use crate::format::page::PAGE;
use crate::format::record::Record;
use crate::format::superblock::Superblock;
use crate::media::{Media, SlotRead, SlotRef};
use crate::mirror::MirrorState;
use crate::recover::Recent;
use crate::store::Store;
use crate::store::copies::Pair;
use crate::survey::Part;
use crate::units::ChunkId;

const CHUNKS_PER_STEP: usize = 4096;
const CHUNKS_IN_FLIGHT: usize = 4;

impl Driver {
    /// At opening, before any commit: takes the mirror back if it has all but the last records.
    /// `found` is the flash's superblock as it was before this opening.
    pub(super) async fn resume_mirror(
        &self,
        candidate: &Candidate,
        found: &Superblock,
        recent: &[Recent],
    ) -> Option<()> {
        let media = self.with(|store| store.copies().lead())?;
        let twin = candidate.twin_in_step(found, &media.drives().placement)?;
        (twin.superblock.checkpoints[0].number == found.checkpoints[0].number).then_some(())?;
        let mirror = Arc::new(twin.media());
        let writes = self.last_commits(&media, &mirror, found, recent).await?;
        self.on_mirror(&mirror, mirror.write_durably(&writes))
            .await?;
        self.with(|store| {
            media.set_mirror(Some(mirror));
            store.copies_mut().note_current(&self.runtime, Vec::new());
        });
        Some(())
    }

    /// The writes of the last commits. A power cut may have torn those that were in flight, and a
    /// mirror that answers from memory may lack as many again. `None` if it lacks more.
    async fn last_commits(
        &self,
        media: &Media,
        mirror: &Media,
        found: &Superblock,
        recent: &[Recent],
    ) -> Option<Vec<Write>> {
        let first_needed = found.checkpoints[0].journal_page;
        let (mut writes, mut slots) = (Vec::new(), Vec::new());
        for (
            n,
            Recent {
                pages: own,
                dirty_slots,
            },
        ) in recent
            .iter()
            .enumerate()
            .filter(|(_, r)| r.pages.start >= first_needed)
        {
            slots.extend(dirty_slots);
            if own.is_empty() {
                continue;
            }
            let bytes = read_record(media, found, own.clone()).await?;
            if n == 0 && own.start > first_needed {
                (bytes == read_record(mirror, found, own.clone()).await?).then_some(())?;
            }
            writes.push((Place::Journal(own.start), pages(&bytes)));
        }
        slots.sort_unstable();
        slots.dedup();
        let slots = self.with(|store| {
            Vec::from_iter(
                slots
                    .into_iter()
                    .filter_map(|slot| store.table().slot_ref(slot)),
            )
        });
        // What a member took with it is on the mirror, or was never acknowledged.
        let slots = slots
            .into_iter()
            .filter(|slot| !media.drives().has_failed_under(slot.slot))
            .collect();
        let (blocks, has_all) = read_dirty(media, slots).await;
        writes.extend(slot_writes(media, blocks));
        has_all.then_some(writes)
    }

    /// Makes the device the mirror, which is of no use until `fill_mirror` has filled it.
    pub(super) async fn begin_resync(&self, mut candidate: Candidate) -> Result<(), Error> {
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
        candidate.check_not_newer(own)?;
        let (runtime, name, lead) = (&*self.runtime, candidate.name(), &media.drives().placement);
        candidate.lay_out(runtime, own, lead)?;
        candidate.check_spare(own, self.ledger.as_deref())?;
        for given in candidate
            .0
            .given
            .iter_mut()
            .filter(|given| given.part == Part::Blank)
        {
            self.bounded_on(&name, prime(runtime, given, &own.geometry))
                .await?;
        }
        let mirror = Arc::new(candidate.lay_out(runtime, own, lead)?);
        let incomplete = Superblock {
            role: Role::Incomplete,
            ..own.clone()
        };
        self.bounded(&mirror, mirror.write_superblocks(&incomplete, &[]))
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
        let begun = self.with(|store| store.commits_begun());
        self.until(|store| store.next_to_finish() >= begun || !store.is_working())
            .await;
        let Some(uncopied) = self.copy_dirty_chunks(&pair).await else {
            return Ok(());
        };
        self.with(|store| store.stamps().doubt_areas());
        self.checkpoint().await?;
        let is_complete = self.with(|store| {
            let is_complete = goes_on(store, &pair);
            if is_complete {
                store.copies_mut().note_current(&self.runtime, uncopied);
            }
            is_complete
        });
        if is_complete {
            self.write_superblocks().await?;
            self.hand_lead_back().await?;
        }
        Ok(())
    }

    /// Returns those that could not be read in full. `None` if the mirror is no longer in use.
    async fn copy_dirty_chunks(&self, pair: &Pair) -> Option<Vec<ChunkId>> {
        let (mut uncopied, mut from) = (Vec::new(), Some(0));
        while let Some(first) = from {
            let dirty: Vec<ChunkId> = self.with(|store| {
                let table = store.table();
                let used = std::iter::successors(table.next_used(first), |last| {
                    table.next_used(last.0 + 1)
                });
                from = None;
                let used = used
                    .take(CHUNKS_PER_STEP)
                    .inspect(|chunk| from = Some(chunk.0 + 1));
                goes_on(store, pair).then(|| {
                    used.filter(|&chunk| table.has_dirty_blocks(chunk))
                        .take(CHUNKS_IN_FLIGHT)
                        .collect()
                })
            })?;
            let copies = Vec::from_iter(dirty.iter().map(|&chunk| self.copy_chunk(pair, chunk)));
            for (chunk, has_all) in dirty.iter().zip(join_all(copies).await) {
                uncopied.extend((!has_all?).then_some(chunk));
            }
            breathe().await;
        }
        Some(uncopied)
    }

    /// Once the flash has been filled from the mirror that led in its place.
    pub(super) async fn hand_lead_back(&self) -> Result<(), Error> {
        self.with(|store| store.hand_lead_back(&self.runtime));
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
        let ((media, mirror), cache_id) = (pair, self.with(|store| store.copies().cache_id()));
        let slots =
            self.with(|store| goes_on(store, pair).then(|| store.table().slots_in(chunk)))?;
        let (mut blocks, has_all) = read_dirty(media, slots).await;
        // No commit may give one of these slots to another block while it is being copied.
        let is_pinned = self.with(|store| {
            blocks.retain(|(slot, _)| goes_on(store, pair) && store.table().holds_same_bytes(slot));
            (!blocks.is_empty()).then(|| store.pin(chunk)).is_some()
        });
        if is_pinned {
            let copied = self
                .on_mirror(mirror, mirror.write_durably(&slot_writes(media, blocks)))
                .await;
            self.with(|store| {
                // Unless the flash was replaced meanwhile.
                if store.copies().cache_id() == cache_id {
                    store.unpin(chunk);
                }
            });
            copied?;
        }
        Some(has_all)
    }
}

/// From the first member that has it whole.
async fn read_record(media: &Media, own: &Superblock, pages: Range<u64>) -> Option<Vec<u8>> {
    for (member, drive) in media.drives().written() {
        let mut bytes = Vec::new();
        for page in pages.clone().take(own.geometry.record_pages as usize) {
            bytes.extend(
                drive
                    .read(member.journal_offset(page), PAGE)
                    .await
                    .unwrap_or_default(),
            );
        }
        if Record::decode(&bytes, pages.start, own.cache_id, &own.geometry).is_some() {
            return Some(bytes);
        }
    }
    None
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
    crate::drives::slot_writes(&media.geometry, blocks.collect())
}
