//! Where the journal stands, and what waits for its next record.
//!
//! - Every record before `next_page` is durable, and is in the table.
//! - No record is written over a page that the newest checkpoint still needs.
//! - A ticket is honoured only once all that was asked for before it is durable.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use crate::format::change::Change;
use crate::format::geometry::Geometry;
use crate::format::record::{Changes, NO_PAGE, Record};
use crate::format::slots::Masks;
use crate::media::SlotRef;
use crate::units::{ChunkId, Slot, VolumeId};

/// Stands for every narrowing, rewrite and healing that was asked for before it was drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// What has been asked for, and is in no commit yet.
#[derive(Default)]
pub(super) struct Backlog {
    /// For each slot, the sectors that may stay valid and dirty.
    pub narrowings: BTreeMap<Slot, Masks>,
    /// Blocks that are to move, with their checked data.
    pub rewrites: VecDeque<(SlotRef, Bytes)>,
    pub emptyings: VecDeque<ChunkId>,
    /// Lost bytes that have been overwritten.
    pub healings: VecDeque<(VolumeId, Range<u64>)>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.narrowings.is_empty()
            && self.rewrites.is_empty()
            && self.healings.is_empty()
            && self.emptyings.is_empty()
    }
}

/// The last record in the ring that has been begun.
struct Head {
    page: u64,
    /// Where the next goes.
    end: u64,
    /// The next repeats them.
    changes: Changes,
}

pub(crate) struct Journal {
    head: Head,
    /// The changes of the inline commits since.
    inline: Changes,
    /// The end of the last record that took over any.
    carried_until: u64,
    next_page: u64,
    /// Of the last record that is durable.
    last_page: u64,
    /// Where the newest checkpoint needs the journal from.
    checkpoint_page: u64,
    /// No record may reach this page, while zeroes are written from it on.
    pub fence: Option<u64>,
    drawn: Ticket,
    honoured: Ticket,
    /// The end of the last durable record that holds something that matters.
    matters_until: u64,
    /// How far the durable records prove each other complete.
    proven_page: u64,
    /// Write a record even if it has no changes.
    wants_record: bool,
}

impl Default for Journal {
    fn default() -> Self {
        Self::resume(0, (NO_PAGE, 0), Changes::default())
    }
}

impl Journal {
    /// From where recovery ended.
    pub(super) fn resume(
        checkpoint_page: u64,
        (last_page, next_page): (u64, u64),
        changes: Changes,
    ) -> Self {
        Self {
            // The last record may have been the one that proved nothing after it.
            wants_record: !changes.all.is_empty(),
            head: Head {
                page: last_page,
                end: next_page,
                changes,
            },
            inline: Changes::default(),
            carried_until: 0,
            next_page,
            last_page,
            checkpoint_page,
            fence: None,
            drawn: Ticket::default(),
            honoured: Ticket::default(),
            matters_until: 0,
            proven_page: 0,
        }
    }

    pub fn next_page(&self) -> u64 {
        self.next_page
    }

    pub fn last_page(&self) -> u64 {
        self.last_page
    }

    /// No record has been begun from here on.
    pub fn end_page(&self) -> u64 {
        self.head.end
    }

    /// How many changes only inline records have.
    pub fn inline_changes(&self) -> usize {
        self.inline.all.len()
    }

    /// Whether the durable records of the ring have every change of an inline commit.
    pub(super) fn ring_has_all(&self) -> bool {
        self.inline.all.is_empty() && self.carried_until <= self.next_page
    }

    /// Whether damage to the last commits could pass for a power cut, or lie where one may be.
    pub fn is_unsealed(&self) -> bool {
        self.matters_until > self.proven_page
            || matches!(self.head.changes.all.last(), Some(Change::Lanes(_)))
    }

    /// For a record and its repeat, and for one more at the next opening. Inline commits began with
    /// room. A mirror with a shorter ring may have come since, but that is yet to be filled.
    pub(super) fn has_room(&self, geometry: &Geometry, ring: u64) -> bool {
        self.head.end + 3 * geometry.max_record_pages() - self.checkpoint_page <= ring
            || !self.inline.all.is_empty()
    }

    pub(super) fn is_at_fence(&self, geometry: &Geometry) -> bool {
        (self.fence).is_some_and(|fence| self.head.end + 2 * geometry.max_record_pages() > fence)
    }

    /// Before half the ring is used, so that it also holds all that followed the checkpoint before.
    pub(super) fn wants_checkpoint(&self, ring: u64) -> bool {
        self.next_page - self.checkpoint_page >= ring * 7 / 16
    }

    pub(super) fn note_checkpoint(&mut self, page: u64) {
        assert!(
            page <= self.next_page,
            "a checkpoint is ahead of the journal"
        );
        self.checkpoint_page = page;
    }

    pub(super) fn draw_ticket(&mut self) -> Ticket {
        self.drawn.0 += 1;
        self.drawn
    }

    pub(super) fn last_ticket(&self) -> Ticket {
        self.drawn
    }

    /// A ticket that was never drawn here is of a flash that has been replaced.
    pub(super) fn is_honoured(&self, ticket: Ticket) -> bool {
        self.honoured >= ticket || self.drawn < ticket
    }

    pub(super) fn ask_for_record(&mut self) {
        self.wants_record = true;
    }

    pub(super) fn wants_record(&self) -> bool {
        self.wants_record
    }

    pub(super) fn honour(&mut self, ticket: Option<Ticket>) {
        self.honoured = ticket.unwrap_or(self.honoured);
    }

    pub(super) fn begin_inline(&mut self, opening: u64, changes: &[Change]) -> Record {
        assert_eq!(
            self.head.end, self.next_page,
            "an inline commit follows one that is in flight"
        );
        self.inline.all.extend(changes);
        Record {
            is_inline: true,
            ..self.record(opening, Changes::default(), self.inline.clone())
        }
    }

    /// The record has the inline changes first. If it names `tracks`, a second follows that only
    /// repeats it, so that the inline records do not hang on a single one.
    pub(super) fn begin_records(
        &mut self,
        (opening, geometry): (u64, &Geometry),
        changes: &[Change],
        tracks: &[ChunkId],
    ) -> Vec<Record> {
        let lanes = || tracks.iter().map(|&chunk| Change::Lanes(chunk));
        let mut own = std::mem::take(&mut self.inline);
        let carries = !own.all.is_empty();
        own.all.extend(changes.iter().copied().chain(lanes()));
        let second = (!tracks.is_empty()).then(|| Changes {
            all: lanes().collect(),
            settled: 0,
        });
        self.wants_record = false;
        let begin = |changes: Changes| {
            let repeated = std::mem::replace(&mut self.head.changes, changes.clone());
            let record = self.record(opening, repeated, changes);
            (self.head.page, self.head.end) = (record.page, record.page + record.pages(geometry));
            record
        };
        let records = [own].into_iter().chain(second).map(begin).collect();
        if carries {
            self.carried_until = self.head.end;
        }
        records
    }

    /// For records of `begin_records` whose changes have been altered, but not in length.
    pub(super) fn amend(&mut self, records: &mut [Record], changes: &[Change]) {
        let (first, rest) = records.split_first_mut().expect("it has a record");
        let own = &mut first.changes.all;
        let end = own
            .iter()
            .take_while(|change| !matches!(change, Change::Lanes(_)))
            .count();
        own[end - changes.len()..end].copy_from_slice(changes);
        rest.iter_mut()
            .for_each(|second| second.repeated = first.changes.clone());
        if self.head.page == first.page {
            self.head.changes = first.changes.clone();
        }
    }

    fn record(&self, opening: u64, repeated: Changes, changes: Changes) -> Record {
        Record {
            opening,
            page: self.head.end,
            previous_page: self.head.page,
            durable_page: self.next_page,
            is_inline: false,
            repeated,
            changes,
        }
    }

    /// The record is durable, and the table has its changes.
    pub(super) fn append(&mut self, record: &Record, geometry: &Geometry) {
        assert_eq!(
            record.page, self.next_page,
            "a record has overtaken another"
        );
        if record.is_inline {
            // Unless a record in the ring has taken them over meanwhile.
            if self.head.end == record.page {
                self.inline.settled = record.changes.all.len();
            }
            return;
        }
        (self.last_page, self.next_page) = (record.page, record.page + record.pages(geometry));
        self.proven_page = record.durable_page;
        if record.changes.all.iter().any(Change::matters) {
            self.matters_until = self.next_page;
        }
    }

    pub(super) fn check(&self) {
        assert!(
            self.honoured <= self.drawn,
            "a ticket is honoured before it is drawn"
        );
        assert!(
            self.checkpoint_page <= self.next_page,
            "a checkpoint is ahead of the journal"
        );
    }
}
