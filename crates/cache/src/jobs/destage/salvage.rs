//! The end of a volume's rescue from a failed flash, once all that was readable is destaged.
//!
//! The ledger must say that the flash is out of date before the origin gets anything newer,
//! and must list as lost whatever the origin does not have yet.

use std::io;

use hotplate_device::IoFuture;
use rangemap::RangeSet;

use crate::flash::slots::Masks;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::FlashUse;
use crate::units::{Block, Blocks, Sectors, Slot, VolumeId};
use crate::{Ledger, Mark, Volume};
use hotplate_export::IoError;

impl Volume {
    /// For a record about the volume's lost ranges. The caller holds `recording`.
    pub(crate) async fn tell_ledger<'a>(
        &'a self,
        record: impl FnOnce(&'a dyn Ledger, &'a str) -> IoFuture<'a, ()>,
    ) -> Result<(), IoError> {
        let result = match &self.engine.ledger {
            Some(ledger) => record(ledger.as_ref(), self.name()).await,
            None => Err(io::Error::other("there is no ledger")),
        };
        let action = "recording the lost ranges of";
        result.map_err(|cause| {
            IoError::Unrecorded(hotplate_device::DeviceError::new(
                action,
                self.name(),
                cause,
            ))
        })
    }

    pub(super) async fn give_up_flash(&self) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let mut doubtful = RangeSet::new();
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                doubtful.extend(
                    state
                        .block_size
                        .ranges(block, state.slots.masks(Some(slot)).dirty),
                );
            })
            .await;
        // An operator may have taken the mirror over, now that the flash is dead.
        engine.look_for_take_over().await;
        let _turn = self.served.recording.lock().await;
        let (failed, mut losses) = self.with_attached(|state| {
            let failed = state.log.as_ref().expect("it has failed").mark;
            (failed, state.volumes[id].lost.clone())
        })?;
        losses.add(failed, doubtful);
        self.tell_ledger(|ledger, name| ledger.record_failure(name, &losses))
            .await?;
        engine.with(|state| state.volumes[id].lost.add(failed, None));
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                state.forget_slot(id, block, slot, failed)
            })
            .await;
        engine.with(|state| {
            state.chunks.close_all(&mut state.volumes[id].holdings);
            state.volumes[id].flash_use = FlashUse::Spilling;
            state.reconsider(id, List::ToFlash);
            state.save_everything(id);
        });
        Ok(())
    }

    /// What DRAM had of the flash's dirty data is on the origin now, so it is not lost after all.
    pub(super) async fn finish_rescue(&self) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let _turn = self.served.recording.lock().await;
        let losses = engine.with(|state| state.volumes[id].lost.clone());
        if let Some(first) = losses.first_in(&(0..u64::MAX)) {
            tracing::error!(
                volume = self.name(),
                "{} bytes of dirty data, from byte {first} on, failed with the flash",
                losses.bytes()
            );
        }
        self.tell_ledger(|ledger, name| ledger.record_failure(name, &losses))
            .await?;
        engine.with(|state| state.volumes[id].flash_use = FlashUse::None);
        Ok(())
    }
}

impl State {
    fn forget_slot(&mut self, id: VolumeId, block: Block, slot: Slot, failed: Mark) {
        let dirty = self.slots.masks(Some(slot)).dirty;
        let frame = self.frame_of(id, block);
        let in_dram = frame.map_or(Sectors::NONE, |frame| self.frames[frame].valid);
        self.volumes[id]
            .lost
            .add(failed, self.block_size.ranges(block, dirty - in_dram));
        self.apply_narrowing(slot, Masks::NONE);
        if let Some(frame) = frame.filter(|_| !(dirty & in_dram).is_empty()) {
            self.mark_unsaved(frame, dirty & in_dram);
        }
    }
}
