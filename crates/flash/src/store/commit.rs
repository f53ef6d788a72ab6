//! The end of a commit.
//!
//! When it is [`Store::next_to_finish`], the host calls [`Store::apply_next`] until that has no
//! more, and then [`Store::finish_commit`]. If it has failed, the host calls [`Store::undo_commit`].

use super::Store;
use super::batch::Commit;
use super::jobs::StoreJob;
use crate::format::change::Change;
use crate::format::slots::{Content, Masks};
use crate::units::{Block, Slot, VolumeId};

/// A change that is durable, and has just reached the table.
pub enum Applied {
    /// The host's next block. The slot that it had before is free.
    Added(Stored),
    /// The host's next block was left out, since its device failed. It must be added again.
    Voided,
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

impl Store {
    pub fn next_to_finish(&self) -> u64 {
        self.pipeline.ended
    }

    /// Takes out the blocks that went to a member that has failed. If there were any, the records
    /// must be written again, which they may be, since nothing counts on them yet.
    pub(crate) fn void_stranded(&mut self, commit: &mut Commit) -> bool {
        let mut is_changed = false;
        for change in commit.changes.iter_mut().filter(|_| commit.lane.is_none()) {
            if let Change::Store {
                slot,
                replaces,
                content,
                ..
            } = change
                && content.masks != Masks::NONE
                && self.has_failed_under(*slot)
            {
                replaces.take().map(|old| self.pipeline.busy.remove(&old));
                (content.masks, is_changed) = (Masks::NONE, true);
            }
        }
        if is_changed {
            self.journal.amend(&mut commit.records, &commit.changes);
        }
        is_changed
    }

    /// Gives the table the next change of a durable commit. `None` when it has them all.
    pub fn apply_next(&mut self, commit: &mut Commit) -> Option<Applied> {
        assert!(
            !commit.records.is_empty() && self.is_working(),
            "the commit is not durable"
        );
        loop {
            let (at, change) = (commit.applied, commit.changes.get(commit.applied)?);
            commit.applied += 1;
            match *change {
                Change::Store { slot, content, .. } if content.masks == Masks::NONE => {
                    self.table.chunks.written(slot, Masks::NONE, 0);
                    // The next record may repeat this one as it first was, so both must soon be spare.
                    self.start(StoreJob::Checkpoint);
                    if at < commit.added {
                        return Some(Applied::Voided);
                    }
                }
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
                    self.apply_healing(commit.records[0].page, volume, start..end)
                }
                Change::Empty(chunk) => self.table.empty_chunk(chunk),
                Change::Lanes(_) => {}
            }
        }
    }

    pub fn finish_commit(&mut self, commit: Commit) {
        assert_eq!(
            commit.applied,
            commit.changes.len(),
            "the table lacks a change"
        );
        self.counters.commits += 1;
        (commit.records.iter()).for_each(|record| self.journal.append(record, &commit.geometry));
        let flight = self.pipeline.end(commit.number, &commit.changes);
        self.journal.honour(flight.ticket);
        commit.unpinned.iter().for_each(|&chunk| self.unpin(chunk));
        if self.journal.is_unsealed() {
            self.start(StoreJob::Seal);
        }
        if self.journal.wants_checkpoint(self.copies.journal_pages()) {
            self.start(StoreJob::Checkpoint);
        }
        self.consider_grooming(commit.awaited > 0 && !flight.is_large);
        self.waiters.wake();
    }

    /// The flash has failed, so the commit may or may not have reached it.
    pub fn undo_commit(&mut self, commit: Commit) {
        assert!(
            !self.is_working(),
            "a commit is undone on a flash that works"
        );
        self.pipeline.end(commit.number, &commit.changes);
        commit.unpinned.iter().for_each(|&chunk| self.unpin(chunk));
        for change in commit.changes {
            if let Change::Store { slot, .. } = change {
                self.table.chunks.written(slot, Masks::NONE, 0);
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
