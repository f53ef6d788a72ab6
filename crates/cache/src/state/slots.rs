//! Acting on what was read from a slot, and on what the flash's table has lost.

use hotplate_export::IoError;
use hotplate_flash::{Blocks, Masks, Narrowed, Slot, SlotRead, SlotRef, VolumeId};
use hotplate_policy::{Heat, Tier};

use super::State;
use crate::dram::id::FrameId;
use crate::dram::index::Location;

impl State {
    /// The table has taken sectors from a slot.
    pub fn note_narrowed(
        &mut self,
        Narrowed {
            volume,
            block,
            heat,
            is_gone,
        }: Narrowed,
    ) {
        let left_with = is_gone.then_some(Heat(heat));
        if let Some(heat) = left_with {
            (self.volumes[volume].decide.policy).evicted(block.0, heat, Tier::Flash);
        }
        self.dram
            .note_narrowed(volume, block, left_with, self.store.table());
    }

    /// Takes from a slot of the failed flash what `keep` leaves out.
    pub fn narrow_failed(&mut self, slot: Slot, keep: Masks) {
        let narrowed = self.store.narrow_failed(slot, keep);
        self.note_narrowed(narrowed);
    }

    /// Takes in what was read from a current slot whose block has no frame.
    pub fn absorb(
        &mut self,
        id: VolumeId,
        slot: &SlotRef,
        read: &SlotRead,
    ) -> Result<FrameId, IoError> {
        self.judge(slot, read)?;
        let frame = self
            .dram
            .frame_for(id, slot.content.block, Some(Location::Flash(slot.slot)));
        if let SlotRead::Good(data) = read {
            self.dram
                .load(frame, data.clone(), slot.content.masks.valid);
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
                self.store.probe();
                return Err(error.clone().into());
            }
            SlotRead::Failed(_) => self.store.condemn(slot.slot),
            SlotRead::Mismatch => {
                if masks.is_dirty() && !self.is_whole_in_dram(slot) {
                    self.store.copies().check_mirror_was_asked()?;
                }
                self.checksum_errors += 1;
                if masks.is_dirty() || self.checksum_errors.is_power_of_two() {
                    tracing::error!(
                        volume = self.store.entry(self.table().volume_of(slot.slot)).name,
                        offset = self.block_size.offset(slot.content.block),
                        dirty = masks.is_dirty(),
                        "a block on flash fails its checksum; `hotplate status` shows whether data was lost"
                    );
                }
                self.store.condemn(slot.slot);
                self.persist_again_from_dram(slot);
            }
        }
        Ok(())
    }

    fn is_whole_in_dram(&self, slot: &SlotRef) -> bool {
        let frame = self
            .dram
            .frame_of(self.table().volume_of(slot.slot), slot.content.block);
        frame.is_some_and(|frame| (slot.content.masks.dirty - self.dram[frame].valid).is_empty())
    }

    /// Mends a damaged slot's dirty sectors if DRAM still has them.
    fn persist_again_from_dram(&mut self, slot: &SlotRef) {
        let id = self.table().volume_of(slot.slot);
        let Some(frame) = self.dram.frame_of(id, slot.content.block) else {
            return;
        };
        let mended = slot.content.masks.dirty & self.dram[frame].valid;
        if !mended.is_empty() {
            self.mark_unpersisted(frame, mended);
            self.persist_blocks(id, Blocks::one(slot.content.block));
        }
    }
}
