//! What the kernel says of a block device. Without sysfs, as in some containers, it says nothing.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, major, minor};
use rustix::io::Errno;

use super::bystanders;
use super::mounts::Mounts;

/// How far devices are followed down. The path of a loop device's file can lead in a circle.
pub(super) const MAX_LAYERS: u32 = 16;

/// sysfs counts in these, whatever the device's own sectors are.
const SECTOR: u64 = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct BlockDevice(PathBuf);

/// What a loop device or a filesystem lies on.
pub(super) enum Backing {
    File(File),
    Device(BlockDevice),
}

impl Backing {
    pub fn at(path: &Path) -> Option<Self> {
        let open = |flags| rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty());
        // This needs no permission, but takes no ioctl.
        let handle = File::from(open(OFlags::PATH).ok()?);
        let metadata = handle.metadata().ok()?;
        if metadata.file_type().is_block_device() {
            return Some(Self::Device(BlockDevice::with_number(metadata.rdev())));
        }
        let readable = metadata.is_file().then(|| open(OFlags::RDONLY).ok());
        Some(Self::File(readable.flatten().map_or(handle, File::from)))
    }
}

impl BlockDevice {
    /// Disks and partitions.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::listed_in(Path::new("/sys/dev/block"))
    }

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

    /// Whether its name is `driver` and a number.
    pub fn is_named(&self, driver: &str) -> bool {
        (self.name().strip_prefix(driver)).is_some_and(|number| number.parse::<u32>().is_ok())
    }

    /// Whether a bus or port on the way to it has a name that starts so, such as `usb`.
    pub fn is_reached_through(&self, port: &str) -> bool {
        self.0.iter().any(|part| {
            let number = part.to_str().and_then(|part| part.strip_prefix(port));
            number.is_some_and(|number| !number.starts_with(|c: char| !c.is_ascii_digit()))
        })
    }

    pub fn has(&self, attribute: &str) -> bool {
        self.0.join(attribute).exists()
    }

    pub fn text(&self, attribute: &str) -> Option<String> {
        let bytes = fs::read(self.0.join(attribute)).ok()?;
        let text = String::from_utf8_lossy(&bytes).trim().to_owned();
        (!text.is_empty()).then_some(text)
    }

    pub fn scsi_serial(&self) -> Option<String> {
        let serial = unit_serial_in(&self.0)?.replace('\0', "");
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
        let loops = Self::listed_in(Path::new("/sys/block")).filter(|device| device.has("loop"));
        let wanted = (file.dev(), file.ino());
        let is_over_it = move |device: &Self| {
            let backing = device.loop_of().and_then(|(path, _)| path.metadata().ok());
            backing.is_some_and(|other| (other.dev(), other.ino()) == wanted)
        };
        bystanders::those_that(loops, is_over_it).into_iter()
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
        let mounts = Mounts::read();
        let partitions = Self::listed_in(&self.0).filter(|child| {
            let disk = child.partition_of().map(|(disk, _)| disk);
            disk.as_ref() == Some(self)
        });
        partitions.chain([self.clone()]).find_map(|device| {
            let (name, number) = (device.name(), device.text("dev")?);
            if let Some(place) = mounts.of_device(&name, &number).map(|mount| mount.place) {
                return Some(format!("{name} is mounted on {place}; unmount it first"));
            }
            let holder = Self::listed_in(&device.0.join("holders")).next()?.name();
            Some(format!("{name} is part of {holder}; use that, or stop it"))
        })
    }
}

/// What the Unit Serial Number page of the disk with this sysfs folder says, padding included.
pub fn unit_serial_in(disk: &Path) -> Option<String> {
    const HEADER_BYTES: usize = 4;
    let page = fs::read(disk.join("device/vpd_pg80")).ok()?;
    Some(String::from_utf8_lossy(page.get(HEADER_BYTES..)?).into_owned())
}
