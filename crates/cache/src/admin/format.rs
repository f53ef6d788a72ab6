//! Formatting a flash device, and giving a running cache a new one.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::flash::chunks::Chunks;
use crate::flash::geometry::Geometry;
use crate::flash::media::Media;
use crate::flash::slots::SlotTable;
use crate::flash::superblock::{Formatted, Superblock};
use crate::state::State;
use crate::state::log::Log;
use crate::state::volume::FlashUse;
use crate::units::{BlockSize, VolumeId};
use crate::{Cache, CacheOptions, Error};

impl Cache {
    /// Makes `options.flash` an empty cache, whatever it holds.
    pub async fn format(runtime: Arc<dyn Runtime>, options: &CacheOptions) -> Result<(), Error> {
        let flash = options
            .flash
            .as_ref()
            .ok_or_else(|| Error::refused("there is no flash to format", "give --flash"))?;
        check_writable(flash)?;
        let mut superblock = blank_superblock(runtime.as_ref(), flash, options)?;
        if let Ok(Some(old)) = Superblock::find(flash).await {
            // It then outranks the old one even if only its first copy gets written.
            superblock.turns = old.superblock.turns;
        }
        // Records and checkpoints of the old cache stay on the device, but none has the new id.
        let media = Media::new(flash.clone(), superblock.geometry);
        Ok(superblock.write(&media, &[]).await?)
    }

    /// Starts to use a flash device where there is none, or the last one has failed.
    /// It must have been formatted, and never used since. Absent volumes stay with the old flash.
    pub async fn attach_flash(&self, flash: Arc<dyn Device>) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        check_writable(&flash)?;
        let name = flash.info().name;
        let mut superblock = match Superblock::find(&flash).await? {
            Some(Formatted { superblock, .. }) if superblock.generation == 0 => superblock,
            _ => {
                return Err(Error::refused(
                    format!("flash {name} is not freshly formatted"),
                    format!("run `hotplate format --flash {name}`"),
                ));
            }
        };
        let geometry = superblock.geometry;
        check_block_size(&name, &geometry, engine.block_size)?;
        superblock.generation = 1;
        let log = Log::new(Arc::new(Media::new(flash, geometry)), &superblock);
        let mut current = engine.superblocks.lock().await;
        engine.with(|state| state.replace_flash(log))?;
        current.own = Some(superblock);
        if engine.has_mirror {
            current.mirror_is_current = None;
        }
        drop(current);
        engine.save_superblock(|_| {}).await?;
        for volume in self.volumes() {
            volume.renew_deciders(&volume.settings()).await;
        }
        engine.with(|state| {
            let working = state.working_log().is_some();
            for id in state.volumes.ids().into_iter().filter(|_| working) {
                state.volumes[id].set_flash_use(FlashUse::Active);

                state.start_saving(id);
            }
        });
        Ok(())
    }
}

impl State {
    fn replace_flash(&mut self, log: Log) -> Result<(), Error> {
        if self.working_log().is_some() {
            return Err(Error::refused(
                "the cache already has a working flash",
                "to replace it, stop the server and drain it first",
            ));
        }
        let rescuing = self
            .volumes
            .iter()
            .find(|(_, volume)| volume.served.is_some() && volume.flash_use.is_failing());
        if rescuing.is_some() || self.running.uses_flash() {
            return Err(Error::refused(
                "dirty data is still being rescued from the failed flash",
                "try again later",
            ));
        }
        let mut catalog = self.catalog();
        catalog.retain(|entry| self.volumes[VolumeId(entry.number)].served.is_some());
        Superblock::check_catalog(&log.media.geometry, catalog)?;
        self.mirror_failed(&Error::refused(
            "it belongs to the flash that failed",
            "save what is of use on it, then format it",
        ));
        for id in self.volumes.ids() {
            self.volumes[id].entry.outdated = false;
            if self.volumes[id].served.is_none() {
                self.dirty_blocks -= self.volumes[id].dirty_blocks();
                self.volumes.remove(id);
            }
        }
        // Carried over, so that a read from the old flash cannot pass for one from the new.
        let next_opened = self.chunks.next_opened;
        self.chunks = Chunks::new(log.media.geometry, 0);
        self.chunks.next_opened = next_opened;
        self.slots = SlotTable::new(&log.media.geometry);
        self.log = Some(log);
        Ok(())
    }
}

pub(super) fn blank_superblock(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    options: &CacheOptions,
) -> Result<Superblock, Error> {
    let info = flash.info();
    let geometry = Geometry::plan(info.size, block_size(options)?, options.chunk_size)
        .map_err(|(why, remedy)| Error::refused(format!("flash {} {why}", info.name), remedy))?;
    Ok(Superblock::new(runtime.random_id(), geometry))
}

pub(super) fn block_size(options: &CacheOptions) -> Result<BlockSize, Error> {
    options.block_size.map_or(Ok(BlockSize::DEFAULT), |bytes| {
        BlockSize::new(bytes).ok_or_else(|| {
            Error::refused(
                format!("a block size of {bytes} bytes is impossible"),
                "use 4K, 8K, 16K, 32K or 64K",
            )
        })
    })
}

pub(super) fn check_block_size(
    name: &str,
    geometry: &Geometry,
    wanted: BlockSize,
) -> Result<(), Error> {
    if geometry.block_size == wanted {
        return Ok(());
    }
    let (has, wanted) = (geometry.block_size.bytes() / 1024, wanted.bytes() / 1024);
    Err(Error::refused(
        format!("flash {name} was formatted with {has}K blocks, not {wanted}K"),
        "use that size, or drain it and format it again",
    ))
}

pub(super) fn check_writable(flash: &Arc<dyn Device>) -> Result<(), Error> {
    let info = flash.info();
    if info.read_only {
        Err(Error::refused(
            format!("flash {} is read-only", info.name),
            "make it writable, or save its dirty data with `hotplate drain`",
        ))
    } else {
        Ok(())
    }
}
