//! A commit: blocks and one journal record, which are written at once and flushed once.
//!
//! The host's commit job goes round these steps: [`Store::begin_commit`], [`Store::add_block`] for
//! each of its blocks, [`Store::complete_commit`], `Driver::commit` with no lock held, and then
//! [`Store::apply_next`] and [`Store::finish_commit`], or else [`Store::undo_commit`].

use std::ops::Range;

use bytes::Bytes;
use rustc_hash::FxHashSet;

use super::Store;
use super::chunks::Stream;
use super::jobs::StoreJob;
use super::journal::Ticket;
use crate::format::geometry::Geometry;
use crate::format::page::{PAGE, crc32c};
use crate::format::record::{Change, Record};
use crate::format::slots::{Content, Masks};
use crate::media::{Write, journal_writes, slot_writes};
use crate::units::{Block, Slot, VolumeId};

/// Bounds how long a flush waits for the commit before its own.
const MAX_COMMIT_BYTES: u64 = 4 << 20;

/// What a commit writes into a slot.
pub struct BlockData {
    pub data: Bytes,
    /// When its oldest dirty sector was written, in seconds.
    pub dirty_since: u32,
}

pub struct Commit {
    geometry: Geometry,
    cache_id: u128,
    /// The host's blocks come first, then the rewrites, and then all else.
    record: Record,
    blocks: Vec<BlockData>,
    /// How many of the blocks are the host's, and how many may be.
    added: usize,
    most_added: usize,
    replaced: FxHashSet<Slot>,
    /// Set if the commit takes all that was waiting.
    ticket: Option<Ticket>,
    /// Of the record, once it is encoded.
    pages: u64,
    /// How many changes the table has been given.
    applied: usize,
}

/// A change that is durable, and has just reached the table.
pub enum Applied {
    /// The host's next block. The slot that it had before is free.
    Added(Stored),
    /// The same bytes as before, in another slot.
    Moved(Stored),
    Narrowed(Narrowed),
}

pub struct Stored {
    pub volume: VolumeId,
    pub block: Block,
    pub slot: Slot,
    pub replaced: Option<Slot>,
}

pub struct Narrowed {
    pub volume: VolumeId,
    pub block: Block,
    pub heat: u8,
    /// Nothing is left of the block.
    pub is_gone: bool,
}

impl Commit {
    /// How many more blocks the host may add.
    pub fn room(&self) -> usize {
        self.most_added - self.added
    }

    /// Computes the checksums, which is why it is done outside the lock.
    pub(crate) fn encode(&mut self) -> Vec<u8> {
        for (change, block) in self.record.changes.iter_mut().zip(&self.blocks) {
            if let Change::Store { content, .. } = change {
                content.crc = crc32c(&block.data);
            }
        }
        let record = self.record.encode(self.cache_id, &self.geometry);
        self.pages = (record.len() / PAGE) as u64;
        assert!(
            self.pages <= self.geometry.max_record_pages(),
            "a record overruns its room"
        );
        record
    }

    /// A mirror gets `only_dirty` blocks.
    pub(crate) fn writes(&self, record: &[u8], only_dirty: bool) -> Vec<Write> {
        let block = |(change, block): (&Change, &BlockData)| match change {
            Change::Store { slot, content, .. } if !only_dirty || content.masks.is_dirty() => {
                Some((*slot, block.data.clone()))
            }
            _ => None,
        };
        let stores = self.record.changes.iter().zip(&self.blocks);
        let mut writes = slot_writes(&self.geometry, stores.filter_map(block).collect());
        writes.extend(journal_writes(&self.geometry, self.record.page, record));
        writes
    }

    fn store(
        &mut self,
        slot: Slot,
        replaces: Option<Slot>,
        volume: VolumeId,
        content: Content,
        block: BlockData,
    ) {
        let is_only_one = replaces.is_none_or(|old| self.replaced.insert(old));
        assert!(is_only_one, "a commit has two versions of one block");
        assert_eq!(block.data.len(), self.geometry.block_size.bytes());
        (self.record.changes).push(Change::Store {
            slot,
            replaces,
            volume,
            content,
        });
        self.blocks.push(block);
    }
}

fn most_blocks(geometry: &Geometry) -> usize {
    (Record::limits(geometry).0).min(geometry.block_size.count_in(MAX_COMMIT_BYTES) as usize)
}

impl Store {
    /// `None` if no commit may be written now.
    pub fn begin_commit(&mut self) -> Option<Commit> {
        assert!(
            self.is_running(StoreJob::Commit),
            "only the commit job commits"
        );
        let geometry = self.table.geometry();
        if self.is_hold_wanted || !self.is_working() {
            return None;
        }
        if !self.journal.has_room(&geometry) {
            self.start(StoreJob::Checkpoint);
            return None;
        }
        self.space.is_starved = false;
        let most = most_blocks(&geometry);
        Some(Commit {
            geometry,
            cache_id: self.copies.cache_id()?,
            record: self.journal.begin_record(self.copies.opening()),
            blocks: Vec::new(),
            added: 0,
            most_added: most - self.backlog.rewrites.len().min(most / 2),
            replaced: FxHashSet::default(),
            ticket: None,
            pages: 0,
            applied: 0,
        })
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
        let reserve = self.space.reserved_chunks.max(1);
        let Some(slot) = self.table.allocate(volume, stream, reserve) else {
            self.space.is_starved = true;
            return false;
        };
        commit.store(slot, replaces, volume, content, data());
        commit.added += 1;
        true
    }

    /// Adds what has been asked for, with at most `narrowings`. `None` if there is nothing to write.
    pub fn complete_commit(&mut self, mut commit: Commit, narrowings: usize) -> Option<Commit> {
        self.gather_rewrites(&mut commit);
        let narrowings = narrowings.min(Record::limits(&commit.geometry).1);
        let most = (narrowings / 2 / Change::NARROWINGS_PER_HEAL).max(1);
        let healings = self.backlog.healings.len().min(most);
        self.gather_narrowings(
            &mut commit,
            narrowings - healings * Change::NARROWINGS_PER_HEAL,
        );
        let heal = |(volume, Range { start, end })| Change::Heal { volume, start, end };
        (commit.record.changes).extend(self.backlog.healings.drain(..healings).map(heal));
        commit.ticket = self.backlog.is_empty().then(|| self.journal.last_ticket());
        (self.journal.complete_record(&mut commit.record)).then_some(commit)
    }

    fn gather_rewrites(&mut self, commit: &mut Commit) {
        while commit.blocks.len() < most_blocks(&commit.geometry) {
            let Some((then, data)) = self.backlog.rewrites.pop_front() else {
                return;
            };
            let Some(from) = self.table.still_current(&then) else {
                continue;
            };
            let pending = self.backlog.narrowings.get(&from.slot).copied();
            let masks = from.content.masks.and(then.content.masks);
            let masks = pending.map_or(masks, |pending| masks.and(pending));
            if masks == Masks::NONE || commit.replaced.contains(&from.slot) {
                continue;
            }
            let (id, dirty_since) = (
                self.table.volume_of(from.slot),
                self.table.dirty_since(from.slot),
            );
            if let Some(slot) = self.table.allocate(id, Stream::Rewritten, 0) {
                let content = Content {
                    masks,
                    ..from.content
                };
                commit.store(
                    slot,
                    Some(from.slot),
                    id,
                    content,
                    BlockData { data, dirty_since },
                );
            }
        }
    }

    fn gather_narrowings(&mut self, commit: &mut Commit, most: usize) {
        while commit.record.changes.len() - commit.blocks.len() < most {
            let Some((slot, keep)) = self.backlog.narrowings.pop_first() else {
                return;
            };
            let before = self.table.masks(Some(slot));
            let masks = before.and(keep);
            if masks != before && !commit.replaced.contains(&slot) {
                commit.record.changes.push(Change::Narrow { slot, masks });
            }
        }
    }

    /// Gives the table the next change of a durable commit. `None` when it has them all.
    pub fn apply_next(&mut self, commit: &mut Commit) -> Option<Applied> {
        assert!(
            commit.pages > 0 && self.is_working(),
            "the commit is not durable"
        );
        loop {
            let (at, change) = (commit.applied, commit.record.changes.get(commit.applied)?);
            commit.applied += 1;
            match *change {
                Change::Store {
                    slot,
                    replaces,
                    volume,
                    mut content,
                } => {
                    // The block may have been used since it was picked up.
                    content.heat = replaces.map_or(content.heat, |old| self.table.heat(old));
                    self.table
                        .fill(slot, content, commit.blocks[at].dirty_since);
                    let pending = replaces.and_then(|old| self.backlog.narrowings.remove(&old));
                    replaces.inspect(|&old| self.table.narrow(old, Masks::NONE));
                    let stored = Stored {
                        volume,
                        block: content.block,
                        slot,
                        replaced: replaces,
                    };
                    if at < commit.added {
                        return Some(Applied::Added(stored));
                    }
                    // The bytes are the same, so what was learnt of the old slot holds for the new.
                    (self.backlog.narrowings).extend(pending.map(|pending| (slot, pending)));
                    self.counters.rewritten_blocks += 1;
                    return Some(Applied::Moved(stored));
                }
                Change::Narrow { slot, masks } => {
                    return Some(Applied::Narrowed(self.apply_narrowing(slot, masks)));
                }
                Change::Heal { volume, start, end } => {
                    self.apply_healing(commit.record.page, volume, start..end)
                }
            }
        }
    }

    pub fn finish_commit(&mut self, commit: Commit) {
        assert_eq!(
            commit.applied,
            commit.record.changes.len(),
            "the table lacks a change"
        );
        self.counters.commits += 1;
        self.journal
            .append(commit.record, commit.pages, commit.ticket);
        if self.journal.is_unsealed() {
            self.start(StoreJob::Seal);
        }
        if self.journal.wants_checkpoint(&commit.geometry) {
            self.start(StoreJob::Checkpoint);
        }
        self.waiters.wake();
    }

    /// The flash has failed, so the commit may or may not have reached it.
    pub fn undo_commit(&mut self, commit: Commit) {
        for change in commit.record.changes {
            if let Change::Store { slot, .. } = change {
                self.table.give_back(slot);
            }
        }
    }

    /// For a rescue: takes from a slot of the failed flash, in memory alone, what `keep` leaves out.
    pub fn narrow_failed(&mut self, slot: Slot, keep: Masks) -> Narrowed {
        assert!(
            !self.is_working(),
            "the table of a flash that works would not be durable"
        );
        self.apply_narrowing(slot, self.table.masks(Some(slot)).and(keep))
    }

    fn apply_narrowing(&mut self, slot: Slot, masks: Masks) -> Narrowed {
        let Content { block, heat, .. } = self.table.content(slot).expect("it holds a block");
        let (volume, is_gone) = (self.table.volume_of(slot), masks == Masks::NONE);
        self.table.narrow(slot, masks);
        if is_gone {
            self.backlog.narrowings.remove(&slot);
        }
        Narrowed {
            volume,
            block,
            heat,
            is_gone,
        }
    }
}
