//! Formatting a flash device.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::flash::geometry::Geometry;
use crate::flash::media::Media;
use crate::flash::superblock::Superblock;
use crate::units::BlockSize;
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
        let media = Media::new(flash.clone(), superblock.geometry).with_turns(superblock.turns);
        Ok(superblock.write(&media, &[]).await?)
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
