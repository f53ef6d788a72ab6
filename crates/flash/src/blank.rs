//! Formatting a device, and whether one will do.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::format::geometry::Geometry;
use crate::format::superblock::Superblock;
use crate::media::Media;
use crate::units::BlockSize;
use crate::{Error, Unfit};

/// What a new cache is laid out by.
#[derive(Clone, Copy)]
pub struct Layout {
    pub block_size: BlockSize,
    pub chunk_size: u32,
}

/// Makes `flash` an empty cache, whatever it holds.
pub async fn format(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    layout: Layout,
) -> Result<(), Error> {
    check_writable(flash)?;
    let mut superblock = blank_superblock(runtime, flash, layout)?;
    if let Ok(Some(old)) = Superblock::find(flash).await {
        // It then outranks the old one even if only its first copy gets written.
        superblock.turns = old.superblock.turns;
    }
    // Records and checkpoints of the old cache stay on the device, but none has the new id.
    let media = Media::new(flash.clone(), superblock.geometry).with_turns(superblock.turns);
    Ok(superblock.write(&media, &[]).await?)
}

pub(crate) fn blank_superblock(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    layout: Layout,
) -> Result<Superblock, Error> {
    let info = flash.info();
    let geometry = Geometry::plan(info.size, layout.block_size, layout.chunk_size)
        .map_err(|reason| reason.of(&info.name))?;
    Ok(Superblock::new(runtime.random_id(), geometry))
}

pub(crate) fn check_block_size(
    name: &str,
    geometry: &Geometry,
    wanted: BlockSize,
) -> Result<(), Error> {
    let (has, wanted) = (geometry.block_size.bytes(), wanted.bytes());
    (has == wanted)
        .then_some(())
        .ok_or_else(|| Unfit::BlockSize { has, wanted }.of(name))
}

pub fn check_writable(flash: &Arc<dyn Device>) -> Result<(), Error> {
    let info = flash.info();
    (!info.read_only)
        .then_some(())
        .ok_or_else(|| Unfit::ReadOnly.of(&info.name))
}
