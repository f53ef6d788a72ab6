//! How blocks enter DRAM, are used there, and are picked up to be saved.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use hotplate_device::Buf;
use hotplate_policy::{Access, Heat, Policy, Tier};

use super::State;
use super::frames::{List, Reason, Stamp};
use super::volume::Unsaved;
use crate::flash::media::{SlotRead, SlotRef};
use crate::index::Location;
use crate::units::{Block, Blocks, FrameId, Sectors, VolumeId};
use hotplate_export::IoError;

/// What the blocks of one client request have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Touch {
    pub write: bool,
    pub request_pages: u32,
    /// The request is part of a long stream.
    pub streamed: bool,
}

/// A frame as a commit or a spill picked it up.
pub(crate) struct Snapshot {
    pub frame: FrameId,
    pub data: Bytes,
    pub unsaved: Sectors,
    /// When the oldest of those was written.
    pub since: Duration,
}

impl Touch {
    pub fn new(bytes: &Range<u64>, write: bool, streamed: bool) -> Self {
        // Not in blocks: with large ones, every request would seem large.
        let request_pages = (bytes.end.div_ceil(4096) - bytes.start / 4096) as u32;
        Self {
            write,
            request_pages,
            streamed,
        }
    }
}

impl State {
    /// The block's frame's data, if its slot's valid sectors are the same there.
    pub fn copy_in_dram(&self, id: VolumeId, slot: &SlotRef) -> Option<Bytes> {
        let frame = &self.frames[self.frame_of(id, slot.content.block)?];
        let same = !frame.is_unsaved()
            && !frame.valid.is_empty()
            && frame.valid.contains(slot.content.masks.valid);
        same.then(|| frame.data.clone())
    }

    /// The block's frame; a new, empty one if it has none.
    pub fn frame_for(&mut self, id: VolumeId, block: Block, location: Option<Location>) -> FrameId {
        let slot = match location {
            Some(Location::Dram(frame)) => return frame,
            Some(Location::Flash(slot)) => Some(slot),
            None => None,
        };
        let volume = &mut self.volumes[id];
        let list = if slot.is_some() {
            List::Copies
        } else {
            List::Probation
        };
        let frame = self.frames.add(&mut volume.lists, list, id, block);
        self.frames[frame].slot = slot;
        volume.in_both_tiers += u64::from(slot.is_some());
        volume.index.set(block, Location::Dram(frame));
        frame
    }

    /// Forgets a frame that has nothing unsaved. The block stays on flash if it is there.
    pub fn drop_frame(&mut self, id: FrameId) {
        let frame = &self.frames[id];
        assert!(
            !frame.is_unsaved() && !frame.saving && frame.fill.is_none(),
            "dropping a busy frame"
        );
        let volume = &mut self.volumes[frame.volume];
        match (frame.slot, frame.reason) {
            (Some(slot), _) => {
                volume.in_both_tiers -= 1;
                volume.index.set(frame.block, Location::Flash(slot));
            }
            (None, reason) => {
                volume.index.remove(frame.block);
                match reason {
                    Reason::Wanted => {
                        volume
                            .decide
                            .policy
                            .evicted(frame.block.0, frame.heat, Tier::Dram)
                    }
                    Reason::Prefetched => volume.decide.streams.prefetch_wasted(1),
                    Reason::Streamed => {}
                }
            }
        }
        self.frames.remove(&mut volume.lists, id);
    }

    pub fn move_frame(&mut self, id: FrameId, list: List) {
        let volume = self.frames[id].volume;
        self.frames
            .move_to(&mut self.volumes[volume].lists, id, list);
    }

    /// Whether flash has every sector that the frame has, if only in an older version.
    pub fn is_on_flash(&self, id: FrameId) -> bool {
        let frame = &self.frames[id];
        frame.slot.is_some() && self.slots.masks(frame.slot).valid.contains(frame.valid)
    }

    /// Puts the frame at the young end of the list where it belongs.
    pub fn requeue(&mut self, id: FrameId) {
        let frame = &self.frames[id];
        let list = match frame.reason {
            _ if frame.fill.is_some() => List::Filling,
            Reason::Streamed => List::Spent,
            _ if self.is_on_flash(id) => List::Copies,
            _ => List::Probation,
        };
        self.move_frame(id, list);
    }

    /// Keeps the dirty counts true after a change to the frame's writes or its slot.
    pub fn recount(&mut self, id: FrameId) {
        let frame = &mut self.frames[id];
        let dirty = frame.is_unsaved() && !self.slots.masks(frame.slot).is_dirty();
        let change =
            i64::from(dirty) - i64::from(std::mem::replace(&mut frame.counted_dirty, dirty));
        let volume = &mut self.volumes[frame.volume];
        volume.dirty_in_dram = volume.dirty_in_dram.strict_add_signed(change);
        self.dirty_blocks = self.dirty_blocks.strict_add_signed(change);
        self.dirty_in_dram = self.dirty_in_dram.strict_add_signed(change);
    }

    /// Calls the volume's policy with the heat of the block at `location`.
    pub fn with_heat<R>(
        &mut self,
        id: VolumeId,
        location: Location,
        ask: impl FnOnce(&mut dyn Policy, &mut Heat) -> R,
    ) -> R {
        let slot = self.slot_at(location);
        let policy = self.volumes[id].decide.policy.as_mut();
        match (slot, location) {
            (None, Location::Dram(frame)) => ask(policy, &mut self.frames[frame].heat),
            (Some(slot), _) | (_, Location::Flash(slot)) => {
                let mut heat = self.slots.heat(slot);
                let answer = ask(policy, &mut heat);
                self.slots.set_heat(slot, heat);
                answer
            }
        }
    }

    /// Tells the policy that a client used the block, which it found in the tier `found`.
    pub fn touch(
        &mut self,
        id: VolumeId,
        block: Block,
        location: Location,
        mut found: Tier,
        touch: Touch,
    ) {
        if let Location::Dram(frame_id) = location {
            let frame = &mut self.frames[frame_id];
            let before = frame.reason;
            if before == Reason::Prefetched && !touch.write {
                let volume = &mut self.volumes[id];
                volume.decide.streams.prefetch_used(1);
                volume.stats.prefetch_used_blocks += 1;
            }
            if before != Reason::Wanted && frame.slot.is_none() {
                // The policy has not heard of the block.
                found = Tier::Origin;
            }
            let passes_by = touch.streamed
                && found == Tier::Origin
                && frame.slot.is_none()
                && !frame.is_unsaved();
            frame.reason = if passes_by && !frame.saving {
                Reason::Streamed
            } else {
                Reason::Wanted
            };
            frame.referenced |= found == Tier::Dram;
            let reason = frame.reason;
            if reason != before {
                self.requeue(frame_id);
            }
            if reason == Reason::Streamed {
                return;
            }
        }
        let access = self.access(block, found, self.slot_at(location).is_some(), touch);
        self.with_heat(id, location, |policy, heat| policy.access(&access, heat));
    }

    pub fn access(&self, block: Block, found: Tier, on_flash: bool, touch: Touch) -> Access {
        Access {
            block: block.0,
            write: touch.write,
            found,
            on_flash,
            request_pages: touch.request_pages,
            now: self.now,
        }
    }

    /// Takes in what was read from a current slot whose block has no frame.
    pub fn absorb(
        &mut self,
        id: VolumeId,
        slot: &SlotRef,
        read: &SlotRead,
    ) -> Result<FrameId, IoError> {
        self.judge(slot, read)?;
        let frame = self.frame_for(id, slot.content.block, Some(Location::Flash(slot.slot)));
        if let SlotRead::Good(data) = read {
            (self.frames[frame].data, self.frames[frame].valid) =
                (data.clone(), slot.content.masks.valid);
        }
        Ok(frame)
    }

    /// Acts on a bad read of a current slot (invariant 7). An error means that its dirty data may
    /// yet be readable another time.
    pub fn judge(&mut self, slot: &SlotRef, read: &SlotRead) -> Result<(), IoError> {
        let masks = slot.content.masks;
        match read {
            SlotRead::Good(_) => {}
            _ if masks.valid.is_empty() => {}
            SlotRead::Failed(error) if masks.is_dirty() => {
                // A dead flash is only given up when a write fails too.
                self.probe_flash();
                return Err(error.clone().into());
            }
            SlotRead::Failed(_) => self.condemn(slot.slot),
            SlotRead::Mismatch => {
                if masks.is_dirty() && !self.is_whole_in_dram(slot) {
                    self.check_mirror_was_asked()?;
                }
                self.checksum_errors += 1;
                if masks.is_dirty() || self.checksum_errors.is_power_of_two() {
                    tracing::error!(
                        volume = self.volumes[self.volume_of(slot.slot)].entry.name,
                        offset = self.block_size.offset(slot.content.block),
                        dirty = masks.is_dirty(),
                        "a block on flash fails its checksum; `hotplate status` shows whether data was lost"
                    );
                }
                self.condemn(slot.slot);
                self.save_again_from_dram(slot);
            }
        }
        Ok(())
    }

    fn is_whole_in_dram(&self, slot: &SlotRef) -> bool {
        let frame = self.frame_of(self.volume_of(slot.slot), slot.content.block);
        frame.is_some_and(|frame| (slot.content.masks.dirty - self.frames[frame].valid).is_empty())
    }

    /// Mends a damaged slot's dirty sectors if DRAM still has them.
    fn save_again_from_dram(&mut self, slot: &SlotRef) {
        let id = self.volume_of(slot.slot);
        let Some(frame) = self.frame_of(id, slot.content.block) else {
            return;
        };
        let mended = slot.content.masks.dirty & self.frames[frame].valid;
        if !mended.is_empty() {
            self.mark_unsaved(frame, mended);
            self.save_blocks(id, Blocks::one(slot.content.block));
        }
    }

    /// Makes `part` of `buf` the frame's newest data, and keeps its other sectors.
    pub fn overwrite(&mut self, id: FrameId, mut buf: Buf, part: Range<usize>) -> Sectors {
        let (frame, written) = (&mut self.frames[id], Sectors::touching(part));
        (frame.valid - written).copy(&frame.data, &mut buf);
        frame.data = buf.freeze();
        frame.valid |= written;
        written
    }

    /// Notes that these sectors of the frame are durable nowhere.
    pub fn mark_unsaved(&mut self, id: FrameId, sectors: Sectors) {
        let frame = &mut self.frames[id];
        let volume = &mut self.volumes[frame.volume];
        volume.last_stamp += 1;
        frame.unsaved |= sectors;
        if frame.stamp.is_none() {
            frame.stamp = Stamp::new(volume.last_stamp);
            volume.unsaved.insert(
                volume.last_stamp,
                Unsaved {
                    frame: id,
                    since: self.now,
                },
            );
        }
        if frame.list.is_outgoing() {
            self.requeue(id);
        }
        self.recount(id);
    }

    /// Picks the frame up for a commit or a spill, which must end with `end_saving`.
    pub fn begin_saving(&mut self, id: FrameId) -> Snapshot {
        let frame = &mut self.frames[id];
        assert!(!frame.saving, "a frame is saved by one job at a time");
        (frame.saving, frame.saving_stamp) = (true, frame.stamp.take());
        let oldest = frame
            .saving_stamp
            .map(|stamp| self.volumes[frame.volume].unsaved[&stamp.get()]);
        let snapshot = Snapshot {
            since: oldest.map_or(self.now, |oldest| oldest.since),
            frame: id,
            data: frame.data.clone(),
            unsaved: std::mem::take(&mut frame.unsaved),
        };
        if frame.list.is_outgoing() {
            self.move_frame(id, List::Leaving);
        }
        snapshot
    }

    pub fn end_saving(&mut self, snapshot: &Snapshot, durable: bool) {
        let id = snapshot.frame;
        let frame = &mut self.frames[id];
        let volume = &mut self.volumes[frame.volume];
        frame.saving = false;
        volume.saved_frames += u64::from(durable);
        let done = match frame.saving_stamp.take() {
            // The older stamp stands for the newer writes too.
            Some(older) if !durable => frame.stamp.replace(older),
            stamp => stamp,
        };
        if let Some(stamp) = done {
            volume.unsaved.remove(&stamp.get());
        }
        if !durable {
            frame.unsaved |= snapshot.unsaved;
        }
        let (list, stays) = (frame.list, frame.is_unsaved() || frame.referenced);
        self.recount(id);
        match list {
            List::Leaving if !stays => self.drop_frame(id),
            List::Leaving => self.requeue(id),
            List::Probation if self.is_on_flash(id) => self.requeue(id),
            _ => {}
        }
    }

    /// The frames whose writes someone is waiting for, and that no job is saving yet.
    pub fn frames_due(&mut self, id: VolumeId, most: usize) -> Vec<FrameId> {
        let mut urgent = std::mem::take(&mut self.volumes[id].urgent);
        let mut due = Vec::new();
        let save_through = self.volumes[id].save_through;
        urgent.retain(|&block, &mut stamp| {
            let Some(frame) = self
                .frame_of(id, block)
                .filter(|&frame| !self.frames[frame].is_saved_through(stamp))
            else {
                return false;
            };
            if !self.frames[frame].saving
                && self.frames[frame].is_saved_through(save_through)
                && due.len() < most
            {
                due.push(frame);
            }
            true
        });
        let volume = &mut self.volumes[id];
        volume.urgent = urgent;
        let flushed = volume
            .unsaved
            .range(..=save_through)
            .map(|(_, unsaved)| unsaved.frame);
        due.extend(
            flushed
                .filter(|&frame| !self.frames[frame].saving)
                .take(most - due.len()),
        );
        due
    }
}
