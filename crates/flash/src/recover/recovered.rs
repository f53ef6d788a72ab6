//! What recovery has found so far, and how a change is applied to it.

use std::collections::VecDeque;
use std::ops::Range;

use crate::drive::pages;
use crate::drives::{Drives, Place, Write};
use crate::format::change::Change;
use crate::format::checkpoint::Owner;
use crate::format::geometry::{Geometry, SEGMENT_CHUNKS};
use crate::format::page::PAGE;
use crate::format::record::{Changes, NO_PAGE, Record};
use crate::format::slots::{Content, SlotTable};
use crate::format::superblock::{CheckpointRef, Superblock};
use crate::sheets::Sheets;
use crate::units::{ChunkId, Slot, VolumeId};

/// No copy that is in step can lack more records than this.
const RECENT_RECORDS: usize = 16;

/// A record near the journal's end.
pub struct Recent {
    pub pages: Range<u64>,
    pub dirty_slots: Vec<Slot>,
}

pub struct Recovered {
    /// The checkpoint that it started from.
    pub base: CheckpointRef,
    pub slots: SlotTable,
    pub owners: Sheets<Owner>,
    /// Of each segment. Zero if it has changed since the checkpoint.
    pub stamps: Sheets<u32>,
    /// Each span's chunks, and the first from which on none has ever been used.
    pub spans: Vec<(Range<u32>, u32)>,
    pub history: Vec<u8>,
    /// Where the next record goes.
    pub next_page: u64,
    /// The last record and its changes, for the next one to repeat.
    pub last_page: u64,
    pub last_changes: Changes,
    pub recent: VecDeque<Recent>,
    /// What only inline records have.
    pub inline_changes: Vec<Change>,
    /// Lost bytes that have been overwritten, each with the page of its record.
    pub healings: Vec<(u64, VolumeId, Range<u64>)>,
    /// What must be written to the flash before anything else.
    pub mends: Vec<Write>,
    /// The flash would not give this table again, or not safely.
    pub needs_checkpoint: bool,
    /// Damage that redundancy made up for: nothing was lost.
    pub repaired: Vec<String>,
    /// Damage that leaves the table incomplete.
    pub damage: Vec<String>,
    pub(super) next_opened: u64,
    geometry: Geometry,
}

impl Recovered {
    pub fn empty(drives: &Drives) -> Self {
        let spans = drives.placement.spans.iter();
        Self {
            base: CheckpointRef::default(),
            slots: SlotTable::new(&drives.geometry),
            owners: Sheets::default(),
            stamps: Sheets::default(),
            spans: spans
                .map(|span| (span.chunks.clone(), span.chunks.start))
                .collect(),
            history: Vec::new(),
            next_page: 0,
            last_page: NO_PAGE,
            last_changes: Changes::default(),
            recent: VecDeque::new(),
            inline_changes: Vec::new(),
            healings: Vec::new(),
            mends: Vec::new(),
            needs_checkpoint: false,
            repaired: Vec::new(),
            damage: Vec::new(),
            next_opened: 0,
            geometry: drives.geometry,
        }
    }

    pub fn used_chunks(&self) -> impl Iterator<Item = ChunkId> + use<> {
        let used = Vec::from_iter(
            self.spans
                .iter()
                .map(|(chunks, unused)| chunks.start..*unused),
        );
        used.into_iter().flatten().map(ChunkId)
    }

    /// Inline records count only within their opening. So their changes get a record in the ring,
    /// which in turn counts only once `next` is the superblock.
    pub fn carry_inline_changes(&mut self, next: &Superblock, ring: u64) {
        let room = (self.base.journal_page + ring).saturating_sub(self.next_page);
        let all = std::mem::take(&mut self.inline_changes);
        if all.is_empty() {
            return;
        }
        let record = Record {
            opening: next.opening,
            page: self.next_page,
            previous_page: self.last_page,
            durable_page: self.next_page,
            is_inline: false,
            repeated: self.last_changes.clone(),
            changes: Changes {
                settled: all.len(),
                all,
            },
        };
        if room < self.geometry.max_record_pages() {
            // The gap keeps the checkpoint before the next from passing for complete.
            (self.needs_checkpoint, self.next_page, self.last_page) =
                (true, record.page + 1, NO_PAGE);
            return self.note_recent(record.page..record.page, &record.changes);
        }
        let bytes = record.encode(next.cache_id, &self.geometry);
        self.mends
            .push((Place::Journal(record.page), pages(&bytes)));
        self.pass(
            record.page..record.page + (bytes.len() / PAGE) as u64,
            record.changes,
        );
    }

    /// Moves on past a record that has been applied.
    pub(super) fn pass(&mut self, pages: Range<u64>, changes: Changes) {
        (self.last_page, self.next_page) = (pages.start, pages.end);
        self.note_recent(pages, &changes);
        self.last_changes = changes;
    }

    fn note_recent(&mut self, pages: Range<u64>, changes: &Changes) {
        let dirty = changes.all.iter().filter_map(Change::dirty_block);
        self.recent.push_back(Recent {
            pages,
            dirty_slots: dirty.map(|(slot, _)| slot).collect(),
        });
        if self.recent.len() > RECENT_RECORDS {
            self.recent.pop_front();
        }
    }

    /// False if the cache has no such chunk.
    pub(super) fn note_used(&mut self, chunk: ChunkId) -> bool {
        let span = self
            .spans
            .iter_mut()
            .find(|(chunks, _)| chunks.contains(&chunk.0));
        span.map(|(_, unused)| *unused = (chunk.0 + 1).max(*unused))
            .is_some()
    }

    pub(super) fn empty_chunk(&mut self, chunk: ChunkId) {
        self.geometry
            .slots_of(chunk)
            .for_each(|slot| self.slots.free(slot));
    }

    pub(super) fn apply(&mut self, page: u64, changes: &[Change]) {
        for change in changes {
            for chunk in change.chunks(&self.geometry).into_iter().flatten() {
                *self.stamps.get_mut((chunk.0 / SEGMENT_CHUNKS) as usize) = 0;
            }
            match *change {
                Change::Heal { volume, start, end } => {
                    self.healings.push((page, volume, start..end))
                }
                Change::Narrow { slot, masks } => self.slots.set_masks(slot, masks),
                Change::Empty(chunk) => self.empty_chunk(chunk),
                Change::Lanes(_) => {}
                Change::Store {
                    slot,
                    replaces,
                    volume,
                    content,
                } => {
                    replaces
                        .into_iter()
                        .for_each(|replaced| self.slots.free(replaced));
                    self.store(slot, volume, content);
                }
            }
        }
    }

    fn store(&mut self, slot: Slot, volume: VolumeId, content: Content) {
        let chunk = self.geometry.chunk_of(slot);
        if !self.note_used(chunk) {
            return;
        }
        // The records that emptied it may be lost, and its blocks are another volume's.
        if self.owners.get(chunk.0 as usize).volume != volume {
            self.empty_chunk(chunk);
        }
        self.slots.set(slot, content);
        let owner = self.owners.get_mut(chunk.0 as usize);
        owner.volume = volume;
        if slot == self.geometry.first_slot(chunk) {
            owner.opened = self.next_opened;
            self.next_opened += 1;
        }
    }
}
