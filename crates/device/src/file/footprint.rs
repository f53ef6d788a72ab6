//! Whether two paths lead to the same bytes.

use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::sysfs::BlockDevice;
use crate::ranges::overlap;

/// Where a file or block device keeps its bytes, seen through links, partitions and loop devices.
#[derive(Clone, Debug)]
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
        let metadata = path.as_ref().metadata()?;
        if metadata.file_type().is_block_device() {
            return Ok(Self::of_block(BlockDevice::with_number(metadata.rdev())));
        }
        let (device, inode) = (metadata.dev(), metadata.ino());
        Ok(Self {
            base: Base::File { device, inode },
            range: 0..u64::MAX,
            containers: vec![Self::of_block(BlockDevice::with_number(device))],
        })
    }

    /// Whether writing to one can change the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.rests_on(other) || other.rests_on(self)
    }

    fn of_block(device: BlockDevice) -> Self {
        let beneath = match (device.partition_of(), device.loop_of()) {
            (Some((disk, start)), _) => Some((Self::of_block(disk), start)),
            (_, Some((file, start))) => Self::of(file).ok().map(|file| (file, start)),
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
                containers: device.members().map(Self::of_block).collect(),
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
