//! Questions to filesystems and drivers that only an ioctl can put.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::ioctl::{Direction, opcode};

/// `BLKGETSIZE64`. Unlike seeking to the end, it takes no lock that a hanging call may hold.
pub(super) fn block_device_size(device: &File) -> io::Result<u64> {
    let mut size = 0_u64;
    let request = opcode::read::<usize>(0x12, 114);
    // SAFETY: whatever the size in its number says, this request writes one 64-bit number.
    match unsafe { libc::ioctl(device.as_raw_fd(), request as _, &raw mut size) } {
        0 => Ok(size),
        _ => Err(io::Error::last_os_error()),
    }
}

/// `BLKZNAME` of OpenZFS: a zvol's dataset.
pub(super) fn zvol_dataset(zvol: &File) -> Option<String> {
    let answer = ask(zvol, Direction::Read, 0x12, 125, [0; 256])?;
    let name = answer.split(|&byte| byte == 0).next()?;
    (!name.is_empty()).then(|| name.escape_ascii().to_string())
}

/// `FS_IOC_GETFSUUID`, from Linux 6.9 on: a length, and the UUID.
pub(super) fn filesystem_uuid(file: &File) -> Option<u128> {
    let [_, uuid @ ..] = ask(file, Direction::Read, 0x15, 0, [0; 17])?;
    Some(u128::from_be_bytes(uuid))
}

/// `BTRFS_IOC_FS_INFO`: the UUID follows two counters.
pub(super) fn btrfs_uuid(file: &File) -> Option<u128> {
    let answer = ask(file, Direction::Read, 0x94, 31, [0; 1024])?;
    Some(u128::from_be_bytes(*answer[16..].first_chunk()?))
}

/// `BTRFS_IOC_INO_LOOKUP`. Anybody may look up the top directory of tree 0, which means the
/// file's own subvolume, and gets that tree's number back.
pub(super) fn btrfs_subvolume(file: &File) -> Option<u64> {
    const BTRFS_FIRST_FREE_OBJECTID: u64 = 256;
    let mut question = [0; 4096];
    question[8..16].copy_from_slice(&BTRFS_FIRST_FREE_OBJECTID.to_ne_bytes());
    let answer = ask(file, Direction::ReadWrite, 0x94, 18, question)?;
    Some(u64::from_ne_bytes(*answer.first_chunk()?))
}

fn ask<const SIZE: usize>(
    file: &File,
    direction: Direction,
    group: u8,
    number: u8,
    mut argument: [u8; SIZE],
) -> Option<[u8; SIZE]> {
    let request = opcode::from_components(direction, group, number, SIZE);
    // SAFETY: the request's number holds the size of the argument, which is all that the kernel
    // touches, and none of these arguments has a pointer in it.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument.as_mut_ptr()) };
    (result == 0).then_some(argument)
}
