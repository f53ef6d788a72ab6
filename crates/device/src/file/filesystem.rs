//! What can be relied on in the file system that a file lies in.

use std::fs::File;

use rustix::fs::fstatfs;

// The magic numbers of statfs(2).
pub(super) const BCACHEFS: u32 = 0xca45_1a4e;
pub(super) const BTRFS: u32 = 0x9123_683e;
pub(super) const CEPH: u32 = 0x00c3_6400;
pub(super) const EXT4: u32 = 0xef53;
pub(super) const F2FS: u32 = 0xf2f5_2010;
pub(super) const NFS: u32 = 0x6969;
pub(super) const OVERLAY: u32 = 0x794c_7630;
pub(super) const RAMFS: u32 = 0x8584_58f6;
pub(super) const TMPFS: u32 = 0x0102_1994;
pub(super) const XFS: u32 = 0x5846_5342;
pub(super) const ZFS: u32 = 0x2fc1_2fc1;

const LOCAL: [u32; 8] = [EXT4, XFS, BTRFS, ZFS, F2FS, BCACHEFS, TMPFS, OVERLAY];

pub(super) fn kind_of(file: &File) -> Option<u32> {
    fstatfs(file).ok().map(|system| system.f_type as u32)
}

/// Whether it is of a kind that one machine mounts at a time, so that a lock binds everyone, and
/// that punches holes. Trying that out would change the file's stamp.
pub fn is_on_local_filesystem(file: &File) -> bool {
    kind_of(file).is_some_and(|kind| LOCAL.contains(&kind))
}
