//! A file's filesystem, its inode, and its birth time, which tells a new file from a deleted one.

use std::fs::File;
use std::io;

use rustix::fs::{AtFlags, StatxFlags, fstat, fstatfs, fstatvfs, statx};

use super::claim::{Claim, Worth};
use crate::file::filesystem::{BCACHEFS, BTRFS, CEPH, EXT4, F2FS, NFS, OVERLAY, TMPFS, XFS, ZFS};
use crate::file::ioctl;
use crate::likeness::{FileClaim, PASSING_INODES};

pub(super) fn claim(file: &File) -> io::Result<Claim> {
    let born = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME)
        .ok()
        .filter(|facts| facts.stx_mask & StatxFlags::BTIME.bits() != 0)
        .map(|facts| format!("{}.{:09}", facts.stx_btime.tv_sec, facts.stx_btime.tv_nsec));
    let (kind, fsid) = (fstatfs(file)?.f_type as u32, fstatvfs(file)?.f_fsid);
    let claim = FileClaim {
        filesystem: &filesystem_id(file, kind, fsid),
        inode: fstat(file)?.st_ino,
        born: &born.unwrap_or_default(),
    };
    let former = FileClaim {
        filesystem: &format!(
            "{:x}",
            if matches!(kind, EXT4 | BTRFS) {
                fsid
            } else {
                0
            }
        ),
        ..claim
    };
    Ok(Claim {
        text: claim.to_string(),
        former: Some(former.to_string()),
        worth: match claim.is_proof() {
            true => Worth::Proof,
            false => Worth::Nothing,
        },
    })
}

/// Most filesystems make `fsid` from a device number, which may change at boot.
fn filesystem_id(file: &File, kind: u32, fsid: u64) -> String {
    match kind {
        EXT4 => format!("{fsid:x}"),
        ZFS => format!("zfs.{fsid:x}"),
        BTRFS => match ioctl::btrfs_uuid(file).zip(ioctl::btrfs_subvolume(file)) {
            Some((uuid, subvolume)) => format!("btrfs.{uuid:x}.{subvolume}"),
            None => format!("btrfs.{fsid:x}"),
        },
        XFS | F2FS | BCACHEFS => match ioctl::filesystem_uuid(file) {
            Some(uuid) => format!("uuid.{uuid:x}"),
            None => "0".into(),
        },
        TMPFS | OVERLAY | NFS | CEPH => "0".into(),
        _ => PASSING_INODES.into(),
    }
}
