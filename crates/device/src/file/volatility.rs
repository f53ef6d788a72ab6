//! Whether a file or block device loses its contents with the power, whatever was flushed.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{StatFs, fstatfs, statfs};

use super::filesystem::{self, BTRFS, OVERLAY, RAMFS, TMPFS};
use super::mounts::{Mounts, path_of};
use super::sysfs::{Backing, BlockDevice, MAX_LAYERS};

const IN_TMPFS: &str = "it is kept in memory, on tmpfs";
const IN_RAMFS: &str = "it is kept in memory, on ramfs";

/// By the kernel's name for the disk.
const RAM_DISKS: [(&str, &str); 3] = [
    ("ram", "it is kept in memory, on a RAM disk"),
    ("zram", "it is kept in memory, on zram"),
    ("nullb", "it is kept in memory or not at all, on null_blk"),
];

type Reason = Option<&'static str>;

pub(super) fn of_file(file: &File) -> Reason {
    under_file(file, MAX_LAYERS)
}

pub(super) fn of_block_device(device: &BlockDevice) -> Reason {
    under_device(device, MAX_LAYERS)
}

fn under_path(path: &Path, layers: u32) -> Reason {
    match Backing::at(path)? {
        Backing::File(file) => under_file(&file, layers),
        Backing::Device(device) => under_device(&device, layers),
    }
}

fn under_file(file: &File, layers: u32) -> Reason {
    let layers = layers.checked_sub(1)?;
    match filesystem::kind_of(file)? {
        TMPFS => Some(IN_TMPFS),
        RAMFS => Some(IN_RAMFS),
        OVERLAY => under_overlay(file, layers),
        // Its files carry no real device's number.
        BTRFS => under_path(&path_of(Mounts::read().holding(file)?.source), layers),
        _ => {
            let device = BlockDevice::with_number(file.metadata().ok()?.dev());
            under_device(&device, layers)
        }
    }
}

fn under_overlay(file: &File, layers: u32) -> Reason {
    let mounts = Mounts::read();
    let options = || Some(mounts.holding(file)?.options.split(','));
    if options()?.any(|option| matches!(option, "volatile" | "fsync=volatile")) {
        return Some("it is on an overlay that is mounted volatile, and so ignores flushes");
    }
    let upper = path_of(options()?.find_map(|option| option.strip_prefix("upperdir="))?);
    // The path is as it was given, and may lead elsewhere from here. But an overlay reports the
    // size of its upper layer, which is enough to recognise that by.
    let size = |system: StatFs| (system.f_bsize, system.f_blocks);
    let overlay = size(fstatfs(file).ok()?);
    let is_upper = |path: &Path| statfs(path).is_ok_and(|system| size(system) == overlay);
    if upper.is_absolute() && is_upper(&upper) {
        return under_path(&upper, layers);
    }
    let in_memory = (mounts.iter()).filter(|mount| matches!(mount.kind, "tmpfs" | "ramfs"));
    let mut places = in_memory.map(|mount| path_of(mount.place));
    under_path(&places.find(|place| is_upper(place))?, layers)
}

fn under_device(device: &BlockDevice, layers: u32) -> Reason {
    let (disk, layers) = (device.whole_disk(), layers.checked_sub(1)?);
    if let Some((_, reason)) = RAM_DISKS.iter().find(|(name, _)| disk.is_named(name)) {
        return Some(reason);
    }
    if let Some((path, _)) = disk.loop_of() {
        let name = path.to_string_lossy();
        return match name.ends_with(" (deleted)") && !path.exists() {
            true if name.starts_with("/memfd:") => Some(IN_TMPFS),
            true => under_path(path.parent()?, layers),
            false => under_path(&path, layers),
        };
    }
    let reasons: Vec<_> = disk.members().map(|m| under_device(&m, layers)).collect();
    let is_mirror = disk.text("md/level").as_deref() == Some("raid1");
    if is_mirror && reasons.contains(&None) {
        return None;
    }
    reasons.into_iter().flatten().next()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_device_is_volatile_if_it_needs_a_member_that_is() {
        let sysfs = tempfile::tempdir().unwrap();
        let is_volatile = |name: &str, level, members: &[&str]| {
            let disk = sysfs.path().join(name);
            fs::create_dir_all(disk.join("md")).unwrap();
            fs::write(disk.join("md/level"), level).unwrap();
            for member in members {
                fs::create_dir_all(disk.join("slaves").join(member)).unwrap();
            }
            of_block_device(&BlockDevice::at(&disk)).is_some()
        };
        assert!(is_volatile("ram0", "", &[]) && is_volatile("zram12", "", &[]));
        assert!(!is_volatile("ramsan0", "", &[]));
        assert!(is_volatile("dm-0", "", &["sda", "ram0"]));
        assert!(!is_volatile("dm-1", "", &["sda", "sdb"]));
        assert!(is_volatile("md0", "raid0", &["sda", "ram0"]));
        assert!(!is_volatile("md1", "raid1", &["sda", "ram0"]));
        assert!(is_volatile("md2", "raid1", &["ram1", "ram0"]));
    }
}
