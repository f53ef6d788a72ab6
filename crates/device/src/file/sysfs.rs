//! What the kernel says of a block device. Without sysfs, as in some containers, it says nothing.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, major, minor};
use rustix::io::Errno;

/// sysfs counts in these, whatever the device's own sectors are.
const SECTOR: u64 = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct BlockDevice(PathBuf);

impl BlockDevice {
    pub fn with_number(number: u64) -> Self {
        let (major, minor) = (major(number), minor(number));
        Self::at(Path::new(&format!("/sys/dev/block/{major}:{minor}")))
    }

    pub fn at(directory: &Path) -> Self {
        Self(fs::canonicalize(directory).unwrap_or_else(|_| directory.to_owned()))
    }

    fn listed_in(directory: &Path) -> impl Iterator<Item = Self> + use<> {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        entries.map(|entry| Self::at(&entry.path()))
    }

    /// Such as `sda1`.
    pub fn name(&self) -> String {
        let name = self.0.file_name().unwrap_or_default();
        name.to_string_lossy().into_owned()
    }

    pub fn text(&self, attribute: &str) -> Option<String> {
        let bytes = fs::read(self.0.join(attribute)).ok()?;
        let text = String::from_utf8_lossy(&bytes).trim().to_owned();
        (!text.is_empty()).then_some(text)
    }

    /// From the Unit Serial Number page, which has a header of four bytes.
    pub fn scsi_serial(&self) -> Option<String> {
        let page = fs::read(self.0.join("device/vpd_pg80")).ok()?;
        let serial = String::from_utf8_lossy(page.get(4..)?).replace('\0', "");
        Some(serial.trim().to_owned()).filter(|serial| !serial.is_empty())
    }

    pub fn number(&self, attribute: &str) -> Option<u64> {
        self.text(attribute)?.parse().ok()
    }

    pub fn size(&self) -> Option<u64> {
        self.number("size")?.checked_mul(SECTOR)
    }

    /// For a partition: its disk, and the byte at which it starts.
    pub fn partition_of(&self) -> Option<(Self, u64)> {
        self.number("partition")?;
        let start = self.number("start")?.checked_mul(SECTOR)?;
        Some((Self(self.0.parent()?.to_owned()), start))
    }

    pub fn whole_disk(&self) -> Self {
        self.partition_of().map_or(self.clone(), |(disk, _)| disk)
    }

    /// For a loop device: its file, and the byte at which it starts.
    pub fn loop_of(&self) -> Option<(PathBuf, u64)> {
        let file = self.text("loop/backing_file")?;
        Some((file.into(), self.number("loop/offset")?))
    }

    pub fn loops_over(file: &Metadata) -> impl Iterator<Item = Self> {
        Self::listed_in(Path::new("/sys/block")).filter(|device| {
            let backing = device.loop_of().and_then(|(path, _)| path.metadata().ok());
            backing.is_some_and(|other| (other.dev(), other.ino()) == (file.dev(), file.ino()))
        })
    }

    /// The devices that a device-mapper or RAID device is made of.
    pub fn members(&self) -> impl Iterator<Item = Self> {
        Self::listed_in(&self.0.join("slaves"))
    }

    /// Finds what `kernel_use` cannot see, such as a mount in another namespace.
    pub fn exclusive_use(&self) -> Option<String> {
        let (name, flags) = (self.name(), OFlags::EXCL | OFlags::CLOEXEC);
        let opened = rustix::fs::open(format!("/dev/{name}"), flags, Mode::empty());
        matches!(opened, Err(Errno::BUSY)).then(|| {
            format!("{name} is held by another hotplate, a mount or some program; stop that first")
        })
    }

    /// What the kernel uses it, or one of its partitions, for. As a phrase.
    pub fn kernel_use(&self) -> Option<String> {
        let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
        let partitions = Self::listed_in(&self.0).filter(|child| {
            let disk = child.partition_of().map(|(disk, _)| disk);
            disk.as_ref() == Some(self)
        });
        partitions.chain([self.clone()]).find_map(|device| {
            let (name, number) = (device.name(), device.text("dev")?);
            if let Some(place) = mount_point(&mounts, &name, &number) {
                return Some(format!("{name} is mounted on {place}; unmount it first"));
            }
            let holder = Self::listed_in(&device.0.join("holders")).next()?.name();
            Some(format!("{name} is part of {holder}; use that, or stop it"))
        })
    }
}

/// From proc_pid_mountinfo(5). Btrfs gives a number of its own there, so the source counts too.
fn mount_point<'a>(mounts: &'a str, name: &str, number: &str) -> Option<&'a str> {
    mounts.lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (mut fields, source) = (mount.split(' '), filesystem.split(' ').nth(1)?);
        let is_it = fields.nth(2)? == number || source.strip_prefix("/dev/") == Some(name);
        is_it.then(|| fields.nth(1))?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_by_its_number_or_its_source() {
        let mounts = "22 1 8:1 / / rw shared:1 - ext4 /dev/root rw\n\
                      40 22 0:35 / /mnt rw - btrfs /dev/loop1 rw";
        assert_eq!(mount_point(mounts, "sda1", "8:1"), Some("/"));
        assert_eq!(mount_point(mounts, "loop1", "7:1"), Some("/mnt"));
        assert_eq!(mount_point(mounts, "loop10", "7:10"), None);
    }
}
