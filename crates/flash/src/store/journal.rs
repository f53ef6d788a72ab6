//! Where the journal stands, and what waits for its next record.
//!
//! - Every record before `next_page` is durable, and is in the table.
//! - No record is written over a page that the newest checkpoint still needs.
//! - A ticket is honoured only once all that was asked for before it is durable.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use crate::format::geometry::Geometry;
use crate::format::record::{Change, Record};
use crate::format::slots::Masks;
use crate::media::SlotRef;
use crate::units::{Slot, VolumeId};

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
    /// Lost bytes that have been overwritten.
    pub healings: VecDeque<(VolumeId, Range<u64>)>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.narrowings.is_empty() && self.rewrites.is_empty() && self.healings.is_empty()
    }
}

pub(crate) struct Journal {
    next_page: u64,
    /// All ones if there is no record.
    last_page: u64,
    /// The next record repeats them.
    last_changes: Vec<Change>,
    /// Where the newest checkpoint needs the journal from.
    checkpoint_page: u64,
    drawn: Ticket,
    honoured: Ticket,
    /// No later record proves the last one complete, and it holds something that matters.
    is_unsealed: bool,
    /// Write a record even if it has no changes.
    wants_record: bool,
}

impl Default for Journal {
    fn default() -> Self {
        Self::resume(0, (u64::MAX, 0), Vec::new())
    }
}

impl Journal {
    /// From where recovery ended.
    pub(super) fn resume(
        checkpoint_page: u64,
        (last_page, next_page): (u64, u64),
        last_changes: Vec<Change>,
    ) -> Self {
        Self {
            next_page,
            last_page,
            // The last record may have been the one that proved nothing after it.
            wants_record: !last_changes.is_empty(),
            last_changes,
            checkpoint_page,
            drawn: Ticket::default(),
            honoured: Ticket::default(),
            is_unsealed: false,
        }
    }

    pub fn next_page(&self) -> u64 {
        self.next_page
    }

    pub fn last_page(&self) -> u64 {
        self.last_page
    }

    pub fn is_unsealed(&self) -> bool {
        self.is_unsealed
    }

    pub(super) fn has_room(&self, geometry: &Geometry) -> bool {
        self.next_page + geometry.max_record_pages() - self.checkpoint_page
            <= geometry.journal_pages.into()
    }

    /// Before half the ring is used, so that it also holds all that followed the checkpoint before.
    pub(super) fn wants_checkpoint(&self, geometry: &Geometry) -> bool {
        self.next_page - self.checkpoint_page >= u64::from(geometry.journal_pages) * 7 / 16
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

    pub(super) fn begin_record(&self, opening: u64) -> Record {
        Record {
            opening,
            page: self.next_page,
            previous_page: self.last_page,
            repeated: Vec::new(),
            changes: Vec::new(),
        }
    }

    /// False if the record is not worth writing, in which case nothing is left to wait for.
    pub(super) fn complete_record(&mut self, record: &mut Record) -> bool {
        let is_wanted = std::mem::take(&mut self.wants_record) || !record.changes.is_empty();
        match is_wanted {
            true => record.repeated = std::mem::take(&mut self.last_changes),
            false => self.honoured = self.drawn,
        }
        is_wanted
    }

    /// The record is durable, and the table has its changes.
    pub(super) fn append(&mut self, record: Record, pages: u64, ticket: Option<Ticket>) {
        assert_eq!(record.page, self.next_page, "two commits were in flight");
        let matters = |change: &Change| match change {
            Change::Store { content, .. } => content.masks.is_dirty(),
            Change::Narrow { .. } | Change::Heal { .. } => true,
        };
        self.is_unsealed = record.changes.iter().any(matters);
        self.honoured = ticket.unwrap_or(self.honoured);
        (self.last_page, self.next_page) = (record.page, record.page + pages);
        self.last_changes = record.changes;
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
