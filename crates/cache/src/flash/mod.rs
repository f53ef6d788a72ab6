//! The flash format, and how it is read and written. `docs/design.md` gives the byte layout.
//!
//! What is durable is a table that says which block each slot holds. The checkpoint is a copy of
//! that table, and the journal lists the changes made to it since.

pub(crate) mod catalog;
pub(crate) mod checkpoint;
pub(crate) mod chunks;
pub(crate) mod geometry;
pub(crate) mod media;
pub(crate) mod record;
pub(crate) mod recover;
pub(crate) mod slots;
pub(crate) mod superblock;

use crc_fast::{CrcAlgorithm, Digest};

/// The unit of every write to flash, so that none shares a physical sector with another.
pub(crate) const PAGE: usize = 4096;

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC32C of `parts`, one after the other.
fn crc32c_of(parts: &[&[u8]]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_checksum_is_castagnoli() {
        assert_eq!(super::crc32c(b"123456789"), 0xE306_9283);
        assert_eq!(super::crc32c_of(&[b"1234", b"56789"]), 0xE306_9283);
    }
}
