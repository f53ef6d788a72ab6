//! Applies the journal to the slot table, and tells its end from damage.
//!
//! Several commits are in flight, and each record says up to which page all were durable on every
//! copy. A gap before such a page is damage. The records after it count in order, as far as they
//! and their blocks are whole.

use crate::drive::pages;
use crate::drives::Place;
use crate::format::page::PAGE;
use std::collections::VecDeque;

use hotplate_device::DeviceError;
use rustc_hash::FxHashSet;

use super::lanes::{Inline, tracks_in};
use super::recovered::Recovered;
use super::rings::{Holder, Rings};
use super::search::Found;
use super::sources::Sources;
use crate::format::record::{Changes, NO_PAGE, Record};
use crate::units::Slot;

/// A journal with more gaps than this has only the first ones named.
const MAX_NAMED_GAPS: usize = 16;
/// More records than this are never in flight.
const MAX_UNPROVEN: usize = 16;

struct Replay<'a> {
    recovered: &'a mut Recovered,
    sources: &'a Sources<'a>,
    /// Every record before this page was durable.
    proven_page: u64,
    /// Those that have been found, and not yet been taken.
    found: VecDeque<(Found, Holder)>,
    from_twin: u64,
}

impl Recovered {
    pub(super) async fn replay(&mut self, sources: &Sources<'_>) -> Result<(), DeviceError> {
        let (mut rings, mut page) = (Rings::new(sources).await, sources.checkpoint.journal_page);
        self.next_page = page;
        let mut replay = Replay {
            recovered: self,
            sources,
            proven_page: sources.superblock.proven_page,
            found: VecDeque::new(),
            from_twin: 0,
        };
        while let Some((found, holder)) = rings.first_from(page).await {
            page = found.end;
            replay.add(found, holder).await?;
        }
        let inline = replay.find_inline(rings.end).await;
        while replay.take_next().await? {}
        replay.take_inline(&inline).await?;
        replay.check_end(&rings, &inline);
        sources.report_page(rings.end);
        Ok(())
    }
}

impl Replay<'_> {
    async fn add(&mut self, found: Found, holder: Holder) -> Result<(), DeviceError> {
        self.proven_page = self.proven_page.max(found.record.durable_page);
        self.found.push_back((found, holder));
        if self.found.len() > MAX_UNPROVEN {
            self.proven_page = self.proven_page.max(self.found[0].0.end);
        }
        while (self.found.front()).is_some_and(|(found, _)| found.record.page < self.proven_page) {
            self.take_next().await?;
        }
        Ok(())
    }

    /// An inline record is written only once all records in the ring are durable.
    async fn find_inline(&mut self, end: u64) -> Inline {
        let waiting = self
            .found
            .iter()
            .flat_map(|(found, _)| [&found.record.repeated, &found.record.changes]);
        let tracks = waiting
            .chain([&self.recovered.last_changes])
            .flat_map(tracks_in)
            .collect();
        let inline = Inline::find(self.sources, tracks, self.recovered.next_page..=end).await;
        self.proven_page =
            (inline.records.iter()).fold(self.proven_page, |page, record| page.max(record.page));
        inline
    }

    /// False if the journal ends here.
    async fn take_next(&mut self) -> Result<bool, DeviceError> {
        let Some((Found { record, end }, holder)) = self.found.pop_front() else {
            return Ok(false);
        };
        let is_taken = self.bridge_gap_before(&record).await?
            && self.apply(record.page, &record.changes).await?;
        if is_taken {
            self.from_twin += u64::from(holder == Holder::Twin);
            let may_be_partial =
                holder == Holder::Twin || self.sources.flash.drives().all().len() > 1;
            if may_be_partial && record.page >= self.proven_page {
                let superblock = self.sources.superblock;
                self.overwrite(
                    record.page,
                    &record.encode(superblock.cache_id, &superblock.geometry),
                );
            }
            self.recovered.pass(record.page..end, record.changes);
        } else {
            self.found.push_front((Found { record, end }, holder));
        }
        Ok(is_taken)
    }

    /// A ring that a record did not reach may have one there that an earlier recovery rejected. That
    /// must not come to life once the page is proven.
    fn overwrite(&mut self, page: u64, bytes: &[u8]) {
        self.recovered
            .mends
            .push((Place::Journal(page), pages(bytes)));
    }

    async fn apply(&mut self, page: u64, changes: &Changes) -> Result<bool, DeviceError> {
        if page >= self.proven_page {
            return self
                .recovered
                .apply_if_whole(self.sources, page, changes)
                .await;
        }
        self.recovered.apply(page, &changes.all);
        Ok(true)
    }

    /// False if the journal ends before `record`.
    async fn bridge_gap_before(&mut self, record: &Record) -> Result<bool, DeviceError> {
        let (first, previous) = (self.recovered.next_page, record.previous_page);
        if first == record.page {
            return Ok(true);
        }
        if first < self.proven_page {
            self.note_gap(
                record.page,
                (previous == first).then_some("the next record repeats them"),
            );
        } else if previous != first {
            return Ok(false);
        }
        // An unknown page before a record that is proven cannot be doubted.
        let page = previous.min(record.page - 1).max(first);
        let is_whole = self.apply(page, &record.repeated).await?;
        if is_whole {
            self.recovered.needs_checkpoint = true;
            if first >= self.proven_page {
                self.overwrite(first, &[0; PAGE]);
            }
            self.recovered
                .pass(page..record.page, record.repeated.clone());
        }
        Ok(is_whole)
    }

    /// The pages from the next up to `end` were durable, and are missing.
    fn note_gap(&mut self, end: u64, remedy: Option<&str>) {
        let (first, last) = (self.recovered.next_page, end - 1);
        let (list, remedy) = match remedy {
            Some(remedy) => (&mut self.recovered.repaired, format!("; {remedy}")),
            None => (&mut self.recovered.damage, String::new()),
        };
        if list.len() < MAX_NAMED_GAPS {
            list.push(format!(
                "journal pages {first} to {last} are unreadable{remedy}"
            ));
        } else if list.len() == MAX_NAMED_GAPS {
            list.push(format!("so are more from page {first} on{remedy}"));
        }
        self.forget_predecessors(first);
        (self.recovered.next_page, self.recovered.last_page) = (end, NO_PAGE);
    }

    async fn take_inline(&mut self, inline: &Inline) -> Result<(), DeviceError> {
        let next_page = self.recovered.next_page;
        for record in inline
            .records
            .iter()
            .filter(|record| record.page >= next_page)
        {
            if self.recovered.next_page < record.page {
                // The record that lets inline ones follow has no changes of its own.
                let is_alone = record.previous_page == next_page;
                self.note_gap(record.page, is_alone.then_some("they changed nothing"));
            }
            if self
                .recovered
                .apply_if_whole(self.sources, record.page, &record.changes)
                .await?
            {
                self.recovered
                    .inline_changes
                    .clone_from(&record.changes.all);
                break;
            }
        }
        Ok(())
    }

    /// Looks for signs that the journal went on after the last record that was taken.
    fn check_end(&mut self, rings: &Rings<'_>, inline: &Inline) {
        let (end, geometry) = (self.recovered.next_page, self.sources.superblock.geometry);
        if self.from_twin > 0 {
            let count = self.from_twin;
            self.recovered.repaired.push(format!(
                "{count} journal records are unreadable; the mirror's copies were used"
            ));
        }
        let next = end..end + geometry.max_record_pages();
        if end < self.proven_page {
            self.note_gap(self.proven_page, None);
        } else if let Some((page, error)) = rings.first_unreadable(&next) {
            let twin_has_more = (self.found.front()).is_some_and(|(found, holder)| {
                *holder == Holder::Twin && !found.record.changes.all.is_empty()
            });
            match rings.can_tell(&next) && !twin_has_more {
                true => (self.recovered.repaired).push(format!(
                    "journal page {page} is unreadable; the mirror has no commit there"
                )),
                false => (self.recovered.damage)
                    .push(format!("journal page {page} may hold a commit: {error}")),
            }
        }
        let tracks = Vec::from_iter(tracks_in(&self.recovered.last_changes));
        let may_hold_record = |slot: &&Slot| {
            tracks.contains(&geometry.chunk_of(**slot))
                && self.recovered.slots.get(**slot).is_none()
        };
        if let Some(slot) = inline.unreadable.iter().find(may_hold_record) {
            self.recovered.damage.push(format!(
                "slot {} is unreadable, and may hold a commit",
                slot.0
            ));
        }
        self.forget_predecessors(end);
    }

    /// A volume may have the number of one that was removed. If damage has taken the records of
    /// that, the old one's blocks must not pass for those of the volumes that began after `page`.
    fn forget_predecessors(&mut self, page: u64) {
        let began = self
            .sources
            .catalog
            .iter()
            .filter(|entry| entry.first_page > page);
        let numbers = FxHashSet::from_iter(began.map(|entry| entry.number));
        if numbers.is_empty() || self.recovered.damage.is_empty() {
            return;
        }
        for chunk in self.recovered.used_chunks() {
            if numbers.contains(&self.recovered.owners.get(chunk.0 as usize).volume.0) {
                self.recovered.empty_chunk(chunk);
            }
        }
    }
}
