//! Giving a running cache a new flash, where it has none or the last one has failed.

use std::sync::Arc;

use hotplate_device::Device;

use super::format::{check_block_size, check_writable};
use crate::flash::catalog;
use crate::flash::chunks::Chunks;
use crate::flash::slots::SlotTable;
use crate::mirror::Candidate;
use crate::state::State;
use crate::state::log::Log;
use crate::state::volume::FlashUse;
use crate::units::VolumeId;
use crate::{Cache, Error, Mark, Volume};
use hotplate_export::IoError;

impl Cache {
    /// The device must have been formatted, and never used since.
    ///
    /// If the mirror leads, the device is filled from it in the background, and then takes the
    /// lead. Otherwise it becomes a new cache, with a mark above `floor`, and absent volumes stay
    /// with the old one.
    pub async fn attach_flash(&self, flash: Arc<dyn Device>, floor: Mark) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        check_writable(&flash)?;
        let (name, found) = (flash.info().name, Candidate::read(flash).await?);
        let fresh = found
            .formatted
            .as_ref()
            .map(|found| found.superblock.clone());
        let Some(mut superblock) = fresh.filter(|fresh| fresh.generation == 0) else {
            return Err(Error::refused(
                format!("flash {name} is not freshly formatted"),
                format!("run `hotplate format --flash {name}`"),
            ));
        };
        if engine.with(|state| state.mirror_leads()) {
            return self.refill(found).await;
        }
        check_block_size(&name, &superblock.geometry, engine.block_size)?;
        superblock.generation = 1;
        let log = Log::new(found.into_media(superblock.geometry), &superblock);

        let (volumes, mut healing_stopped) = (self.volumes(), Vec::new());
        for volume in &volumes {
            healing_stopped.push(volume.served.recording.lock().await);
        }
        let mut own = engine.superblocks.lock().await;
        engine.with(|state| state.replace_flash(log))?;
        *own = Some(superblock);
        drop(own);
        let ids: Vec<VolumeId> = volumes.iter().map(Volume::id).collect();
        if let Err(error) = engine.claim(&ids, floor).await {
            let cause = std::io::Error::other(error.to_string());
            engine.with(|state| {
                state.fail_flash(IoError::Device(hotplate_device::DeviceError::new(
                    "attaching",
                    &name,
                    cause,
                )))
            });
            return Err(error);
        }
        drop(healing_stopped);
        for volume in &volumes {
            volume.renew_deciders(&volume.settings()).await;
        }
        engine.with(|state| state.start_caching(&ids))
    }

    async fn refill(&self, found: Candidate) -> Result<(), Error> {
        let has_follower = || self.engine.with(|state| state.media()?.mirror()).is_some();
        if has_follower() {
            let problem = "a flash is being filled from the mirror already";
            return Err(Error::refused(problem, "wait for that to finish"));
        }
        self.engine.begin_resync(found).await?;
        let problem = "the copies are changing";
        (has_follower().then_some(())).ok_or_else(|| Error::refused(problem, "try again"))
    }
}

impl State {
    pub fn is_rescuing(&self) -> bool {
        let mut volumes = self.volumes.iter();
        volumes.any(|(_, volume)| volume.served.is_some() && volume.flash_use.is_failing())
    }

    fn replace_flash(&mut self, log: Log) -> Result<(), Error> {
        if self.stopping {
            return Err(IoError::Closed.into());
        }
        if self.working_log().is_some() {
            return Err(Error::refused(
                "the cache already has a working flash",
                "to replace it, stop the server and drain it first",
            ));
        }
        if self.is_rescuing() || self.running.uses_flash() {
            return Err(Error::refused(
                "dirty data is still being rescued from the failed flash",
                "try again later",
            ));
        }
        let mut entries = self.catalog();
        entries.retain(|entry| self.volumes[VolumeId(entry.number)].served.is_some());
        catalog::check_fit(&log.media.geometry, entries)?;
        // Carried over, so that a read from the old flash cannot pass for one from the new.
        let next_opened = self.chunks.next_opened;
        self.chunks = Chunks::new(log.media.geometry, 0);
        self.chunks.next_opened = next_opened;
        self.slots = SlotTable::new(&log.media.geometry);
        self.log = Some(log);
        for id in self.volumes.ids() {
            if self.volumes[id].served.is_some() {
                let entry = &mut self.volumes[id].entry;
                (entry.mark, entry.first_page) = (None, 0);
                self.put_losses_in_catalog(id);
            } else {
                self.dirty_blocks -= self.volumes[id].dirty_blocks();
                self.volumes.remove(id);
            }
        }
        Ok(())
    }

    fn start_caching(&mut self, ids: &[VolumeId]) -> Result<(), Error> {
        for &id in ids {
            self.volumes[id].set_flash_use(FlashUse::Active);
            self.start_saving(id);
        }
        if self.working_log().is_some() {
            return Ok(());
        }
        // The ledger may have given the volumes to this flash, and must hear that it failed.
        self.begin_rescue();
        Err(self.flash_failure().into())
    }
}
