//! Putting a commit together.
//!
//! A commit job goes round these steps: [`Store::begin_commit`], [`Store::add_block`] for each of
//! the host's blocks, [`Store::complete_commit`], and `Driver::commit` with no lock held.

use std::ops::Range;

use super::Store;
use super::batch::{BlockData, Commit};
use super::chunks::Stream;
use super::jobs::StoreJob;
use super::lanes::{MAX_IN_FLIGHT, MAX_INLINE_BLOCKS};
use super::pipeline::Flight;
use crate::format::change::Change;
use crate::format::record::{MAX_TRACKS, Record};
use crate::format::slots::{Content, Masks};
use crate::units::{Slot, VolumeId};

/// Bounds how long a flush waits for the commit before its own.
const MAX_COMMIT_BYTES: u64 = 4 << 20;
/// From this size on, a commit's time is mostly that of its transfer.
const LARGE_COMMIT_BYTES: u64 = 256 << 10;
const MAX_EMPTYINGS: usize = 1024;
/// A track takes a whole chunk from reclaim.
const CHUNKS_PER_TRACK: u32 = 8;

impl Store {
    /// `None` if no commit may be begun now.
    pub fn begin_commit(&mut self) -> Option<Commit> {
        assert!(
            self.is_running(StoreJob::Commit),
            "only a commit job commits"
        );
        let (geometry, pipeline) = (self.table.geometry(), &mut self.pipeline);
        (pipeline.is_job_queued, pipeline.is_wanted) = (false, !pipeline.has_room());
        if pipeline.is_wanted || !self.is_working() || self.journal.is_at_fence(&geometry) {
            return None;
        }
        if !self
            .journal
            .has_room(&geometry, self.copies.journal_pages())
        {
            self.start(StoreJob::Checkpoint);
            return None;
        }
        self.space.is_starved = false;
        let most = Record::limits(&geometry).0 - self.journal.inline_changes();
        let most_blocks = most.min(geometry.block_size.count_in(MAX_COMMIT_BYTES) as usize);
        Some(Commit {
            geometry,
            cache_id: self.copies.cache_id()?,
            number: self.pipeline.next_number(),
            changes: Vec::new(),
            blocks: Vec::new(),
            added: 0,
            most_blocks,
            awaited: 0,
            rewrites: self.backlog.rewrites.len().min(most_blocks / 2),
            lane: None,
            records: Vec::new(),
            unpinned: Vec::new(),
            applied: 0,
        })
    }

    /// Makes the commit a single write, if it can be. It then takes only these blocks.
    pub fn try_inline(&mut self, commit: &mut Commit, volume: VolumeId, blocks: usize) {
        let may_be = commit.blocks.is_empty()
            && (1..=MAX_INLINE_BLOCKS).contains(&blocks)
            && self.backlog.is_empty()
            && !self.journal.wants_record()
            && self.journal.inline_changes() + blocks <= Record::inline_limit(&commit.geometry)
            && self.pipeline.flights.len() < MAX_IN_FLIGHT
            && self.pipeline.flights.iter().all(|flight| flight.is_inline)
            && self.may_be_inline();
        if let Some(first) = may_be.then(|| self.lanes.offer(volume, blocks)).flatten() {
            (commit.lane, commit.most_blocks) = (Some((volume, first.0..first.0)), blocks);
        }
    }

    /// Whether a commit in flight is changing the slot, so that its block must wait for the next.
    pub fn is_changing(&self, slot: Option<Slot>) -> bool {
        slot.is_some_and(|slot| self.pipeline.busy.contains_key(&slot))
    }

    pub fn has_background_in_flight(&self) -> bool {
        self.pipeline
            .flights
            .iter()
            .any(|flight| flight.has_background)
    }

    /// `replaces` is the slot that the block has now. False, without asking for the data, if the
    /// flash is full. The checksum in `content` is filled in later.
    pub fn add_block(
        &mut self,
        commit: &mut Commit,
        volume: VolumeId,
        replaces: Option<Slot>,
        content: Content,
        data: impl FnOnce() -> BlockData,
    ) -> bool {
        assert!(commit.room() > 0 && content.masks != Masks::NONE);
        let is_whole = content
            .masks
            .dirty
            .contains(self.table.masks(replaces).dirty);
        assert!(is_whole, "a dirty sector would pass for clean");
        let stream = if content.masks.is_dirty() {
            Stream::Written
        } else {
            Stream::Admitted
        };
        let slot = match &mut commit.lane {
            Some((owner, slots)) => {
                assert_eq!(*owner, volume, "a block goes into another volume's lane");
                slots.end += 1;
                Some(Slot(slots.end - 1)).inspect(|&slot| self.table.chunks.claim(slot))
            }
            None => (self.table.chunks).allocate(volume, stream, self.space.reserved_chunks.max(1)),
        };
        let Some(slot) = slot else {
            self.space.is_starved = true;
            self.retire_tracks(|_| true);
            return false;
        };
        self.add_store(
            commit,
            Change::Store {
                slot,
                replaces,
                volume,
                content,
            },
            data(),
        );
        commit.added += 1;
        true
    }

    fn add_store(&mut self, commit: &mut Commit, change: Change, block: BlockData) {
        if let Change::Store {
            replaces: Some(old),
            ..
        } = change
        {
            let other = self.pipeline.busy.insert(old, commit.number);
            assert!(other.is_none(), "two versions of one block are in flight");
        }
        assert_eq!(block.data.len(), commit.geometry.block_size.bytes());
        commit.changes.push(change);
        commit.blocks.push(block);
    }

    /// Adds what has been asked for, with at most `narrowings`. `None` if there is nothing to write.
    pub fn complete_commit(&mut self, mut commit: Commit, narrowings: usize) -> Option<Commit> {
        commit.lane.take_if(|(_, slots)| slots.start == slots.end);
        match &commit.lane {
            Some((volume, slots)) => self.lanes.advance(*volume, slots.len()),
            None => self.gather_backlog(&mut commit, narrowings),
        }
        let ticket = self.backlog.is_empty().then(|| self.journal.last_ticket());
        if commit.changes.is_empty() && !self.journal.wants_record() {
            match self.pipeline.flights.back_mut() {
                Some(last) => last.ticket = ticket.or(last.ticket),
                None => self.journal.honour(ticket),
            }
            return None;
        }
        let bytes = commit
            .geometry
            .block_size
            .bytes_of(commit.blocks.len() as u64);
        self.pipeline.flights.push_back(Flight {
            ticket,
            is_inline: commit.lane.is_some(),
            is_large: bytes >= LARGE_COMMIT_BYTES,
            has_background: commit.blocks.len() > commit.awaited,
        });
        self.pipeline.is_gathering = true;
        self.pipeline.is_wanted |=
            commit.lane.is_none() && commit.blocks.len() >= commit.most_blocks;
        Some(commit)
    }

    /// Gives the commit its place in the journal, once it has its checksums.
    pub(crate) fn place_commit(&mut self, commit: &mut Commit) {
        let (opening, small_for) = (self.copies.opening(), commit.small_for());
        small_for.inspect(|_| self.lanes.note_small_commit());
        if commit.lane.is_some() {
            commit.records = vec![self.journal.begin_inline(opening, &commit.changes)];
        } else {
            small_for.inspect(|&volume| self.open_track(volume));
            let tracks;
            (tracks, commit.unpinned) = self.lanes.turn_over();
            commit.records =
                (self.journal).begin_records((opening, &commit.geometry), &commit.changes, &tracks);
        }
        self.pipeline.is_gathering = false;
        if std::mem::take(&mut self.pipeline.is_wanted) {
            self.start(StoreJob::Commit);
        }
    }

    fn open_track(&mut self, volume: VolumeId) {
        let (geometry, most) = (
            self.table.geometry(),
            self.table.open_chunks() / CHUNKS_PER_TRACK,
        );
        if self.may_be_inline()
            && !self.space.is_starved
            && self.lanes.wants_track(volume, most as usize, &geometry)
            && let Some(chunk) =
                (self.table.chunks).open_pinned(volume, self.space.reserved_chunks.max(1))
        {
            self.lanes.add_track(volume, chunk, &geometry);
        }
    }

    fn gather_backlog(&mut self, commit: &mut Commit, narrowings: usize) {
        self.gather_rewrites(commit);
        let room = Record::limits(&commit.geometry).1 - MAX_TRACKS;
        let emptyings = self
            .backlog
            .emptyings
            .len()
            .min(MAX_EMPTYINGS)
            .min(room / 2);
        let narrowings = narrowings.min(room - emptyings);
        let most = (narrowings / 2 / Change::NARROWINGS_PER_HEAL).max(1);
        let healings = self.backlog.healings.len().min(most);
        self.gather_narrowings(commit, narrowings - healings * Change::NARROWINGS_PER_HEAL);
        let heal = |(volume, Range { start, end })| Change::Heal { volume, start, end };
        commit
            .changes
            .extend(self.backlog.healings.drain(..healings).map(heal));
        commit
            .changes
            .extend(self.backlog.emptyings.drain(..emptyings).map(Change::Empty));
    }

    fn gather_rewrites(&mut self, commit: &mut Commit) {
        for _ in 0..self.backlog.rewrites.len() {
            if commit.blocks.len() >= commit.most_blocks {
                return;
            }
            let (then, data) = self
                .backlog
                .rewrites
                .pop_front()
                .expect("they were counted");
            let Some(from) = self
                .table
                .still_current(&then)
                .filter(|from| !self.table.is_being_emptied(from.slot))
            else {
                continue;
            };
            if let Some(&number) = self.pipeline.busy.get(&from.slot) {
                self.backlog
                    .rewrites
                    .extend((number != commit.number).then_some((then, data)));
                continue;
            }
            let pending = self.backlog.narrowings.get(&from.slot).copied();
            let masks = from.content.masks.and(then.content.masks);
            let masks = pending.map_or(masks, |pending| masks.and(pending));
            let (volume, dirty_since) = (
                self.table.volume_of(from.slot),
                self.table.dirty_since(from.slot),
            );
            if masks != Masks::NONE
                && let Some(slot) = self.table.chunks.allocate(volume, Stream::Rewritten, 0)
            {
                let (replaces, content) = (
                    Some(from.slot),
                    Content {
                        masks,
                        ..from.content
                    },
                );
                self.add_store(
                    commit,
                    Change::Store {
                        slot,
                        replaces,
                        volume,
                        content,
                    },
                    BlockData { data, dirty_since },
                );
            }
        }
    }

    fn gather_narrowings(&mut self, commit: &mut Commit, most: usize) {
        let mut later = Vec::new();
        while commit.changes.len() - commit.blocks.len() < most
            && let Some((slot, keep)) = self.backlog.narrowings.pop_first()
        {
            let before = self.table.masks(Some(slot));
            match self.pipeline.busy.get(&slot) {
                Some(&number) => later.extend((number != commit.number).then_some((slot, keep))),
                None if before.and(keep) == before || self.table.is_being_emptied(slot) => {}
                None => {
                    self.pipeline.busy.insert(slot, commit.number);
                    commit.changes.push(Change::Narrow {
                        slot,
                        masks: before.and(keep),
                    });
                }
            }
        }
        self.backlog.narrowings.extend(later);
    }
}
