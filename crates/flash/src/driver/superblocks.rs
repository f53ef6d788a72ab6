//! Writes the superblocks of the flash and its mirror, with the catalog as it stands in memory.
//!
//! A new mark goes first to the copy that leads, then to the mirror, and last to the ledger. So no
//! record outside the copies ever has a higher mark than a copy that is current.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::DeviceError;

use super::Driver;
use crate::drive::Drive;
use crate::error::Error;
use crate::format::catalog::{self, CatalogEntry};
use crate::format::header::Role;
use crate::format::superblock::Superblock;
use crate::ledger::Pairing;
use crate::mark::Mark;
use crate::store::Store;
use crate::store::copies::Standing;
use crate::units::VolumeId;

const LEDGER_RETRY: Duration = Duration::from_secs(1);

impl Driver {
    /// Makes the catalog durable. Like the following, it does nothing without a working flash.
    pub async fn write_superblocks(&self) -> Result<(), Error> {
        self.update_superblocks(|_| {}).await
    }

    /// Gives the copies a new mark, which is also above `floor`.
    pub async fn raise_mark(&self, floor: Mark) -> Result<(), Error> {
        self.update_superblocks(|own| own.mark = own.mark.above(floor))
            .await
    }

    pub(super) async fn record_changed_copies(&self) -> Result<(), Error> {
        if self.with(|store| store.copies().wants_recording()) {
            self.write_superblocks().await?;
        }
        Ok(())
    }

    pub(super) async fn update_superblocks(
        &self,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        self.write_changed(&mut *self.superblock.lock().await, change)
            .await
    }

    /// For a caller that holds the superblock.
    pub(super) async fn write_changed(
        &self,
        own: &mut Option<Superblock>,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        let current = self.with(|store| {
            store
                .is_working()
                .then(|| (store.table().geometry(), store.catalog()))
        });
        let (Some(own), Some((geometry, entries))) = (own, current) else {
            return Ok(());
        };
        let catalog = catalog::encode(&geometry, &entries)?;
        own.has_lost_ranges |= entries.iter().any(|entry| !entry.lost.is_empty());
        change(own);
        while !self.try_to_write(own, &catalog).await? {}
        Ok(())
    }

    /// False if the copies changed meanwhile.
    async fn try_to_write(&self, own: &mut Superblock, catalog: &[u8]) -> Result<bool, Error> {
        let copies = self.with(|store| store.copies().standing())?;
        let is_current = copies.mirror_is_current;
        own.role = if is_current {
            Role::Primary
        } else {
            Role::Alone
        };
        (own.lacks_clean, own.is_stand_in) = (copies.lacks_clean, copies.mirror_leads);
        if copies.is_take_over {
            own.mark = own.mark.next_epoch(self.runtime.random());
        } else if copies.change.is_some() {
            own.mark = own.mark.next(own.mark.cache);
        }
        if let Some(ledger) = &self.ledger
            && own.mark.epoch > copies.recorded.0.epoch
        {
            self.until_recorded(|| ledger.reserve(own.mark)).await?;
        }
        for _ in 0..2 {
            let drives = copies.lead.drives();
            let stored = &copies.lead.next_superblock(own, &drives.placement);
            let members = Vec::from_iter(drives.written().map(|(_, drive)| (drive.clone(), ())));
            let write = |drive: Arc<Drive>, _: &()| async move {
                drive.write_superblock(stored, catalog).await
            };
            if let Err(error) = self
                .patiently(&copies.lead, self.on_members(&copies.lead, &members, write))
                .await
            {
                self.replace_lead(&copies.lead, error).await?;
                return Ok(false);
            }
        }
        if self.with(|store| store.copies().unrecorded_change()) == copies.change {
            copies.lead.settle();
        }
        if let Some(mirror) = copies.lead.mirror() {
            let role = if is_current {
                Role::Mirror
            } else {
                Role::Incomplete
            };
            let superblock = Superblock {
                role,
                ..own.clone()
            };
            self.on_mirror(&mirror, mirror.write_superblocks(&superblock, catalog))
                .await;
        }
        if self.with(|store| store.copies().unrecorded_change()) != copies.change {
            return Ok(false);
        }
        self.record_pairing(own.mark, &copies).await
    }

    async fn record_pairing(&self, mark: Mark, copies: &Standing) -> Result<bool, Error> {
        let mut recorded = (mark, copies.mirror_is_current);
        if let Some(ledger) = self.ledger.as_ref().filter(|_| recorded != copies.recorded) {
            let pairing = Pairing {
                mark,
                mirror_is_current: copies.mirror_is_current,
                mirror_leads: copies.mirror_leads,
                leaves_a_copy: copies.change.is_some(),
                leaves_a_member: copies.change.is_some()
                    && copies
                        .lead
                        .drives()
                        .iter()
                        .any(|(member, _)| !member.is_written()),
                is_take_over: copies.is_take_over,
            };
            match self.until_recorded(|| ledger.record_pairing(pairing)).await {
                // With no copy left behind, nothing depends on it. The next write tries again.
                Err(error) if copies.change.is_none() => {
                    tracing::warn!("{error}");
                    recorded = copies.recorded;
                }
                result => result?,
            }
        }
        Ok(self.with(|store| {
            store
                .copies_mut()
                .note_recorded(mark, recorded, copies.change)
        }))
    }

    /// While clients are served, nothing more can be promised without the record, so this waits.
    async fn until_recorded<F>(&self, record: impl Fn() -> F) -> Result<(), Error>
    where
        F: Future<Output = io::Result<()>>,
    {
        loop {
            let Err(cause) = record().await else {
                return Ok(());
            };
            let action = "recording which copy is current for";
            let error = Error::Unrecorded(DeviceError::new(action, "the cache", cause));
            let must_wait = |store: &mut Store| {
                store.has_clients() && store.copies().has_unrecorded_change() && store.is_working()
            };
            if !self.with(must_wait) {
                return Err(error);
            }
            tracing::error!("{error}; durable writes wait until that is mended");
            self.runtime.sleep(LEDGER_RETRY).await;
        }
    }

    /// Changes a volume's catalog entry durably, or not at all. No other may change it meanwhile.
    pub async fn change_entry(
        &self,
        id: VolumeId,
        change: impl FnOnce(&mut CatalogEntry),
    ) -> Result<(), Error> {
        let before = self.with(|store| store.change_entry(id, change))?;
        self.write_superblocks().await.inspect_err(|_| {
            self.with(|store| {
                let entry = store.entry_mut(id);
                // These have gone on changing meanwhile.
                let CatalogEntry {
                    lost, attributes, ..
                } = std::mem::take(entry);
                *entry = CatalogEntry {
                    lost,
                    attributes,
                    ..before
                };
            })
        })
    }
}
