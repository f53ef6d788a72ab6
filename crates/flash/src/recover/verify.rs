//! Whether a commit that nothing proves was complete.
//!
//! Its record went out together with its blocks, so a power cut may have torn either. It counts if
//! one copy or the other has each dirty block, since it may have been acknowledged. A bad clean
//! block is noticed when it is read, and fetched again.

use hotplate_device::DeviceError;

use super::recovered::Recovered;
use super::sources::Sources;
use crate::drives::slot_writes;
use crate::format::change::Change;
use crate::format::record::Changes;
use crate::media::{SlotRead, SlotRef};

impl Recovered {
    /// Applies the changes if they count, and says whether they did.
    pub(super) async fn apply_if_whole(
        &mut self,
        sources: &Sources<'_>,
        page: u64,
        changes: &Changes,
    ) -> Result<bool, DeviceError> {
        let (drives, mut mends) = (sources.flash.drives(), Vec::new());
        let mut applied = changes.all[..changes.settled].to_vec();
        for change in changes.unsettled() {
            let Some((slot, content)) = change.dirty_block() else {
                applied.push(*change);
                continue;
            };
            let stored = SlotRef {
                slot,
                opened: 0,
                content,
            };
            let own = sources.flash.read_slot(&stored).await;
            let other = match sources.twin.filter(|_| !matches!(own, SlotRead::Good(_))) {
                Some(twin) => twin.read_slot(&stored).await,
                None => SlotRead::Mismatch,
            };
            match (own, other) {
                (SlotRead::Good(_), _) => {}
                (_, SlotRead::Good(data)) => mends.push((slot, data)),
                (own, _) if drives.has_failed_under(slot) => {
                    applied.extend(self.without_failed_member(sources, change, &own).await);
                    continue;
                }
                (SlotRead::Failed(error), _) => return Err(error),
                (SlotRead::Mismatch, _) => return Ok(false),
            }
            applied.push(*change);
        }
        mends.retain(|(slot, _)| drives.locate(*slot).is_some() && !drives.has_failed_under(*slot));
        if !mends.is_empty() {
            self.repaired.push(format!(
                "{} blocks of the last commit were taken from the mirror",
                mends.len()
            ));
        }
        self.mends.extend(slot_writes(&drives.geometry, mends));
        // The record may have been written again without the blocks of a member, on some rings only.
        self.needs_checkpoint |= !applied.is_empty()
            && drives.written().count() < drives.all().len()
            || applied != changes.all;
        self.apply(page, &applied);
        Ok(true)
    }

    /// What becomes of a block that was written to a member as that failed. The rest of its commit
    /// may have been acknowledged. The block stays where it was if that is sure to be as good.
    async fn without_failed_member(
        &self,
        sources: &Sources<'_>,
        change: &Change,
        read: &SlotRead,
    ) -> Option<Change> {
        let Change::Store {
            replaces, content, ..
        } = *change
        else {
            return Some(*change);
        };
        let has_not_landed = matches!(read, SlotRead::Mismatch);
        let Some(slot) = replaces else {
            return (!has_not_landed).then_some(*change);
        };
        let Some(old) = self
            .slots
            .get(slot)
            .filter(|old| old.block == content.block)
        else {
            return Some(*change);
        };
        let has_moved = old.crc == content.crc && old.masks.and(content.masks) == content.masks;
        match sources
            .flash
            .read_slot(&SlotRef {
                slot,
                opened: 0,
                content: old,
            })
            .await
        {
            SlotRead::Good(_) if has_moved => Some(Change::Narrow {
                slot,
                masks: content.masks,
            }),
            SlotRead::Good(_) if has_not_landed => None,
            _ => Some(*change),
        }
    }
}
