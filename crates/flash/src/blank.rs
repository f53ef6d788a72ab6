//! Formatting a device, and whether one will do.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::drives::Drives;
use crate::error::{Error, Unfit};
use crate::format::geometry::Geometry;
use crate::format::planning::Plan;
use crate::format::superblock::{Superblock, Updates};
use crate::look::look_at;
use crate::survey::{Formatted, Given};
use crate::units::BlockSize;

/// What a new cache is laid out by.
#[derive(Clone, Copy)]
pub struct Layout {
    pub block_size: BlockSize,
    pub chunk_size: u32,
}

impl Layout {
    pub(crate) fn of(geometry: &Geometry) -> Self {
        Self {
            block_size: geometry.block_size,
            chunk_size: geometry.chunk_size,
        }
    }
}

/// Makes `flash` an empty cache, whatever it holds.
pub async fn format(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    layout: Layout,
) -> Result<(), Error> {
    erase(runtime, flash, layout, false).await
}

pub(crate) async fn erase(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    layout: Layout,
    was_removed: bool,
) -> Result<(), Error> {
    check_writable(flash)?;
    // It then outranks the old superblock even if only its first copy gets written.
    let given = Given::new(flash, look_at(flash).await.ok().flatten().as_ref());
    let new = new_cache(runtime, &given, layout, u64::MAX)?;
    // Records and checkpoints of the old cache stay on the device, but none has the new id.
    let superblock = Superblock {
        was_removed,
        ..new.superblock.clone()
    };
    Ok(new.media().write_superblocks(&superblock, &[]).await?)
}

/// Gives a blank device the superblocks of an empty cache. A longer one, if it were its first and
/// were torn, would leave it neither blank nor readable.
pub(crate) async fn prime(
    runtime: &dyn Runtime,
    given: &mut Given,
    geometry: &Geometry,
) -> Result<(), Error> {
    if given.update == 0 {
        format(runtime, &given.device, Layout::of(geometry)).await?;
        *given = Given::new(&given.device, look_at(&given.device).await?.as_ref());
    }
    Ok(())
}

/// An empty cache on at most `most_bytes` of the device. Nothing is written.
pub(crate) fn new_cache(
    runtime: &dyn Runtime,
    given: &Given,
    layout: Layout,
    most_bytes: u64,
) -> Result<Formatted, Error> {
    let mut blank = given.as_blank(runtime);
    blank.size = blank.size.min(most_bytes);
    let geometry = Geometry::plan(blank.size, layout.block_size, layout.chunk_size);
    let plan = geometry.and_then(|geometry| Ok((geometry, Plan::first(geometry, &blank)?)));
    let (geometry, plan) = plan.map_err(|reason| reason.of(&blank.name))?;
    Ok(Formatted {
        superblock: Superblock::new(runtime.random_id(), geometry),
        catalog: Vec::new(),
        one_copy_bad: false,
        drives: Drives::new(geometry, plan.placement, &[given.drive(blank.id)]),
        updates: Updates {
            last: given.update,
            settled: 0,
        },
        missing: Vec::new(),
    })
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
