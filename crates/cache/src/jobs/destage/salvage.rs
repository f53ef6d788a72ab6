//! The end of a volume's rescue from a failed flash, once all that was readable is destaged.
//!
//! The ledger must say that the flash is out of date before the origin gets anything newer,
//! and must list as lost whatever the origin does not have yet.

use std::io;

use rangemap::RangeSet;

use crate::flash::slots::Masks;
use crate::state::State;
use crate::state::frames::List;
use crate::state::volume::FlashUse;
use crate::units::{Block, Blocks, Sectors, Slot, VolumeId};
use crate::{IoError, Loss, Volume};

impl Volume {
    /// Changes what the ledger says of the volume: which cache failed, and what is lost.
    pub(crate) async fn record_loss(
        &self,
        change: impl FnOnce(&mut Option<u128>, &mut RangeSet<u64>),
    ) -> Result<(), IoError> {
        let mut recorded = self.served.loss.lock().await;
        let (mut failed_cache, mut lost) = (recorded.failed_cache, recorded.ranges());
        change(&mut failed_cache, &mut lost);
        let loss = Loss {
            failed_cache,
            lost: lost.into_iter().collect(),
        };
        let result = match &self.engine.ledger {
            Some(ledger) => ledger.record(&self.served.name, &loss).await,
            None => Err(io::Error::other("there is no ledger")),
        };
        result.map_err(|cause| {
            IoError::device(
                "recording a flash failure for".into(),
                &self.served.name,
                cause,
            )
        })?;
        *recorded = loss;
        Ok(())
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
        engine.outdate_on_mirror(id).await;
        let cache = engine.with(|state| state.log.as_ref().map(|log| log.cache_id));
        self.record_loss(|failed_cache, lost| {
            *failed_cache = cache;
            lost.extend(doubtful);
        })
        .await?;
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                state.forget_slot(id, block, slot)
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
        let still_lost = engine.with(|state| state.volumes[id].lost.clone());
        if let Some(first) = still_lost.first() {
            let bytes: u64 = still_lost.iter().map(|range| range.end - range.start).sum();
            tracing::error!(
                volume = self.name(),
                "{bytes} bytes of dirty data, from byte {} on, failed with the flash",
                first.start
            );
        }
        self.record_loss(|_, lost| *lost = lost.intersection(&still_lost).collect())
            .await?;
        engine.with(|state| state.volumes[id].flash_use = FlashUse::None);
        Ok(())
    }
}

impl State {
    fn forget_slot(&mut self, id: VolumeId, block: Block, slot: Slot) {
        let dirty = self.slots.masks(Some(slot)).dirty;
        let frame = self.frame_of(id, block);
        let in_dram = frame.map_or(Sectors::NONE, |frame| self.frames[frame].valid);
        self.volumes[id]
            .lost
            .extend(self.block_size.ranges(block, dirty - in_dram));
        self.apply_narrowing(slot, Masks::NONE);
        if let Some(frame) = frame.filter(|_| !(dirty & in_dram).is_empty()) {
            self.mark_unsaved(frame, dirty & in_dram);
        }
    }
}
