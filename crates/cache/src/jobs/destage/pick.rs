//! Chooses the blocks of a destage batch: the longest dirty, with their dirty neighbours, sorted.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::io::{Batch, Item, Source};
use crate::flash::media::SlotRef;
use crate::request::claim::Purpose;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::FlashUse;
use crate::units::{Block, Blocks, FrameId, VolumeId};

/// Sorting more would shorten the seeks, but keep the lock too long.
const MAX_WINDOW: usize = 8192;
/// How far a block's dirty neighbours are followed, each way.
const MAX_NEIGHBOURS: u64 = 128;
/// With flash, a flush that finds a spill in flight has to wait for it.
const MAX_SPILL_BESIDE_FLASH: usize = 256;

impl State {
    pub(super) fn full_batch(&self) -> usize {
        self.block_size.count_in(8 << 20) as usize
    }

    /// Evicted dirty frames, and with no flash those that a flush waits for.
    pub(super) fn pick_spills(&mut self, id: VolumeId) -> Option<Batch> {
        let has_flash = self.volumes[id].flash_use == FlashUse::Active;
        let (mut frames, most) = match has_flash {
            true => (Vec::new(), MAX_SPILL_BESIDE_FLASH),
            false => (self.frames_due(id, self.full_batch()), self.full_batch()),
        };
        frames.extend(
            self.frames
                .iter(&self.volumes[id].lists, List::ToOrigin)
                .take(most - frames.len()),
        );
        self.spill(id, frames, most, Batch::FULL_DEPTH)
    }

    pub(super) fn pick_oldest_frames(
        &mut self,
        id: VolumeId,
        most: usize,
        depth: usize,
    ) -> Option<Batch> {
        let oldest = self.volumes[id]
            .unsaved
            .values()
            .take(most)
            .map(|unsaved| unsaved.frame)
            .collect();
        self.spill(id, oldest, most, depth)
    }

    fn spill(
        &mut self,
        id: VolumeId,
        frames: Vec<FrameId>,
        most: usize,
        depth: usize,
    ) -> Option<Batch> {
        // Only a block with no slot may go straight to the origin (invariant 5).
        let spillable = |block| {
            self.frame_of(id, block).filter(|&frame| {
                let frame = &self.frames[frame];
                frame.stamp.is_some() && !frame.saving && frame.slot.is_none()
            })
        };
        let blocks = frames.iter().map(|&frame| self.frames[frame].block);
        let mut picked: BTreeMap<_, _> = blocks
            .filter_map(|block| Some((block, spillable(block)?)))
            .collect();
        for block in picked.keys().copied().collect::<Vec<_>>() {
            add_neighbours(&mut picked, block, most, spillable);
        }
        let items = picked.into_iter().map(|(block, frame)| {
            let snapshot = self.begin_saving(frame);
            Item {
                block,
                sectors: snapshot.unsaved,
                source: Source::Frame(snapshot),
            }
        });
        let items = items.collect();
        self.batch(id, items, depth)
    }

    /// The blocks that writers in write-through wait for.
    pub(super) fn pick_awaited(&mut self, id: VolumeId) -> Option<Batch> {
        let blocks = self.volumes[id]
            .claims
            .with_purpose(Purpose::AwaitingDestage)
            .flat_map(Blocks::iter);
        let picked = blocks.filter_map(|block| Some((block, self.destageable(id, block)?)));
        let picked = picked.take(self.full_batch()).collect();
        self.slot_batch(id, picked, Batch::FULL_DEPTH)
    }

    /// Picks one step's worth. `pick_more` adds the rest.
    pub(super) fn pick_oldest_slots(
        &mut self,
        id: VolumeId,
        most: usize,
        depth: usize,
    ) -> Option<Batch> {
        let mut picked = self.take_from_window(id, most);
        if picked.is_empty() {
            self.refill_window(id, most);
            picked = self.take_from_window(id, most);
        }
        let room = most - picked.len();
        let batch = self.slot_batch(id, picked, depth)?;
        Some(Batch { room, ..batch })
    }

    pub(super) fn pick_more(&mut self, id: VolumeId, batch: &mut Batch) {
        let picked = match self.stopping || self.mirror_loss_unrecorded {
            true => BTreeMap::new(),
            false => self.take_from_window(id, batch.room),
        };
        batch.room = if picked.is_empty() {
            0
        } else {
            batch.room - picked.len()
        };
        batch.items.extend(self.slot_items(id, picked));
    }

    fn take_from_window(&mut self, id: VolumeId, most: usize) -> BTreeMap<Block, SlotRef> {
        let mut picked = BTreeMap::new();
        while picked.len() < most.min(self.blocks_per_step()) {
            let Some(block) = self.volumes[id].destager.window.pop_front() else {
                break;
            };
            let find = |block| {
                let is_new = !self.volumes[id].destager.is_writing(Blocks::one(block));
                is_new.then(|| self.destageable(id, block))?
            };
            if !picked.contains_key(&block)
                && let Some(slot) = find(block)
            {
                picked.insert(block, slot);
                add_neighbours(&mut picked, block, most, find);
            }
        }
        picked
    }

    fn refill_window(&mut self, id: VolumeId, least: usize) {
        let volume = &self.volumes[id];
        let dirty = volume.holdings.tally.destageable as usize;
        // The youngest blocks are the likeliest to be written again, unless all must go anyway.
        let size = if volume.writes_back() {
            dirty / 4
        } else {
            dirty
        }
        .min(MAX_WINDOW)
        .max(least);
        // Blocks that keep failing must not keep the others waiting.
        let resume = volume
            .destager
            .window_end
            .filter(|_| volume.destager.window_failed);
        let chunks = &volume.holdings.dirty;
        let later = chunks.range((resume.map_or(Unbounded, Excluded), Unbounded));
        let earlier = resume
            .into_iter()
            .flat_map(|resume| chunks.range(..=resume));
        let (mut window, mut end) = (Vec::new(), None);
        for chunk in later.chain(earlier) {
            if window.len() >= size {
                break;
            }
            let contents = self
                .chunks
                .geometry
                .slots_of(chunk.chunk)
                .filter_map(|slot| self.slots.get(slot));
            window.extend(
                contents
                    .filter(|content| !content.masks.destageable().is_empty())
                    .map(|content| content.block),
            );
            end = Some(*chunk);
        }
        window.sort_unstable();
        let destager = &mut self.volumes[id].destager;
        (destager.window, destager.window_end, destager.window_failed) =
            (window.into(), end, false);
    }

    fn destageable(&self, id: VolumeId, block: Block) -> Option<SlotRef> {
        let volume = &self.volumes[id];
        let slot = self.slot_ref(self.slot_at(volume.index.get(block)?)?)?;
        let wanted = !slot.content.masks.destageable().is_empty()
            && !volume.claims.going_around(Blocks::one(block));
        wanted.then_some(slot)
    }

    fn slot_batch(
        &mut self,
        id: VolumeId,
        picked: BTreeMap<Block, SlotRef>,
        depth: usize,
    ) -> Option<Batch> {
        let items = self.slot_items(id, picked);
        self.batch(id, items, depth)
    }

    fn slot_items(&mut self, id: VolumeId, picked: BTreeMap<Block, SlotRef>) -> Vec<Item> {
        let writing = &mut self.volumes[id].destager.writing;
        writing.extend(picked.keys());
        // Merges the two sorted runs.
        writing.sort();
        // Always the slot's version: a newer one on the origin would lose to it in recovery.
        let item = |(block, slot): (Block, SlotRef)| Item {
            block,
            sectors: slot.content.masks.destageable(),
            source: Source::Slot {
                slot,
                copy: self.copy_in_dram(id, &slot),
            },
        };
        picked.into_iter().map(item).collect()
    }

    fn batch(&self, id: VolumeId, items: Vec<Item>, depth: usize) -> Option<Batch> {
        (!items.is_empty()).then(|| Batch {
            items,
            room: 0,
            depth,
            media: self.media(),
            size: self.volumes[id].entry.size,
        })
    }
}

/// Adds the unbroken run of blocks around `block` that `find` accepts: they cost no seek.
fn add_neighbours<T>(
    picked: &mut BTreeMap<Block, T>,
    block: Block,
    most: usize,
    find: impl Fn(Block) -> Option<T>,
) {
    for direction in [1, -1] {
        for distance in 1..=MAX_NEIGHBOURS as i64 {
            let neighbour = block.0.checked_add_signed(direction * distance).map(Block);
            let neighbour = neighbour
                .filter(|neighbour| picked.len() < most && !picked.contains_key(neighbour));
            let Some((neighbour, found)) = neighbour.and_then(|block| Some((block, find(block)?)))
            else {
                break;
            };
            picked.insert(neighbour, found);
        }
    }
}
