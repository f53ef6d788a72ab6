//! Recounts what DRAM counts, and compares the index with the frames and with the flash's table.

use hotplate_flash::{Blocks, Table, VolumeId};

use super::Dram;
use super::frames::List;
use super::id::FrameId;
use super::index::Location;

impl Dram {
    /// Panics unless all agrees.
    pub fn check(&self, table: &Table) {
        let frames = self
            .frames
            .check(self.volumes.iter().map(|(_, own)| &own.lists));
        let shelved = frames
            .iter()
            .flatten()
            .filter(|&&frame| self[frame].is_shelved);
        assert_eq!(self.shelf.count(), shelved.count(), "blocks on the shelf");
        for ((id, volume), frames) in self.volumes.iter().zip(frames) {
            self.check_index(id, frames.len(), table);
            frames
                .iter()
                .for_each(|&frame| self.check_frame(id, frame, table));
            volume.writes.check(&self.frames, &frames);
            let frames = frames.iter().map(|&frame| &self.frames[frame]);
            let with_slot = frames.clone().filter(|frame| frame.slot.is_some());
            assert_eq!(
                volume.in_both_tiers,
                with_slot.count() as u64,
                "blocks in both tiers"
            );
            let dirty = frames.filter(|frame| frame.counted_dirty);
            assert_eq!(
                volume.dirty_blocks,
                dirty.count() as u64,
                "dirty blocks in DRAM"
            );
        }
        let dirty = self.volumes.iter().map(|(_, own)| own.dirty_blocks);
        assert_eq!(
            self.dirty_blocks,
            dirty.sum::<u64>(),
            "dirty blocks in DRAM"
        );
    }

    fn check_index(&self, id: VolumeId, frames: usize, table: &Table) {
        let (mut in_dram, mut on_flash) = (0, 0);
        for (block, location) in self.index_of(id).range(Blocks::ALL) {
            if let Location::Dram(frame) = location {
                assert_eq!(
                    (self[frame].volume, self[frame].block),
                    (id, block),
                    "{frame:?}"
                );
                in_dram += 1;
            }
            if let Some(slot) = self.slot_at(location) {
                let held = table.content(slot).map(|content| content.block);
                assert_eq!((table.volume_of(slot), held), (id, Some(block)), "{slot:?}");
                on_flash += 1;
            }
        }
        assert_eq!(in_dram, frames, "the index lacks a frame");
        assert!(
            on_flash == table.tally(id).live || table.is_volume_being_emptied(id),
            "the index lacks a slot"
        );
    }

    fn check_frame(&self, volume: VolumeId, id: FrameId, table: &Table) {
        let frame = &self[id];
        assert_eq!(frame.volume, volume, "{id:?} is in another volume's list");
        assert!(
            frame.valid.contains(frame.unpersisted),
            "{id:?} is dirty where it has no data"
        );
        assert!(frame.valid.is_empty() || frame.data.len() == table.geometry().block_size.bytes());
        assert_eq!(
            frame.fill.is_some(),
            frame.list == List::Filling,
            "{id:?} in {:?}",
            frame.list
        );
        assert!(
            frame.list != List::Leaving || frame.persisting,
            "{id:?} would never leave"
        );
        let shelved = self
            .shelf
            .get(volume, frame.block, 0..frame.data.len())
            .map(|data| data.as_ptr());
        assert_eq!(
            shelved,
            frame.is_shelved.then(|| frame.data.as_ptr()),
            "the shelf is behind {id:?}"
        );
        let is_dirty = frame.is_unpersisted() && !table.masks(frame.slot).is_dirty();
        assert_eq!(frame.counted_dirty, is_dirty, "{id:?} is counted wrongly");
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hotplate_device::Buf;
    use hotplate_flash::{Block, BlockSize, CatalogEntry, Store};

    use super::*;
    use crate::dram::limits::DramLimits;

    const ID: VolumeId = VolumeId(0);

    /// Checks a DRAM that holds one write, before and after `spoil`.
    fn check_after(spoil: impl FnOnce(&mut Dram, FrameId)) {
        let mut store = Store::without_flash(BlockSize::DEFAULT);
        store.add_volume(CatalogEntry::new(ID.0, 1));
        let mut dram = Dram::new(DramLimits::new(1 << 20, BlockSize::DEFAULT));
        dram.add_volume(ID, Default::default());
        let frame = dram.frame_for(ID, Block(5), None);
        let written = dram.overwrite(frame, Buf::zeroed(4096), 0..512);
        dram.mark_unpersisted(frame, written, Duration::ZERO, store.table());
        dram.check(store.table());
        spoil(&mut dram, frame);
        dram.check(store.table());
    }

    #[test]
    #[should_panic(expected = "the index lacks a frame")]
    fn a_write_that_reads_would_miss_is_found() {
        check_after(|dram, _| dram.volumes[ID].index.remove(Block(5)));
    }

    #[test]
    #[should_panic(expected = "a write is listed wrongly")]
    fn a_write_that_a_flush_would_miss_is_found() {
        check_after(|dram, _| dram.volumes[ID].writes = Default::default());
    }

    #[test]
    #[should_panic(expected = "is counted wrongly")]
    fn a_write_that_a_drain_would_miss_is_found() {
        check_after(|dram, frame| dram.frames[frame].counted_dirty = false);
    }
}
