//! Whether two paths lead to the same bytes.

use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::sysfs::{BlockDevice, MAX_LAYERS};
use crate::ranges::overlap;

/// Where a file or block device keeps its bytes, seen through links, partitions and loop devices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Footprint {
    base: Base,
    range: Range<u64>,
    /// What the base lies somewhere inside of: a filesystem's device, or a volume's members.
    containers: Vec<Footprint>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Base {
    File { device: u64, inode: u64 },
    Disk(BlockDevice),
}

impl Footprint {
    /// Opens nothing, so it can be asked before the devices are claimed.
    pub fn of(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::of_path(path.as_ref(), MAX_LAYERS)
    }

    fn of_path(path: &Path, layers: u32) -> io::Result<Self> {
        let metadata = path.metadata()?;
        if metadata.file_type().is_block_device() {
            return Ok(Self::of_block(
                BlockDevice::with_number(metadata.rdev()),
                layers,
            ));
        }
        let (device, inode) = (metadata.dev(), metadata.ino());
        Ok(Self {
            base: Base::File { device, inode },
            range: 0..u64::MAX,
            containers: vec![Self::of_block(BlockDevice::with_number(device), layers)],
        })
    }

    /// Whether writing to one can change the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.rests_on(other) || other.rests_on(self)
    }

    fn of_block(device: BlockDevice, layers: u32) -> Self {
        let below = |device| Self::of_block(device, layers.saturating_sub(1));
        let beneath = match (device.partition_of(), device.loop_of()) {
            _ if layers == 0 => None,
            (Some((disk, start)), _) => Some((below(disk), start)),
            (_, Some((file, start))) => Self::of_path(&file, layers - 1)
                .ok()
                .map(|file| (file, start)),
            _ => None,
        };
        match beneath {
            Some((whole, start)) => {
                let start = whole.range.start.saturating_add(start);
                let end = start.saturating_add(device.size().unwrap_or(u64::MAX));
                let range = start..end;
                Self { range, ..whole }
            }
            None => Self {
                containers: device.members().map(below).collect(),
                base: Base::Disk(device),
                range: 0..u64::MAX,
            },
        }
    }

    fn rests_on(&self, other: &Self) -> bool {
        let meet = overlap(&self.range, &other.range);
        (self.base == other.base && meet) || self.containers.iter().any(|c| c.rests_on(other))
    }
}
