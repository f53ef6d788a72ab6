//! Making acknowledged direct writes durable on flash, when the origin cannot flush them
//! (invariant 12).
//!
//! They become dirty data like any other. The origin holds them until that is saved, so a flush
//! that finds nothing held has nothing to wait for.

use std::ops::Range;

use hotplate_device::{Buf, Zeroing};
use hotplate_policy::Tier;

use super::STEP_BLOCKS;
use super::durable::OriginWait;
use crate::Volume;
use crate::flash::media::{SlotRead, SlotRef};
use crate::index::Location;
use crate::origin::{Contents, Mark, Origin};
use crate::state::State;
use crate::state::dram::Touch;
use crate::state::volume::FlashUse;
use crate::units::{Block, Blocks, VolumeId};
use hotplate_export::IoError;

/// A walk over what the origin holds, in address order.
struct Adoption<'a> {
    origin: &'a Origin,
    next_byte: u64,
    /// The slot that the next block shares with its held sectors.
    loaded: Option<(SlotRef, SlotRead)>,
    wait: OriginWait,
}

enum Step {
    Again,
    Load(SlotRef),
    Done,
    Impossible,
}

impl Volume {
    /// False if the mode, the flash or the room for dirty data does not allow it.
    pub(super) async fn adopt(&self, owed: Mark) -> bool {
        let origin = &self.served.origin;
        let _alone = origin.adopting.lock().await;
        if origin.is_durable(owed) {
            return true;
        }
        // Those who wait behind this one are served too.
        let owed = origin.owed().unwrap_or(owed);
        let adopted = matches!(self.copy_held().await, Ok(true)) && self.save(None).await.is_ok();
        if adopted {
            origin.adopted(owed);
        }
        adopted
    }

    async fn copy_held(&self) -> Result<bool, IoError> {
        let mut adoption = Adoption {
            origin: &self.served.origin,
            next_byte: 0,
            loaded: None,
            wait: OriginWait::default(),
        };
        loop {
            let step = self.until(|state| {
                let step = state.adopt_some(self.id(), &mut adoption)?;
                Some(step.map(|step| (step, state.media())))
            });
            match step.await? {
                (Step::Again, _) => {}
                (Step::Load(slot), media) => {
                    let media = media.expect("slots are on flash");
                    adoption.loaded = Some((slot, media.read_slot(&slot).await));
                }
                (Step::Done, _) => return Ok(true),
                (Step::Impossible, _) => return Ok(false),
            }
        }
    }
}

impl State {
    /// `None` while it must wait.
    fn adopt_some(
        &mut self,
        id: VolumeId,
        adoption: &mut Adoption,
    ) -> Option<Result<Step, IoError>> {
        let volume = &self.volumes[id];
        if !volume.writes_back() || volume.flash_use != FlashUse::Active {
            return Some(Ok(Step::Impossible));
        }
        for _ in 0..STEP_BLOCKS {
            let Some((held, contents)) = adoption.origin.first_held_from(adoption.next_byte) else {
                return Some(Ok(Step::Done));
            };
            let block = self.block_size.touching(&held).first;
            let bytes = held.start..held.end.min(self.block_size.offset(block.next()));
            let volume = &self.volumes[id];
            // What is lost may be newer than what is held.
            if volume.lost.overlaps(&bytes) {
                return Some(Ok(Step::Impossible));
            }
            if volume.claims.going_around(Blocks::one(block)) {
                return None;
            }
            if !self.has_room_for_writes(id) {
                // A closed volume is not destaged, so only saving can still make room.
                let is_full = volume.destageable_blocks() >= self.dirty_allowance(id);
                if volume.is_closed() && (is_full || volume.unsaved.is_empty()) {
                    return Some(Ok(Step::Impossible));
                }
                return self.wait_for_room(id, &mut adoption.wait).map(Err);
            }
            match self.adopt_block(id, block, &bytes, &contents, adoption.loaded.take()) {
                Ok(None) => adoption.next_byte = bytes.end,
                Ok(Some(slot)) => return Some(Ok(Step::Load(slot))),
                Err(error) => return Some(Err(error)),
            }
            if matches!(contents, Contents::Zeroes(Zeroing::Deallocate)) {
                adoption.origin.holes.lock().insert(bytes);
            }
        }
        Some(Ok(Step::Again))
    }

    /// Makes `bytes` of the block dirty, or names a slot to read first. Whatever the cache has of
    /// them is at least as new as `contents`.
    fn adopt_block(
        &mut self,
        id: VolumeId,
        block: Block,
        bytes: &Range<u64>,
        contents: &Contents,
        loaded: Option<(SlotRef, SlotRead)>,
    ) -> Result<Option<SlotRef>, IoError> {
        let location = self.volumes[id].index.get(block);
        let slot = location.and_then(|location| self.slot_at(location));
        let wanted = self.block_size.sectors_within(block, bytes) - self.slots.masks(slot).dirty;
        if wanted.is_empty() {
            return Ok(None);
        }
        let (frame_id, found) = match location {
            Some(Location::Flash(slot)) => {
                let slot = self.slot_ref(slot).expect("the index points to live slots");
                match loaded {
                    Some((then, read)) if (then.slot, then.opened) == (slot.slot, slot.opened) => {
                        (self.absorb(id, &slot, &read)?, Tier::Flash)
                    }
                    _ => return Ok(Some(slot)),
                }
            }
            Some(Location::Dram(frame)) => (frame, Tier::Dram),
            None => (self.frame_for(id, block, None), Tier::Origin),
        };
        let mut buf = Buf::zeroed(self.block_size.bytes());
        contents.copy_to(bytes.start, &mut buf[self.block_size.within(block, bytes)]);
        let frame = &mut self.frames[frame_id];
        frame.valid.copy(&frame.data, &mut buf);
        (frame.data, frame.valid) = (buf.freeze(), frame.valid | wanted);
        self.mark_unsaved(frame_id, wanted);
        let touch = Touch::new(bytes, true, true);
        self.touch(id, block, Location::Dram(frame_id), found, touch);
        self.make_room(id);
        self.start_destager(id);
        Ok(None)
    }
}
