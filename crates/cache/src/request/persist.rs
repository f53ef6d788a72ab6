//! Waiting for the writes in DRAM to become durable, and for those of write-through to be destaged.

use crate::state::State;
use hotplate_device::DeviceError;
use hotplate_export::IoError;
use hotplate_flash::{Blocks, VolumeId};

use super::claim::Claim;
use crate::Volume;
use crate::claims::Purpose;
use crate::state::room::OriginWait;

impl Volume {
    /// Makes durable the writes that DRAM holds now: all, or those to `blocks`.
    pub(crate) async fn persist(&self, mut blocks: Option<Blocks>) -> Result<(), IoError> {
        let id = self.id();
        let (mut stamp, mut wait) = (None, OriginWait::default());
        self.until(|state| {
            let stamp = *stamp.get_or_insert_with(|| match blocks {
                Some(blocks) => state.persist_blocks(id, blocks),
                None => state.persist_everything(id),
            });
            let persisted = match &mut blocks {
                Some(left) => {
                    let unpersisted = |&block: &_| {
                        state
                            .dram
                            .frame_of(id, block)
                            .is_some_and(|frame| !state.dram[frame].is_persisted_through(stamp))
                    };
                    left.first = left.iter().find(unpersisted).unwrap_or(left.end);
                    left.is_empty()
                }
                None => state.dram.writes(id).is_persisted_through(stamp),
            };
            if persisted && !state.volumes[id].rescue.is_under_way() {
                return Some(Ok(()));
            }
            wait.exhausted_persisting(state, id).map(Err)
        })
        .await
    }
}

impl Claim {
    /// Returns when the origin durably holds the claimed blocks' writes.
    pub async fn destage(self) -> Result<(), IoError> {
        let id = self.volume.id();
        self.volume.persist(Some(self.blocks)).await?;
        self.set_purpose(Purpose::AwaitingDestage);
        let mut wait = OriginWait::default();
        let destaged = self.volume.until(|state| {
            let volume = &state.volumes[id];
            let waits = |(_, location)| !state.masks_at(location).destageable().is_empty();
            if volume.rescue.is_under_way() || state.dram.index_of(id).range(self.blocks).any(waits)
            {
                return wait
                    .exhausted(volume)
                    .or_else(|| stranded(state, id, self.blocks))
                    .map(Err);
            }
            Some(Ok(()))
        });
        destaged.await
    }
}

/// The destager passes over blocks on an SSD that has failed, so waiting for them has no end.
fn stranded(state: &State, id: VolumeId, blocks: Blocks) -> Option<IoError> {
    let is_stranded = |(_, location)| {
        let slot = state.dram.slot_at(location);
        slot.is_some_and(|slot| {
            state.table().is_stranded(slot) && state.table().masks(Some(slot)).is_dirty()
        })
    };
    (state.store.is_working() && state.dram.index_of(id).range(blocks).any(is_stranded)).then(
        || {
            let cause = std::io::Error::other("the SSD that took the write has failed");
            DeviceError::new("reading", "the flash", cause).into()
        },
    )
}
