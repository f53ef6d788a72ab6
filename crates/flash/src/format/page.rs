//! The page, and the checksum that everything on flash carries.

use crc_fast::{CrcAlgorithm, Digest};

/// The unit of every write to flash, so that none shares a physical sector with another.
pub const PAGE: usize = 4096;

pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC32C of `parts`, one after the other.
pub fn crc32c_of(parts: &[&[u8]]) -> u32 {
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
