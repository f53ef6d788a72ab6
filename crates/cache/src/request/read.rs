//! A read: from DRAM, else from flash, else from the origin.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use hotplate_export::IoError;
use hotplate_flash::{Block, BlockSize, Blocks, Sectors, SlotRead, SlotRef, VolumeId};
use hotplate_policy::Tier;

use super::STEP_BLOCKS;
use super::fill::{has_too_many_fills, prefetch, start_fills};
use crate::Volume;
use crate::dram::fill::Fill;
use crate::dram::frames::Reason;
use crate::dram::id::FrameId;
use crate::dram::index::Location;
use crate::hits::{Hit, Reader};
use crate::state::State;
use crate::state::blocks::Touch;
use crate::stats::Kind;

/// A read in progress.
struct Read {
    volume: VolumeId,
    block_size: BlockSize,
    bytes: Range<u64>,
    blocks: Blocks,
    /// One piece for each block, empty until it is found.
    data: Vec<Bytes>,
    /// Set for the first pass only: a block that is looked up again is not a second access.
    touch: Option<Touch>,
    slots: Vec<SlotRef>,
    to_fill: Vec<(Block, FrameId)>,
    /// With whether this read started the fill.
    fills: Vec<(Block, Arc<Fill>, bool)>,
}

impl Read {
    fn is_done(&self) -> bool {
        !self.data.iter().any(Bytes::is_empty)
    }

    fn wanted(&self, block: Block) -> Sectors {
        self.block_size.sectors_within(block, &self.bytes)
    }

    /// Takes the block's piece from `data`, if `valid` covers it.
    fn offer(&mut self, block: Block, data: &Bytes, valid: Sectors) -> bool {
        let covered = valid.contains(self.wanted(block));
        if covered {
            self.data[self.blocks.index_of(block)] =
                data.slice(self.block_size.within(block, &self.bytes));
        }
        covered
    }

    fn check_not_lost(&self, block: Block, lost: Sectors) -> Result<(), IoError> {
        match self
            .block_size
            .ranges(block, lost & self.wanted(block))
            .next()
        {
            Some(range) => Err(IoError::Lost {
                offset: range.start,
            }),
            None => Ok(()),
        }
    }
}

impl Volume {
    pub(crate) fn read_from_dram(&self, bytes: Range<u64>, out: &mut Vec<Bytes>) -> bool {
        let started = self.engine.runtime.now();
        self.read_from_shelf(&bytes, out, started)
            || self
                .with_open(|state| read_from_dram(state, self.id(), bytes, out, started))
                .unwrap_or(false)
    }

    fn read_from_shelf(&self, bytes: &Range<u64>, out: &mut Vec<Bytes>, at: Duration) -> bool {
        let (engine, id, before) = (&*self.engine, self.id(), out.len());
        let blocks = engine.block_size.touching(bytes);
        let piece = |block| {
            engine
                .shelf
                .get(id, block, engine.block_size.within(block, bytes))
        };
        out.extend(blocks.iter().take(STEP_BLOCKS).map_while(piece));
        // Asked last, since the number is another volume's only after this one was closed.
        if blocks.is_empty() || out.len() - before < blocks.len() || self.live.closed.load(Relaxed)
        {
            out.truncate(before);
            return false;
        }
        let reader = Reader {
            id,
            attachment: self.live.attachment,
        };
        engine.note_hit(Hit {
            reader,
            bytes: bytes.clone(),
            blocks: blocks.len() as u64,
            at,
        });
        true
    }

    /// `counted` is false for reads that are not a client's own.
    pub(crate) async fn read(
        &self,
        bytes: Range<u64>,
        mut counted: bool,
    ) -> Result<Vec<Bytes>, IoError> {
        let (id, block_size, started) =
            (self.id(), self.engine.block_size, self.engine.runtime.now());
        let blocks = block_size.touching(&bytes);
        let mut read = Read {
            volume: id,
            block_size,
            bytes: bytes.clone(),
            blocks,
            data: vec![Bytes::new(); blocks.len()],
            touch: None,
            slots: Vec::new(),
            to_fill: Vec::new(),
            fills: Vec::new(),
        };
        let mut announce = counted;
        while !read.is_done() {
            let mut media = None;
            for step in blocks.pieces(STEP_BLOCKS) {
                self.until_open(|state| {
                    let volume = &state.volumes[id];
                    let misses = || state.dram.index_of(id).range(step).count() < step.len();
                    if volume.claims.going_around(step)
                        || (has_too_many_fills(state, id) && misses())
                    {
                        return None;
                    }
                    if std::mem::take(&mut announce) {
                        read.touch = Some(state.announce_read(id, &bytes));
                    }
                    let looked_up = look_up(state, &mut read, step);
                    if read.touch.is_some() && step.end == blocks.end {
                        prefetch(state, id);
                    }
                    if !read.slots.is_empty() {
                        media = state.store.copies().lead();
                    }
                    Some(looked_up)
                })
                .await?;
            }
            read.touch = None;
            if let Some(media) = media {
                let slots = std::mem::take(&mut read.slots);
                let results = media.read_slots(&slots).await;
                for (slots, results) in slots.chunks(STEP_BLOCKS).zip(results.chunks(STEP_BLOCKS)) {
                    self.with_open(|state| {
                        take_slots(state, &mut read, slots, results)?;
                        // Most reads from flash end here, and need the lock no more.
                        if read.is_done() && std::mem::take(&mut counted) {
                            state.count_request(id, Kind::Read, bytes.end - bytes.start, started);
                        }
                        Ok::<_, IoError>(())
                    })??;
                }
            }
            for (block, fill, own) in std::mem::take(&mut read.fills) {
                match fill.wait_for(block).await {
                    Ok((data, valid)) => drop(read.offer(block, data, *valid)),
                    Err(error) if own => return Err(error.clone()),
                    // The bad sector may not be among ours.
                    Err(_) => {}
                }
            }
        }
        if counted {
            let len = bytes.end - bytes.start;
            self.with_open(|state| state.count_request(id, Kind::Read, len, started))?;
        }
        Ok(read.data)
    }
}

fn read_from_dram(
    state: &mut State,
    id: VolumeId,
    bytes: Range<u64>,
    out: &mut Vec<Bytes>,
    started: Duration,
) -> bool {
    let blocks = state.block_size.touching(&bytes);
    let covering = |state: &State, block| {
        let wanted = state.block_size.sectors_within(block, &bytes);
        state
            .dram
            .frame_of(id, block)
            .filter(|&frame| state.dram[frame].valid.contains(wanted))
    };
    let Some(first) = covering(state, blocks.first).filter(|_| !blocks.is_empty()) else {
        return false;
    };
    let rest = || blocks.iter().skip(1);
    if blocks.len() > STEP_BLOCKS
        || state.volumes[id].rescue.lost().overlaps(&bytes)
        || !rest().all(|block| covering(state, block).is_some())
    {
        return false;
    }
    let touch = state.announce_read(id, &bytes);
    for block in blocks.iter() {
        let frame = if block == blocks.first {
            first
        } else {
            state.dram.frame_of(id, block).expect("found above")
        };
        out.push(
            state.dram[frame]
                .data
                .slice(state.block_size.within(block, &bytes)),
        );
        state.touch(id, block, Location::Dram(frame), Tier::Dram, touch);
        shelve_if_whole(state, frame);
    }
    prefetch(state, id);
    state.volumes[id].stats.dram_hits += blocks.len() as u64;
    state.count_request(id, Kind::Read, bytes.end - bytes.start, started);
    true
}

fn shelve_if_whole(state: &mut State, id: FrameId) {
    let frame = &state.dram[id];
    let span = state.block_size.span(Blocks::one(frame.block));
    // A hit on any other frame has something to tell at once.
    let is_plain = frame.reason == Reason::Wanted && frame.valid == state.block_size.sectors();
    if is_plain && !state.volumes[frame.volume].rescue.lost().overlaps(&span) {
        state.dram.shelve(id);
    }
}

/// Takes what DRAM has of `step`, and notes where the rest must come from.
fn look_up(state: &mut State, read: &mut Read, step: Blocks) -> Result<(), IoError> {
    state.volumes[read.volume]
        .rescue
        .check_not_lost(&read.bytes)?;
    let result = step
        .iter()
        .try_for_each(|block| look_up_block(state, read, block));
    fill_for(state, read);
    result
}

fn look_up_block(state: &mut State, read: &mut Read, block: Block) -> Result<(), IoError> {
    if !read.data[read.blocks.index_of(block)].is_empty() {
        return Ok(());
    }
    let id = read.volume;
    let (location, found) = match state.dram.index_of(id).get(block) {
        Some(Location::Flash(slot)) => {
            let slot = state
                .table()
                .slot_ref(slot)
                .expect("the index points to live slots");
            let masks = slot.content.masks;
            read.check_not_lost(block, masks.lost())?;
            read.slots.push(slot);
            let covered = masks.valid.contains(read.wanted(block));
            (
                Location::Flash(slot.slot),
                if covered { Tier::Flash } else { Tier::Origin },
            )
        }
        location => {
            let frame = state.dram.frame_for(id, block, location);
            (Location::Dram(frame), take_frame(state, read, frame)?)
        }
    };
    if let Some(touch) = read.touch {
        state.touch(id, block, location, found, touch);
        if found == Tier::Origin {
            state.volumes[id].decide.streams.missed();
        }
        let stats = &mut state.volumes[id].stats;
        *match found {
            Tier::Dram => &mut stats.dram_hits,
            Tier::Flash => &mut stats.flash_hits,
            Tier::Origin => &mut stats.misses,
        } += 1;
    }
    Ok(())
}

/// Joining a fill that is in flight counts as a hit.
fn take_frame(state: &mut State, read: &mut Read, id: FrameId) -> Result<Tier, IoError> {
    let frame = &state.dram[id];
    if read.offer(frame.block, &frame.data, frame.valid) {
        return Ok(Tier::Dram);
    }
    read.check_not_lost(
        frame.block,
        state.table().masks(frame.slot).dirty - frame.valid,
    )?;
    if let Some(fill) = &frame.fill {
        read.fills.push((frame.block, fill.clone(), false));
        return Ok(Tier::Dram);
    }
    read.to_fill.push((frame.block, id));
    Ok(Tier::Origin)
}

fn fill_for(state: &mut State, read: &mut Read) {
    start_fills(state, read.volume, &read.to_fill);
    state.volumes[read.volume].stats.origin_waits += u64::from(!read.to_fill.is_empty());
    for (block, frame) in read.to_fill.drain(..) {
        read.fills.extend(
            state.dram[frame]
                .fill
                .clone()
                .map(|fill| (block, fill, true)),
        );
    }
}

fn take_slots(
    state: &mut State,
    read: &mut Read,
    slots: &[SlotRef],
    results: &[SlotRead],
) -> Result<(), IoError> {
    let result = slots
        .iter()
        .zip(results)
        .try_for_each(|(slot, result)| take_slot(state, read, slot, result));
    fill_for(state, read);
    state.make_room(read.volume);
    result
}

/// A block that this leaves without data is looked up again.
fn take_slot(
    state: &mut State,
    read: &mut Read,
    then: &SlotRef,
    result: &SlotRead,
) -> Result<(), IoError> {
    let (id, block) = (read.volume, then.content.block);
    // The checksum proves that these bytes were the block's when it was looked up.
    let found =
        matches!(result, SlotRead::Good(data) if read.offer(block, data, then.content.masks.valid));
    let volume = &state.volumes[id];
    let untouched = state.dram.index_of(id).get(block) == Some(Location::Flash(then.slot))
        && !volume.claims.going_around(Blocks::one(block));
    if let Some(slot) = state.table().still_current(then).filter(|_| untouched) {
        let frame = state.absorb(id, &slot, result)?;
        if !found {
            take_frame(state, read, frame)?;
        }
    }
    Ok(())
}
