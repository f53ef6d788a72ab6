//! The blocks in DRAM, and the index that finds a block in either tier. Nothing here does I/O.
//!
//! - A cached block has one entry in its volume's index: its frame if it has one, else its slot.
//!   A frame names its block's slot.
//! - A frame is in exactly one list, and is forgotten only when it is idle: it has no write that
//!   is durable nowhere, no job is writing it, and no fill is under way.
//! - A frame's data is never changed in place, since replies and writes in flight share it.
//! - The shelf has the newest data of the frames that are marked as shelved, and nothing else.
//! - A block counts as dirty here only if its slot does not count it already.
//!
//! To *persist* a write is to make it durable: by a commit to flash, or by a spill to the origin.

mod check;
pub(crate) mod fill;
pub(crate) mod frames;
pub(crate) mod id;
pub(crate) mod index;
pub(crate) mod limits;
pub(crate) mod writes;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hotplate_device::Buf;
use hotplate_flash::{Block, Blocks, PerVolume, Sectors, Slot, SlotRef, Stored, Table, VolumeId};
use hotplate_policy::Heat;

use self::fill::{Fill, Filled};
use self::frames::{Frame, Frames, Lengths, List, Lists, Reason};
use self::id::FrameId;
use self::index::{Index, Location};
use self::limits::DramLimits;
use self::writes::{Unpersisted, Writes};
use crate::hits::Shelf;

/// A frame as a commit or a spill picked it up.
pub(crate) struct Snapshot {
    pub frame: FrameId,
    pub data: Bytes,
    pub unpersisted: Sectors,
    /// When the oldest of those was written.
    pub since: Duration,
}

/// One volume's part.
#[derive(Default)]
struct Share {
    index: Index,
    lists: Lists,
    writes: Writes,
    /// Frames that have a slot too.
    in_both_tiers: u64,
    dirty_blocks: u64,
}

pub(crate) struct Dram {
    limits: DramLimits,
    frames: Frames,
    shelf: Arc<Shelf>,
    volumes: PerVolume<Share>,
    dirty_blocks: u64,
}

/// Frames can be read by anyone, and are changed only here.
impl std::ops::Index<FrameId> for Dram {
    type Output = Frame;

    fn index(&self, id: FrameId) -> &Frame {
        &self.frames[id]
    }
}

/// Questions.
impl Dram {
    pub fn limits(&self) -> DramLimits {
        self.limits
    }

    pub fn shelf(&self) -> &Arc<Shelf> {
        &self.shelf
    }

    pub fn index_of(&self, id: VolumeId) -> &Index {
        &self.volumes[id].index
    }

    pub fn writes(&self, id: VolumeId) -> &Writes {
        &self.volumes[id].writes
    }

    pub fn frame_of(&self, id: VolumeId, block: Block) -> Option<FrameId> {
        self.volumes[id].index.get(block)?.frame()
    }

    pub fn slot_at(&self, location: Location) -> Option<Slot> {
        match location {
            Location::Dram(frame) => self.frames[frame].slot,
            Location::Flash(slot) => Some(slot),
        }
    }

    pub fn lengths(&self, id: VolumeId) -> &Lengths {
        &self.volumes[id].lists.len
    }

    pub fn total_lengths(&self) -> &Lengths {
        &self.frames.len
    }

    /// The oldest first.
    pub fn frames_in(&self, id: VolumeId, list: List) -> impl Iterator<Item = FrameId> {
        self.frames.iter(&self.volumes[id].lists, list)
    }

    /// Those that have no slot.
    pub fn own_blocks(&self, id: VolumeId) -> u64 {
        self.lengths(id).total() - self.volumes[id].in_both_tiers
    }

    pub fn dirty_blocks(&self, id: VolumeId) -> u64 {
        self.volumes[id].dirty_blocks
    }

    pub fn total_dirty_blocks(&self) -> u64 {
        self.dirty_blocks
    }

    /// Whether flash has every sector that the frame has, if only in an older version.
    pub fn is_on_flash(&self, id: FrameId, table: &Table) -> bool {
        let frame = &self.frames[id];
        frame.slot.is_some() && table.masks(frame.slot).valid.contains(frame.valid)
    }

    /// The block's frame's data, if its slot's valid sectors are the same there.
    pub fn copy_of(&self, id: VolumeId, slot: &SlotRef) -> Option<Bytes> {
        let frame = &self.frames[self.frame_of(id, slot.content.block)?];
        let same = !frame.is_unpersisted()
            && !frame.valid.is_empty()
            && frame.valid.contains(slot.content.masks.valid);
        same.then(|| frame.data.clone())
    }
}

/// Volumes and frames come and go.
impl Dram {
    pub fn new(limits: DramLimits) -> Self {
        Self {
            limits,
            shelf: Arc::new(Shelf::new(limits.total)),
            frames: Frames::with_capacity((limits.total + 2 * limits.staging) as usize),
            volumes: PerVolume::default(),
            dirty_blocks: 0,
        }
    }

    /// `index` has the blocks that are on flash.
    pub fn add_volume(&mut self, id: VolumeId, index: Index) {
        self.volumes.insert(
            id,
            Share {
                index,
                ..Share::default()
            },
        );
    }

    pub fn remove_volume(&mut self, id: VolumeId) {
        assert_eq!(
            self.lengths(id).total(),
            0,
            "a volume is forgotten before its frames"
        );
        self.volumes.remove(id);
    }

    /// For a volume that has no frames, and whose slots are all about to be freed.
    pub fn take_index(&mut self, id: VolumeId) -> Index {
        assert_eq!(self.lengths(id).total(), 0, "a frame would be in no index");
        std::mem::take(&mut self.volumes[id].index)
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

    /// The block stays on flash if it is there.
    pub fn forget(&mut self, id: FrameId) {
        let frame = &self.frames[id];
        assert!(frame.is_idle(), "dropping a busy frame");
        if frame.is_shelved {
            self.shelf.take(frame.volume, frame.block);
        }
        let volume = &mut self.volumes[frame.volume];
        match frame.slot {
            Some(slot) => volume.index.set(frame.block, Location::Flash(slot)),
            None => volume.index.remove(frame.block),
        }
        volume.in_both_tiers -= u64::from(frame.slot.is_some());
        self.frames.remove(&mut volume.lists, id);
    }

    pub fn move_to(&mut self, id: FrameId, list: List) {
        let volume = &mut self.volumes[self.frames[id].volume];
        self.frames.move_to(&mut volume.lists, id, list);
    }

    /// Puts the frame at the young end of the list where it belongs.
    pub fn requeue(&mut self, id: FrameId, table: &Table) {
        let frame = &self.frames[id];
        let list = match frame.reason {
            _ if frame.fill.is_some() => List::Filling,
            Reason::Streamed => List::Spent,
            _ if self.is_on_flash(id, table) => List::Copies,
            _ => List::Probation,
        };
        self.move_to(id, list);
    }

    /// Only while it has no slot.
    pub fn heat_mut(&mut self, id: FrameId) -> &mut Heat {
        &mut self.frames[id].heat
    }

    pub fn set_reason(&mut self, id: FrameId, reason: Reason) {
        self.frames[id].reason = reason;
    }

    /// Lets reads have the frame without the lock. All its sectors must be valid.
    pub fn shelve(&mut self, id: FrameId) {
        let frame = &mut self.frames[id];
        if !std::mem::replace(&mut frame.is_shelved, true) {
            self.shelf
                .put(frame.volume, frame.block, frame.data.clone());
        }
    }

    pub fn mark_referenced(&mut self, id: FrameId) {
        self.frames[id].referenced = true;
    }

    pub fn take_referenced(&mut self, id: FrameId) -> bool {
        std::mem::take(&mut self.frames[id].referenced)
    }
}

/// Data enters a frame.
impl Dram {
    /// For a new frame, with what the flash or the origin has.
    pub fn load(&mut self, id: FrameId, data: Bytes, valid: Sectors) {
        let frame = &mut self.frames[id];
        assert!(frame.valid.is_empty(), "older data would replace newer");
        (frame.data, frame.valid) = (data, valid);
    }

    pub fn begin_fill(&mut self, id: FrameId, fill: Arc<Fill>) {
        let earlier = self.frames[id].fill.replace(fill);
        assert!(earlier.is_none(), "a frame has one fill at a time");
        self.move_to(id, List::Filling);
    }

    /// What was written meanwhile wins (invariant 6), and what is lost stays so (7). The frame
    /// takes the `read` sectors only if it is to `keep` them. It must be requeued or forgotten next.
    pub fn end_fill(
        &mut self,
        id: FrameId,
        read: Option<(Buf, Sectors)>,
        keep: bool,
        table: &Table,
    ) -> Option<Filled> {
        let frame = &mut self.frames[id];
        frame.fill = None;
        let (mut buf, read) = read?;
        frame.valid.copy(&frame.data, &mut buf);
        let (data, valid) = (
            buf.freeze(),
            frame.valid | (read - table.masks(frame.slot).dirty),
        );
        if keep {
            (frame.data, frame.valid) = (data.clone(), valid);
            follow(&self.shelf, frame);
        }
        Some((data, valid))
    }

    /// Makes `part` of `buf` the frame's newest data, and keeps its other sectors.
    pub fn overwrite(&mut self, id: FrameId, mut buf: Buf, part: Range<usize>) -> Sectors {
        let (frame, written) = (&mut self.frames[id], Sectors::touching(part));
        (frame.valid - written).copy(&frame.data, &mut buf);
        frame.data = buf.freeze();
        frame.valid |= written;
        follow(&self.shelf, frame);
        written
    }

    /// Gives the frame those `sectors` of `buf` that it lacks.
    pub fn underlay(&mut self, id: FrameId, mut buf: Buf, sectors: Sectors) {
        let frame = &mut self.frames[id];
        frame.valid.copy(&frame.data, &mut buf);
        (frame.data, frame.valid) = (buf.freeze(), frame.valid | sectors);
        follow(&self.shelf, frame);
    }
}

/// Writes become durable.
impl Dram {
    /// Notes that these sectors of the frame are durable nowhere.
    pub fn mark_unpersisted(
        &mut self,
        id: FrameId,
        sectors: Sectors,
        now: Duration,
        table: &Table,
    ) {
        let frame = &mut self.frames[id];
        assert!(
            !sectors.is_empty() && frame.valid.contains(sectors),
            "a frame is dirty where it has no data"
        );
        frame.unpersisted |= sectors;
        let write = Unpersisted {
            frame: id,
            since: now,
        };
        (self.volumes[frame.volume].writes).note_write(&mut frame.stamp, write);
        if frame.list.is_outgoing() {
            self.requeue(id, table);
        }
        self.recount(id, table);
    }

    /// Has the volume's writes up to this stamp persisted now. False if they were due already.
    pub fn make_due(&mut self, id: VolumeId, through: u64) -> bool {
        self.volumes[id].writes.make_due(through)
    }

    /// Has what has been written to these blocks persisted now.
    pub fn make_urgent(&mut self, id: VolumeId, blocks: Blocks) {
        self.volumes[id].writes.make_urgent(blocks);
    }

    /// The frames whose writes someone is waiting for, and that no job is persisting yet.
    pub fn frames_due(&mut self, id: VolumeId, most: usize) -> Vec<FrameId> {
        let Share { index, writes, .. } = &mut self.volumes[id];
        writes.frames_due(&self.frames, |block| index.get(block)?.frame(), most)
    }

    /// Picks the frame up for a commit or a spill, which must end with `end_persisting`.
    pub fn begin_persisting(&mut self, id: FrameId, now: Duration) -> Snapshot {
        let frame = &mut self.frames[id];
        assert!(
            !frame.persisting,
            "a frame is persisted by one job at a time"
        );
        (frame.persisting, frame.persisting_stamp) = (true, frame.stamp.take());
        let writes = &self.volumes[frame.volume].writes;
        let snapshot = Snapshot {
            since: frame
                .persisting_stamp
                .map_or(now, |stamp| writes.since(stamp)),
            frame: id,
            data: frame.data.clone(),
            unpersisted: std::mem::take(&mut frame.unpersisted),
        };
        if frame.list.is_outgoing() {
            self.move_to(id, List::Leaving);
        }
        snapshot
    }

    /// Says whether the frame was on its way out, and is to be forgotten now.
    #[must_use]
    pub fn end_persisting(&mut self, snapshot: &Snapshot, is_durable: bool, table: &Table) -> bool {
        let (id, frame) = (snapshot.frame, &mut self.frames[snapshot.frame]);
        assert!(
            std::mem::take(&mut frame.persisting),
            "no job has the frame"
        );
        let done = match frame.persisting_stamp.take() {
            // The older stamp stands for the newer writes too.
            Some(older) if !is_durable => frame.stamp.replace(older),
            stamp => stamp,
        };
        self.volumes[frame.volume].writes.note_end(done, is_durable);
        if !is_durable {
            frame.unpersisted |= snapshot.unpersisted;
        }
        let (list, stays) = (frame.list, frame.is_unpersisted() || frame.referenced);
        self.recount(id, table);
        match list {
            List::Leaving if !stays => return true,
            List::Leaving => self.requeue(id, table),
            List::Probation if self.is_on_flash(id, table) => self.requeue(id, table),
            _ => {}
        }
        false
    }
}

/// The table has changed.
impl Dram {
    /// Returns the block's frame, if it has one.
    pub fn note_stored(&mut self, stored: &Stored, table: &Table) -> Option<FrameId> {
        let location = self.volumes[stored.volume].index.get(stored.block);
        let location = location.expect("a block stays cached while a commit writes it");
        assert_eq!(
            self.slot_at(location),
            stored.replaced,
            "a block would have two slots"
        );
        let volume = &mut self.volumes[stored.volume];
        volume.in_both_tiers += u64::from(stored.replaced.is_none());
        match location {
            Location::Dram(frame) => self.frames[frame].slot = Some(stored.slot),
            Location::Flash(_) => volume.index.set(stored.block, Location::Flash(stored.slot)),
        }
        location
            .frame()
            .inspect(|&frame| self.recount(frame, table))
    }

    /// `left_with` is the block's heat, if nothing of it is left on flash.
    pub fn note_narrowed(
        &mut self,
        id: VolumeId,
        block: Block,
        left_with: Option<Heat>,
        table: &Table,
    ) {
        let (frame, volume) = (self.frame_of(id, block), &mut self.volumes[id]);
        let Some(frame) = frame else {
            return left_with.map_or((), |_| volume.index.remove(block));
        };
        if let Some(heat) = left_with {
            (self.frames[frame].slot, self.frames[frame].heat) = (None, heat);
            volume.in_both_tiers -= 1;
            if self.frames[frame].list == List::Copies {
                self.requeue(frame, table);
            }
        }
        self.recount(frame, table);
    }

    /// Keeps the dirty counts true after a change to the frame's writes or its slot.
    fn recount(&mut self, id: FrameId, table: &Table) {
        let frame = &mut self.frames[id];
        let dirty = frame.is_unpersisted() && !table.masks(frame.slot).is_dirty();
        let change =
            i64::from(dirty) - i64::from(std::mem::replace(&mut frame.counted_dirty, dirty));
        let volume = &mut self.volumes[frame.volume];
        volume.dirty_blocks = volume.dirty_blocks.strict_add_signed(change);
        self.dirty_blocks = self.dirty_blocks.strict_add_signed(change);
    }
}

/// After a frame has been given new data.
fn follow(shelf: &Shelf, frame: &Frame) {
    if frame.is_shelved {
        shelf.put(frame.volume, frame.block, frame.data.clone());
    }
}
