//! The fixed fields at the start of a superblock. They have the same places in both versions.

use serde::Serialize;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::Geometry;
use super::page::crc32c;
use crate::units::SECTOR;

pub const MAGIC: [u8; 8] = *b"hotplate";
pub const FORMAT_VERSION: u32 = 2;

/// A required feature: the catalog lists lost ranges, and the journal may heal them.
pub const LOST_RANGES: u64 = 1 << 8;
/// An optional feature: writes to this copy are acknowledged before they reach it.
pub const VOLATILE: u64 = 1;
/// An optional feature: the table may list clean blocks that were never written to this copy.
pub const LACKS_CLEAN: u64 = 2;
/// An optional feature: this copy is a server's mirror, and leads in place of its flash.
pub const STAND_IN: u64 = 4;

pub const SUPERBLOCK_OFFSETS: [u64; 2] = [
    Geometry::superblock_offset(0),
    Geometry::superblock_offset(1),
];

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CheckpointHead {
    pub number: U64,
    pub journal_page: U64,
    /// Only in version 1: later chunks had never been used.
    pub chunks: U32,
    pub history_crc: U32,
    pub history_bytes: U64,
}

/// The magic, the checksum and the version stay in place in every format version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub magic: [u8; 8],
    /// Of the rest of the first sector.
    pub crc: U32,
    pub version: U32,
    /// A reader that does not know one of these must refuse the flash.
    pub required_features: U64,
    /// A writer that does not know one of these clears it.
    pub optional_features: U64,
    pub cache_id: U128,
    pub epoch: U64,
    pub opening: U64,
    pub update: U64,
    pub proven_page: U64,
    pub block_size: U32,
    pub chunk_size: U32,
    /// Only in version 1.
    pub chunks: U32,
    pub catalog_pages: U32,
    /// From version 2 on, the least that any member's journal has.
    pub journal_pages: U32,
    /// Only in version 1.
    pub history_pages: U32,
    pub catalog_bytes: U32,
    pub catalog_crc: U32,
    pub checkpoints: [CheckpointHead; 2],
    pub role: U32,
    /// This and what follows are zero in version 1.
    pub generation: U64,
    pub details_bytes: U32,
    pub details_crc: U32,
}

/// What a copy is to its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// The only current copy.
    Alone = 0,
    /// The flash, with a current mirror.
    Primary = 1,
    /// A mirror that was current when it was last written.
    Mirror = 2,
    /// A mirror that is being filled.
    Incomplete = 3,
}

impl Role {
    /// Whether a server has used the copy as its flash, and not as its mirror.
    pub fn leads(self) -> bool {
        matches!(self, Self::Alone | Self::Primary)
    }
}

impl Header {
    /// The header that `bytes` start with, if they start with a whole one.
    pub fn whole_in(bytes: &[u8]) -> Option<&Self> {
        let sector = bytes.get(..SECTOR)?;
        let (header, _) = Self::ref_from_prefix(sector).ok()?;
        (header.magic == MAGIC && header.crc == crc32c(&sector[12..])).then_some(header)
    }

    pub fn add_checksum(bytes: &mut [u8]) {
        let crc = crc32c(&bytes[12..SECTOR]);
        bytes[8..12].copy_from_slice(&crc.to_le_bytes());
    }

    pub fn role(&self) -> Option<Role> {
        let roles = [Role::Alone, Role::Primary, Role::Mirror, Role::Incomplete];
        roles.get(self.role.get() as usize).copied()
    }
}

/// The role in the superblock that `bytes` start with, if they start with one.
pub fn role_in(bytes: &[u8]) -> Option<Role> {
    Header::whole_in(bytes)?.role()
}

/// For a standby that acknowledges from memory: sets or clears its mark in the superblock that
/// `bytes` start with. Anything that is not a whole superblock is left alone.
pub fn mark_volatile(bytes: &mut [u8], is_volatile: bool) {
    if Header::whole_in(bytes).is_some()
        && let Ok((header, _)) = Header::mut_from_prefix(bytes)
    {
        let others = header.optional_features & !VOLATILE;
        header.optional_features = others | if is_volatile { VOLATILE } else { 0 };
        Header::add_checksum(bytes);
    }
}
