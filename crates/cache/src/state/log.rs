//! What waits for the next commit, and how a finished one changes the state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hotplate_policy::{Heat, Tier};

use super::State;
use super::frames::List;
use super::volume::FlashUse;
use crate::Mark;
use crate::flash::media::{Media, SlotRef};
use crate::flash::record::Change;
use crate::flash::slots::{Content, Masks};
use crate::flash::superblock::Superblock;
use crate::index::Location;
use crate::units::{Block, Blocks, Slot, VolumeId};
use hotplate_export::IoError;

/// A block that reclaim keeps, with its checked data.
pub(crate) struct Rewrite {
    pub from: SlotRef,
    pub data: Bytes,
}

/// Stands for every narrowing, rewrite and healing that was asked for before it was drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(crate) struct Log {
    pub media: Arc<Media>,
    pub cache_id: u128,
    /// That of the current copies. The ledger knows it too, if any other copy was left behind.
    pub mark: Mark,
    /// The mark that the ledger last had, and whether the mirror was current under it.
    pub recorded: (Mark, bool),
    pub generation: u64,
    /// Everything before this journal page is durable, and is in the slot table.
    pub next_page: u64,
    pub last_page: u64,
    pub last_changes: Vec<Change>,
    /// Where the newest checkpoint needs the journal from.
    pub checkpoint_page: u64,

    /// For each slot, the sectors that may stay valid and dirty.
    pub narrowings: BTreeMap<Slot, Masks>,
    pub rewrites: VecDeque<Rewrite>,
    /// Lost bytes that have been overwritten.
    pub healings: VecDeque<(VolumeId, Range<u64>)>,
    /// Volumes that may have frames to write.
    pub wanting: BTreeSet<VolumeId>,
    /// Volumes take turns at being first in a commit.
    pub first_turn: VolumeId,
    pub drawn: Ticket,
    pub honoured: Ticket,
    /// No later record proves the last one complete, and it holds something that matters.
    pub unsealed: bool,
    /// Write a record even if it has no changes.
    pub seal_now: bool,
    /// The last commit found no slot for something.
    pub starved: bool,
    /// Chunks that the current round of reclaim may need for its rewrites.
    pub reserved_chunks: u32,
    /// Victims in a row that gave almost no space back.
    pub barren_victims: u32,
    /// Chunks whose clean blocks stayed behind when the lead changed, and are yet to be freed.
    pub unbacked: Range<u32>,
    pub failure: Option<IoError>,

    pub commits: u64,
    pub checkpoints: u64,
    pub rewritten_blocks: u64,
    pub scrubbed_blocks: u64,
    pub mended_blocks: u64,
}

impl Log {
    pub fn new(media: Arc<Media>, superblock: &Superblock) -> Self {
        Self {
            media,
            cache_id: superblock.cache_id,
            mark: superblock.mark,
            recorded: (superblock.mark, false),
            generation: superblock.generation,
            next_page: 0,
            last_page: u64::MAX,
            last_changes: Vec::new(),
            checkpoint_page: 0,
            narrowings: BTreeMap::new(),
            rewrites: VecDeque::new(),
            healings: VecDeque::new(),
            unbacked: 0..0,
            wanting: BTreeSet::new(),
            first_turn: VolumeId::default(),
            drawn: Ticket::default(),
            honoured: Ticket::default(),
            unsealed: false,
            seal_now: false,
            starved: false,
            reserved_chunks: 0,
            barren_victims: 0,
            failure: None,
            commits: 0,
            checkpoints: 0,
            rewritten_blocks: 0,
            scrubbed_blocks: 0,
            mended_blocks: 0,
        }
    }
}

impl State {
    /// The log, unless there is no flash or it has failed.
    pub fn working_log(&mut self) -> Option<&mut Log> {
        self.log.as_mut().filter(|log| log.failure.is_none())
    }

    pub fn media(&self) -> Option<Arc<Media>> {
        self.log.as_ref().map(|log| log.media.clone())
    }

    /// Asks the next commit to take from the slot every sector that `keep` leaves out.
    pub fn narrow(&mut self, slot: Slot, keep: Masks) {
        if let Some(log) = self.working_log() {
            let pending = log.narrowings.entry(slot).or_insert(keep);
            *pending = pending.and(keep);
            self.start_commit();
        }
    }

    /// The slot's bytes are no good. What was clean is dropped; what was dirty is lost.
    pub fn condemn(&mut self, slot: Slot) {
        self.narrow(slot, Masks::UNREADABLE);
    }

    pub fn draw_ticket(&mut self) -> Ticket {
        let Some(log) = self.working_log() else {
            return Ticket::default();
        };
        log.drawn.0 += 1;
        let ticket = log.drawn;
        self.start_commit();
        ticket
    }

    /// Also true once the flash has failed, so look at the state again afterwards.
    pub fn is_honoured(&mut self, ticket: Ticket) -> bool {
        self.working_log()
            .is_none_or(|log| log.honoured >= ticket || log.drawn < ticket)
    }

    /// Has the volume's urgent writes, and those up to its `save_through`, made durable.
    pub fn start_saving(&mut self, id: VolumeId) {
        match (self.volumes[id].flash_use, &mut self.log) {
            (FlashUse::Active, Some(log)) => {
                log.wanting.insert(id);
                self.start_commit();
            }
            _ => self.nudge_destager(id),
        }
    }

    /// Returns the stamp of the volume's latest write.
    pub fn save_everything(&mut self, id: VolumeId) -> u64 {
        let volume = &mut self.volumes[id];
        let stamp = volume.last_stamp;
        if !volume.unsaved.is_empty() {
            volume.save_through = stamp;
            self.start_saving(id);
        }
        stamp
    }

    /// Like `save_everything`, for these blocks alone.
    pub fn save_blocks(&mut self, id: VolumeId, blocks: Blocks) -> u64 {
        let volume = &mut self.volumes[id];
        let stamp = volume.last_stamp;
        volume
            .urgent
            .extend(blocks.iter().map(|block| (block, stamp)));
        self.start_saving(id);
        stamp
    }

    /// A block's data is now durable in `slot`. The slot that it replaces must be freed next.
    pub fn apply_store(
        &mut self,
        id: VolumeId,
        slot: Slot,
        mut content: Content,
        dirty_since: u32,
    ) {
        let location = self.volumes[id].index.get(content.block);
        let location = location.expect("a block stays cached while a commit writes it");
        let is_new = self.slot_at(location).is_none();
        content.heat = self.with_heat(id, location, |policy, heat| {
            if is_new {
                policy.stored(content.block.0, heat);
            }
            *heat
        });
        let volume = &mut self.volumes[id];
        self.slots.set(slot, content);
        self.chunks
            .written(slot, &mut volume.holdings, content.masks, dirty_since);
        self.dirty_blocks += u64::from(content.masks.is_dirty());
        volume.in_both_tiers += u64::from(is_new);
        match location {
            Location::Dram(frame) => self.frames[frame].slot = Some(slot),
            Location::Flash(_) => volume.index.set(content.block, Location::Flash(slot)),
        }
    }

    /// Changes the table and the counts, but not the index.
    pub fn set_masks(&mut self, slot: Slot, after: Masks) -> VolumeId {
        let id = self.volume_of(slot);
        let before = self.slots.masks(Some(slot));
        self.slots.set_masks(slot, after);
        self.chunks
            .narrowed(slot, &mut self.volumes[id].holdings, before, after);
        self.dirty_blocks -= u64::from(before.is_dirty() && !after.is_dirty());
        if let (Masks::NONE, Some(log)) = (after, &mut self.log) {
            log.narrowings.remove(&slot);
        }
        id
    }

    /// The slot's narrower masks are durable. With empty ones the block leaves flash.
    pub fn apply_narrowing(&mut self, slot: Slot, masks: Masks) -> Option<VolumeId> {
        let Content { block, heat, .. } = self.slots.get(slot)?;
        let id = self.set_masks(slot, masks);
        let frame = self.frame_of(id, block);
        if masks == Masks::NONE {
            self.leave_flash(id, block, heat);
        }
        if let Some(frame) = frame {
            self.recount(frame);
            if self.frames[frame].list == List::Copies && masks == Masks::NONE {
                self.requeue(frame);
            }
        }
        Some(id)
    }

    /// The journal says, at `page`, that these bytes are no longer lost.
    pub fn apply_healing(&mut self, page: u64, id: VolumeId, bytes: Range<u64>) {
        // An earlier healing is about an earlier loss, or another volume with this number.
        if let Some(volume) = (self.volumes.get_mut(id)).filter(|v| page >= v.entry.lost_page) {
            volume.entry.lost.remove(bytes);
        }
    }

    fn leave_flash(&mut self, id: VolumeId, block: Block, heat: Heat) {
        let frame = self.frame_of(id, block);
        let volume = &mut self.volumes[id];
        volume.decide.policy.evicted(block.0, heat, Tier::Flash);
        match frame {
            Some(frame) => {
                (self.frames[frame].slot, self.frames[frame].heat) = (None, heat);
                volume.in_both_tiers -= 1;
            }
            None => volume.index.remove(block),
        }
    }

    /// Gives the flash up. Each volume's destager then rescues what it can.
    pub fn fail_flash(&mut self, cause: IoError) {
        let Some(log) = self.working_log() else {
            return;
        };
        tracing::error!(
            "giving up the flash, to go on from the origins: {cause}; `hotplate flash attach` \
             takes a new one"
        );
        log.failure = Some(cause);
        log.media.give_up();
        log.healings.clear();
        log.narrowings.clear();
        log.rewrites.clear();
        log.wanting.clear();
        // Nothing more is acknowledged from any copy, so none is left behind.
        (self.mirror_loss_unrecorded, self.unrecorded.is_take_over) = (false, false);
        self.give_up_mirror_too();
        self.begin_rescue();
    }

    /// For the volumes that were on the flash that has failed.
    pub fn begin_rescue(&mut self) {
        for id in self.volumes.ids() {
            if self.volumes[id].flash_use == FlashUse::Active {
                self.volumes[id].set_flash_use(FlashUse::Salvaging);
                self.volumes[id].flash_failures += 1;
            }
            self.volumes[id].waiters.wake();
            self.nudge_destager(id);
        }
        self.flash_waiters.wake();
    }
}
