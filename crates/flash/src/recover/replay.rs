//! Applies the journal to the slot table, and tells its end from damage.
//!
//! A record is written only once the one before it is durable on both copies. So any record, on
//! either copy, proves that all earlier ones were acknowledged, and a gap before it is damage.

use hotplate_device::DeviceError;
use rustc_hash::FxHashSet;

use super::recovered::Recovered;
use super::search::{Found, Search};
use super::sources::Sources;
use crate::format::geometry::Geometry;
use crate::format::record::{Change, Record};
use crate::media::{SlotRead, SlotRef};
use crate::units::ChunkId;

/// A journal with more gaps than this has only the first ones named.
const MAX_NAMED_GAPS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    Flash,
    Twin,
}

/// The flash's journal, with its gaps filled from the twin's.
struct Journal<'a> {
    flash: Search<'a>,
    twin: Option<Search<'a>>,
    end: u64,
    /// The flash's next record, while the twin fills the gap before it.
    waiting: Option<Found>,
}

impl<'a> Journal<'a> {
    fn new(sources: &'a Sources<'a>) -> Self {
        let pages = sources.journal_pages();
        let mirrored = pages.start.max(sources.newest().journal_page.get())..pages.end;
        Self {
            end: pages.end,
            flash: Search::new(sources.flash, sources, pages),
            twin: (sources.twin).map(|twin| Search::new(twin, sources, mirrored)),
            waiting: None,
        }
    }

    async fn first_from(&mut self, page: u64) -> Option<(Found, Holder)> {
        let own = match self.waiting.take().filter(|own| own.record.page >= page) {
            Some(own) => Some(own),
            None => self.flash.first_in(page..self.end).await,
        };
        let gap = page..own.as_ref().map_or(self.end, |own| own.record.page);
        if let Some(twin) = &mut self.twin
            && let Some(found) = twin.first_in(gap).await
        {
            self.waiting = own;
            return Some((found, Holder::Twin));
        }
        own.map(|own| (own, Holder::Flash))
    }
}

impl Recovered {
    pub(super) async fn replay(&mut self, sources: &Sources<'_>) -> Result<(), DeviceError> {
        let (geometry, proven_page) = (&sources.flash.geometry, sources.superblock.proven_page);
        let mut journal = Journal::new(sources);
        self.next_page = sources.journal_pages().start;
        // Only a later record proves that one was complete, so each waits for the next.
        let mut unproven: Option<(Record, Holder)> = None;
        let mut from_twin = 0u64;
        while let Some((Found { record, end }, holder)) = journal.first_from(self.next_page).await {
            if let Some((proven, holder)) = unproven.take() {
                self.apply(geometry, proven.page, &proven.changes);
                from_twin += u64::from(holder == Holder::Twin);
            }
            if record.page > self.next_page {
                self.note_gap_before(&record);
                if !self.damage.is_empty() {
                    self.forget_predecessors(sources, self.next_page);
                }
                self.apply(geometry, record.previous_page, &record.repeated);
            }
            self.next_page = end;
            unproven = Some((record, holder));
        }
        let mut twin_has_more = false;
        if let Some((last, holder)) = unproven {
            if last.page < proven_page || self.gather_data(sources, &last).await? {
                from_twin += u64::from(holder == Holder::Twin);
                self.apply(geometry, last.page, &last.changes);
                (self.last_page, self.last_changes) = (last.page, last.changes);
            } else {
                twin_has_more = holder == Holder::Twin && !last.changes.is_empty();
                (self.next_page, self.last_page) = (last.page, last.previous_page);
                self.last_changes = last.repeated;
            }
        }
        if from_twin > 0 {
            self.repaired.push(format!(
                "{from_twin} journal records are unreadable; the mirror's copies were used"
            ));
        }
        let end = self.next_page;
        self.check_end(sources, &journal, twin_has_more);
        if !self.damage.is_empty() {
            self.forget_predecessors(sources, end);
        }
        sources.report_page(journal.end);
        Ok(())
    }

    fn note_gap_before(&mut self, record: &Record) {
        let (first, last) = (self.next_page, record.page - 1);
        let (list, remedy) = if record.previous_page == first {
            (&mut self.repaired, "; the next record repeats them")
        } else {
            (&mut self.damage, "")
        };
        if list.len() < MAX_NAMED_GAPS {
            list.push(format!(
                "journal pages {first} to {last} are unreadable{remedy}"
            ));
        } else if list.len() == MAX_NAMED_GAPS {
            list.push(format!("so are more from page {first} on{remedy}"));
        }
    }

    /// Looks for signs that the journal went on after the last record that was taken.
    fn check_end(&mut self, sources: &Sources<'_>, journal: &Journal<'_>, twin_has_more: bool) {
        let proven_page = sources.superblock.proven_page;
        if self.next_page < proven_page {
            let (first, last) = (self.next_page, proven_page - 1);
            self.damage
                .push(format!("journal pages {first} to {last} are unreadable"));
            (self.next_page, self.last_page) = (proven_page, u64::MAX);
            return;
        }
        let next = self.next_page..self.next_page + sources.flash.geometry.max_record_pages();
        let Some((page, error)) = journal.flash.first_unreadable(&next) else {
            return;
        };
        // An acknowledged record would be on the twin too.
        let can_tell = |twin: &Search<'_>| twin.first_unreadable(&next).is_none();
        let twin_ends_here = !twin_has_more && journal.twin.as_ref().is_some_and(can_tell);
        if twin_ends_here {
            self.repaired.push(format!(
                "journal page {page} is unreadable; the mirror has no commit there"
            ));
        } else {
            self.damage
                .push(format!("journal page {page} may hold a commit: {error}"));
        }
    }

    fn empty_chunk(&mut self, geometry: &Geometry, chunk: ChunkId) {
        geometry
            .slots_of(chunk)
            .for_each(|slot| self.slots.free(slot));
    }

    /// A volume may have the number of one that was removed. If damage has taken the records of
    /// that, the old one's blocks must not pass for those of the volumes that began after `page`.
    fn forget_predecessors(&mut self, sources: &Sources<'_>, page: u64) {
        let began = sources
            .catalog
            .iter()
            .filter(|entry| entry.first_page > page);
        let numbers = FxHashSet::from_iter(began.map(|entry| entry.number));
        for chunk in (0..self.chunks_used)
            .map(ChunkId)
            .filter(|_| !numbers.is_empty())
        {
            if numbers.contains(&self.owners[chunk.0 as usize].volume.0) {
                self.empty_chunk(&sources.flash.geometry, chunk);
            }
        }
    }

    fn apply(&mut self, geometry: &Geometry, page: u64, changes: &[Change]) {
        for change in changes {
            match *change {
                Change::Heal { volume, start, end } => {
                    self.healings.push((page, volume, start..end))
                }
                Change::Narrow { slot, masks } => self.slots.set_masks(slot, masks),
                Change::Store {
                    slot,
                    replaces,
                    volume,
                    content,
                } => {
                    if let Some(replaced) = replaces {
                        self.slots.free(replaced);
                    }
                    let chunk = geometry.chunk_of(slot);
                    // The records that emptied it may be lost, and its blocks are another volume's.
                    if self.owners[chunk.0 as usize].volume != volume {
                        self.empty_chunk(geometry, chunk);
                    }
                    self.slots.set(slot, content);
                    self.chunks_used = self.chunks_used.max(chunk.0 + 1);
                    let owner = &mut self.owners[chunk.0 as usize];
                    owner.volume = volume;
                    if slot.0.is_multiple_of(geometry.chunk_slots()) {
                        owner.opened = self.next_opened;
                        self.next_opened += 1;
                    }
                }
            }
        }
    }

    /// The last record went out together with its data, so a power cut may have torn either. It
    /// counts if one copy or the other has each dirty block, since it may have been acknowledged.
    async fn gather_data(
        &mut self,
        sources: &Sources<'_>,
        last: &Record,
    ) -> Result<bool, DeviceError> {
        let mut mends = Vec::new();
        for change in &last.changes {
            // A bad clean block is noticed when it is read, and fetched again.
            let Change::Store { slot, content, .. } = *change else {
                continue;
            };
            let stored = SlotRef {
                slot,
                opened: 0,
                content,
            };
            if !content.masks.is_dirty() {
                continue;
            }
            let own = sources.flash.read_slot(&stored).await;
            let other = match sources.twin.filter(|_| !matches!(own, SlotRead::Good(_))) {
                Some(twin) => twin.read_slot(&stored).await,
                None => SlotRead::Mismatch,
            };
            match (own, other) {
                (SlotRead::Good(_), _) => {}
                (_, SlotRead::Good(data)) => mends.push((slot, data)),
                (SlotRead::Failed(error), _) => return Err(error),
                (SlotRead::Mismatch, _) => return Ok(false),
            }
        }
        if !mends.is_empty() {
            let count = mends.len();
            self.repaired.push(format!(
                "{count} blocks of the last commit were taken from the mirror"
            ));
        }
        self.mends = mends;
        Ok(true)
    }
}
