//! The end of a volume's rescue from a failed flash, once all that was readable is destaged.
//!
//! The ledger must say that the flash is out of date before the origin gets anything newer,
//! and must list as lost whatever the origin does not have yet.

use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, Mark, Masks, Sectors, Slot, VolumeId};
use rangemap::RangeSet;

use crate::Volume;
use crate::dram::frames::List;
use crate::state::State;

impl Volume {
    pub(super) async fn give_up_flash(&self) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let mut doubtful = RangeSet::new();
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                doubtful.extend(
                    state
                        .block_size
                        .ranges(block, state.table().masks(Some(slot)).dirty),
                );
            })
            .await;
        // An operator may have taken the mirror over, now that the flash is dead.
        engine.flash.look_for_take_over().await;
        let _turn = self.live.recording.lock().await;
        let (failed, mut losses) = self.with_attached(|state| {
            let failed = state.store.copies().mark().expect("it has failed");
            (failed, state.volumes[id].rescue.lost().clone())
        })?;
        losses.add(failed, doubtful);
        self.tell_ledger(|ledger, name| ledger.record_failure(name, &losses))
            .await?;
        engine.with(|state| state.volumes[id].rescue.lose(failed, None));
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                forget_slot(state, id, block, slot, failed)
            })
            .await;
        engine.with(|state| {
            state.store.close_chunks(id);
            state.volumes[id].rescue.end_salvaging();
            state.reconsider(id, List::ToFlash);
            state.persist_everything(id);
        });
        Ok(())
    }

    /// What DRAM had of the flash's dirty data is on the origin now, so it is not lost after all.
    pub(super) async fn finish_rescue(&self) -> Result<(), IoError> {
        let (id, engine) = (self.id(), &self.engine);
        let _turn = self.live.recording.lock().await;
        let losses = engine.with(|state| state.volumes[id].rescue.lost().clone());
        if let Some(first) = losses.first_in(&(0..u64::MAX)) {
            tracing::error!(
                volume = self.name(),
                "{} bytes of dirty data, from byte {first} on, failed with the flash",
                losses.bytes()
            );
        }
        self.tell_ledger(|ledger, name| ledger.record_failure(name, &losses))
            .await?;
        engine.with(|state| state.volumes[id].rescue.finish());
        Ok(())
    }
}

fn forget_slot(state: &mut State, id: VolumeId, block: Block, slot: Slot, failed: Mark) {
    let dirty = state.table().masks(Some(slot)).dirty;
    let frame = state.dram.frame_of(id, block);
    let in_dram = frame.map_or(Sectors::NONE, |frame| state.dram[frame].valid);
    state.volumes[id]
        .rescue
        .lose(failed, state.block_size.ranges(block, dirty - in_dram));
    state.narrow_failed(slot, Masks::NONE);
    if let Some(frame) = frame.filter(|_| !(dirty & in_dram).is_empty()) {
        state.mark_unpersisted(frame, dirty & in_dram);
    }
}
