//! What a file claims to be: `file:FILESYSTEM:INODE:BIRTH_TIME`.

use std::fmt;

use super::Likeness;

/// Stands for a filesystem that may number its inodes anew at each mount.
pub(crate) const PASSING_INODES: &str = "?";

#[derive(Clone, Copy)]
pub(crate) struct FileClaim<'a> {
    /// `f_fsid` in hexadecimal, `0` for none, `uuid.UUID`, `zfs.FSID`, `btrfs.UUID.SUBVOLUME` or
    /// [`PASSING_INODES`]. Version 1 knew the first two.
    pub filesystem: &'a str,
    pub inode: u64,
    /// Empty where the filesystem does not tell.
    pub born: &'a str,
}

impl<'a> FileClaim<'a> {
    pub(super) fn parse(claim: &'a str) -> Option<Self> {
        let (filesystem, rest) = claim.strip_prefix("file:")?.split_once(':')?;
        let (inode, born) = rest.split_once(':')?;
        Some(Self {
            filesystem,
            inode: inode.parse().ok()?,
            born,
        })
    }

    pub fn is_proof(&self) -> bool {
        self.has_birth_time() && self.filesystem != PASSING_INODES
    }

    fn has_birth_time(&self) -> bool {
        !matches!(self.born, "" | "0.000000000")
    }

    fn names_filesystem(&self) -> bool {
        !matches!(self.filesystem, "0" | PASSING_INODES)
    }

    /// Whether the filesystem is named in a form that version 1 did not know.
    fn has_scheme(&self) -> bool {
        self.filesystem.contains('.')
    }

    fn subvolume(&self) -> Option<&str> {
        Some(self.filesystem.strip_prefix("btrfs.")?.split_once('.')?.1)
    }
}

impl fmt::Display for FileClaim<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "file:{}:{}:{}", self.filesystem, self.inode, self.born)
    }
}

pub(super) fn compare(present: &str, stored: &str) -> Likeness {
    let (Some(a), Some(b)) = (FileClaim::parse(present), FileClaim::parse(stored)) else {
        return Likeness::Other;
    };
    if a.filesystem == PASSING_INODES || b.filesystem == PASSING_INODES {
        return match a.names_filesystem() || b.names_filesystem() {
            true => Likeness::Other,
            false => Likeness::Unknown,
        };
    }
    if a.inode != b.inode || (a.has_birth_time() && b.has_birth_time() && a.born != b.born) {
        return Likeness::Other;
    }
    match (a.subvolume(), b.subvolume()) {
        _ if a.filesystem == b.filesystem => Likeness::Same,
        // A snapshot keeps its files' inode numbers and birth times.
        (Some(a), Some(b)) if a != b => Likeness::Other,
        // Btrfs gives a clone a new UUID for as long as it is mounted, and ZFS replaces an id
        // that is taken, so this is a clone or the file itself.
        _ if a.has_scheme() && b.has_scheme() => Likeness::Unknown,
        // Btrfs's f_fsid has the device number in it on some kernels, and others tell no UUID.
        _ if a.has_scheme() || b.has_scheme() => Likeness::Alike,
        _ => Likeness::Other,
    }
}
