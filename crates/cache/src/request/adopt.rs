//! Making acknowledged direct writes durable on flash, when the origin cannot flush them
//! (invariant 12).
//!
//! They become dirty data like any other. The origin holds them until that is persisted, so a flush
//! that finds nothing held has nothing to wait for.

use std::ops::Range;

use hotplate_device::{Buf, Zeroing};
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, SlotRead, SlotRef, VolumeId};
use hotplate_policy::Tier;

use super::STEP_BLOCKS;
use crate::Volume;
use crate::dram::index::Location;
use crate::origin::{HeldData, Origin, Watermark};
use crate::state::State;
use crate::state::blocks::Touch;
use crate::state::room::OriginWait;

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
    pub(super) async fn adopt(&self, owed: Watermark) -> bool {
        let origin = &self.live.origin;
        let _alone = origin.adopting.lock().await;
        if origin.is_durable(owed) {
            return true;
        }
        // Those who wait behind this one are served too.
        let owed = origin.owed().unwrap_or(owed);
        let adopted =
            matches!(self.copy_held().await, Ok(true)) && self.persist(None).await.is_ok();
        if adopted {
            origin.adopted(owed);
        }
        adopted
    }

    async fn copy_held(&self) -> Result<bool, IoError> {
        let mut adoption = Adoption {
            origin: &self.live.origin,
            next_byte: 0,
            loaded: None,
            wait: OriginWait::default(),
        };
        loop {
            let step = self.until(|state| {
                let step = adopt_some(state, self.id(), &mut adoption)?;
                Some(step.map(|step| (step, state.store.copies().lead())))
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

/// `None` while it must wait.
fn adopt_some(
    state: &mut State,
    id: VolumeId,
    adoption: &mut Adoption,
) -> Option<Result<Step, IoError>> {
    let volume = &state.volumes[id];
    if !volume.writes_back() || !volume.rescue.has_flash() {
        return Some(Ok(Step::Impossible));
    }
    for _ in 0..STEP_BLOCKS {
        let Some((held, contents)) = adoption.origin.first_held_from(adoption.next_byte) else {
            return Some(Ok(Step::Done));
        };
        let block = state.block_size.touching(&held).first;
        let bytes = held.start..held.end.min(state.block_size.offset(block.next()));
        let volume = &state.volumes[id];
        // What is lost may be newer than what is held.
        if volume.rescue.lost().overlaps(&bytes) {
            return Some(Ok(Step::Impossible));
        }
        if volume.claims.going_around(Blocks::one(block)) {
            return None;
        }
        if !state.has_room_for_writes(id) {
            // A closed volume is not destaged, so only persisting can still make room.
            let is_full = state.destageable_blocks(id) >= state.dirty_allowance(id);
            if volume.is_closed() && (is_full || state.dram.writes(id).is_empty()) {
                return Some(Ok(Step::Impossible));
            }
            return state.wait_for_room(id, &mut adoption.wait).map(Err);
        }
        match adopt_block(state, id, block, &bytes, &contents, adoption.loaded.take()) {
            Ok(None) => adoption.next_byte = bytes.end,
            Ok(Some(slot)) => return Some(Ok(Step::Load(slot))),
            Err(error) => return Some(Err(error)),
        }
        if matches!(contents, HeldData::Zeroes(Zeroing::Deallocate)) {
            adoption.origin.holes.lock().insert(bytes);
        }
    }
    Some(Ok(Step::Again))
}

/// Makes `bytes` of the block dirty, or names a slot to read first. Whatever the cache has of
/// them is at least as new as `contents`.
fn adopt_block(
    state: &mut State,
    id: VolumeId,
    block: Block,
    bytes: &Range<u64>,
    contents: &HeldData,
    loaded: Option<(SlotRef, SlotRead)>,
) -> Result<Option<SlotRef>, IoError> {
    let location = state.dram.index_of(id).get(block);
    let slot = location.and_then(|location| state.dram.slot_at(location));
    let wanted = state.block_size.sectors_within(block, bytes) - state.table().masks(slot).dirty;
    if wanted.is_empty() {
        return Ok(None);
    }
    let (frame_id, found) = match location {
        Some(Location::Flash(slot)) => {
            let slot = state
                .table()
                .slot_ref(slot)
                .expect("the index points to live slots");
            match loaded {
                Some((then, read)) if (then.slot, then.opened) == (slot.slot, slot.opened) => {
                    (state.absorb(id, &slot, &read)?, Tier::Flash)
                }
                _ => return Ok(Some(slot)),
            }
        }
        Some(Location::Dram(frame)) => (frame, Tier::Dram),
        None => (state.dram.frame_for(id, block, None), Tier::Origin),
    };
    let mut buf = Buf::zeroed(state.block_size.bytes());
    contents.copy_to(bytes.start, &mut buf[state.block_size.within(block, bytes)]);
    state.dram.underlay(frame_id, buf, wanted);
    state.mark_unpersisted(frame_id, wanted);
    let touch = Touch::new(bytes, true, true);
    state.touch(id, block, Location::Dram(frame_id), found, touch);
    state.make_room(id);
    state.start_destager(id);
    Ok(None)
}
