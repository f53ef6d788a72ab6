//! The mount table, as proc_pid_mountinfo(5) describes it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub(super) struct Mounts(pub String);

/// Its texts are escaped: see [`path_of`].
pub(super) struct Mount<'a> {
    id: &'a str,
    /// The device's, such as `8:1`.
    pub number: &'a str,
    pub place: &'a str,
    pub kind: &'a str,
    pub source: &'a str,
    /// The filesystem's own, with commas between them.
    pub options: &'a str,
}

impl Mounts {
    /// Empty without `/proc`.
    pub fn read() -> Self {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self(String::from_utf8_lossy(&table).into_owned())
    }

    pub fn iter(&self) -> impl Iterator<Item = Mount<'_>> {
        self.0.lines().filter_map(|line| {
            let (mount, filesystem) = line.split_once(" - ")?;
            let (mut mount, mut filesystem) = (mount.split(' '), filesystem.split(' '));
            Some(Mount {
                id: mount.next()?,
                number: mount.nth(1)?,
                place: mount.nth(1)?,
                kind: filesystem.next()?,
                source: filesystem.next()?,
                options: filesystem.next()?,
            })
        })
    }

    pub fn holding(&self, file: &File) -> Option<Mount<'_>> {
        let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
        let id = facts
            .lines()
            .find_map(|line| line.strip_prefix("mnt_id:"))?;
        self.iter().find(|mount| mount.id == id.trim())
    }

    /// Btrfs gives a number of its own, so the source counts too.
    pub fn of_device(&self, name: &str, number: &str) -> Option<Mount<'_>> {
        let is_source = |mount: &Mount| mount.source.strip_prefix("/dev/") == Some(name);
        (self.iter()).find(|mount| mount.number == number || is_source(mount))
    }
}

/// Undoes escapes such as `\040`.
pub(super) fn path_of(escaped: &str) -> PathBuf {
    let mut pieces = escaped.split('\\');
    let mut path = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let escape = piece.split_at_checked(3);
        let escape =
            escape.and_then(|(code, rest)| Some((u8::from_str_radix(code, 8).ok()?, rest)));
        let (byte, rest) = escape.unwrap_or((b'\\', piece));
        path.push(byte);
        path.extend(rest.as_bytes());
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_by_its_number_or_its_source() {
        let table = "22 1 8:1 / / rw shared:1 - ext4 /dev/root rw\n\
                     40 22 0:35 / /my\\040mnt\\ rw - btrfs /dev/loop1 rw";
        let mounts = Mounts(table.into());
        let place = |name, number| Some(path_of(mounts.of_device(name, number)?.place));
        assert_eq!(place("sda1", "8:1"), Some("/".into()));
        assert_eq!(place("loop1", "7:1"), Some("/my mnt\\".into()));
        assert_eq!(place("loop10", "7:10"), None);
    }
}
