//! Protocol data units (RFC 7143 section 11): framing, digests and header fields.

use std::io;

use crc_fast::{CrcAlgorithm, Digest};
use hotplate_scsi::{Cdb, Lun};

pub const HEADER_LEN: usize = 48;
pub const DIGEST_LEN: usize = 4;
/// The task tag and the transfer tag that name nothing.
pub const RESERVED_TAG: u32 = 0xFFFF_FFFF;
/// The flag in byte 1 of the last PDU of a sequence.
pub const FINAL: u8 = 0x80;
/// The flag in byte 1 of a login or text PDU whose text goes on in the next.
pub const CONTINUE: u8 = 0x40;

/// RFC 7143 11.2.1.2.
pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const SCSI_COMMAND: u8 = 0x01;
    pub const TASK_MANAGEMENT_REQUEST: u8 = 0x02;
    pub const LOGIN_REQUEST: u8 = 0x03;
    pub const TEXT_REQUEST: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT_REQUEST: u8 = 0x06;
    pub const SNACK_REQUEST: u8 = 0x10;
    pub const NOP_IN: u8 = 0x20;
    pub const SCSI_RESPONSE: u8 = 0x21;
    pub const TASK_MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3F;
}

/// A 32-bit field of a header, by its offset. Which of them a PDU has depends on its opcode.
#[derive(Clone, Copy, Debug)]
pub struct Field(usize);

impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TASK_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// Also R2TSN and ExpDataSN.
    pub const DATA_SN: Self = Self(36);
    pub const BUFFER_OFFSET: Self = Self(40);
    pub const RESIDUAL_COUNT: Self = Self(44);
    pub const DESIRED_LENGTH: Self = Self(44);
}

/// The initiator broke the protocol, which ends its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the initiator sent {0}")]
pub struct Violation(pub &'static str);

impl From<Violation> for io::Error {
    fn from(violation: Violation) -> Self {
        Self::new(io::ErrorKind::InvalidData, violation)
    }
}

pub(crate) fn ensure(condition: bool, otherwise: &'static str) -> Result<(), Violation> {
    condition.then_some(()).ok_or(Violation(otherwise))
}

/// The basic header segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; HEADER_LEN]);

impl Header {
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Self {
        let mut bytes = [0; HEADER_LEN];
        (bytes[0], bytes[1]) = (opcode, flags);
        Self(bytes).with(Field::TASK_TAG, task_tag)
    }

    pub fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    pub fn with_bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn get(&self, field: Field) -> u32 {
        u32::from_be_bytes(self.bytes(field.0))
    }

    pub fn with(self, field: Field, value: u32) -> Self {
        self.with_bytes(field.0, &value.to_be_bytes())
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3F
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & 0x40 != 0
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn task_tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    pub fn data_len(&self) -> usize {
        (u32::from_be_bytes(self.bytes(4)) & 0xFF_FFFF) as usize
    }

    pub fn with_data_len(self, len: usize) -> Self {
        self.with_bytes(5, &(len as u32).to_be_bytes()[1..])
    }

    pub fn lun(&self) -> Lun {
        Lun(self.bytes(8))
    }

    pub fn with_lun(self, lun: Lun) -> Self {
        self.with_bytes(8, &lun.0)
    }

    pub fn cdb(&self) -> Cdb {
        self.bytes(32)
    }

    /// With the response code that SCSI, task management, logout and reject PDUs have.
    pub fn with_response(self, code: u8) -> Self {
        self.with_bytes(2, &[code])
    }
}

/// Which CRC32C digests PDUs carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

pub fn digest<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> [u8; DIGEST_LEN] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    pieces.into_iter().for_each(|piece| digest.update(piece));
    (digest.finalize() as u32).to_le_bytes()
}

/// The zeroes that follow a data segment of `len` bytes.
pub fn padding(len: usize) -> &'static [u8] {
    &[0; 3][..len.wrapping_neg() % 4]
}

#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub header: Header,
    pub data: &'a [u8],
    /// Whether the data digest was wrong. The framing is still good.
    pub damaged: bool,
    /// All its bytes, with padding and digests.
    pub wire_len: usize,
}

impl<'a> Pdu<'a> {
    /// The PDU at the start of `bytes`, or `None` if more must arrive first.
    /// Additional header segments are skipped: no supported command has any.
    pub fn decode(
        bytes: &'a [u8],
        digests: Digests,
        max_data_len: usize,
    ) -> Result<Option<Self>, Violation> {
        let Some(header) = bytes.first_chunk().copied().map(Header) else {
            return Ok(None);
        };
        let headers_len = HEADER_LEN + 4 * usize::from(header.0[4]);
        let Some((rest, intact)) = checked(bytes, headers_len, digests.header) else {
            return Ok(None);
        };
        ensure(intact, "a PDU with a wrong header digest")?;
        let len = header.data_len();
        ensure(len <= max_data_len, "a PDU that is longer than allowed")?;
        let segment = checked(rest, len.next_multiple_of(4), digests.data && len > 0);
        Ok(segment.map(|(after, intact)| Self {
            header,
            data: &rest[..len],
            damaged: !intact,
            wire_len: bytes.len() - after.len(),
        }))
    }
}

/// What follows a segment of `len` bytes and its digest, and whether that digest is right.
fn checked(bytes: &[u8], len: usize, has_digest: bool) -> Option<(&[u8], bool)> {
    let (segment, rest) = bytes.split_at_checked(len)?;
    if !has_digest {
        return Some((rest, true));
    }
    let (sent, rest) = rest.split_first_chunk()?;
    Some((rest, *sent == digest([segment])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_match_the_examples_of_rfc_7143_appendix_a_4() {
        assert_eq!(digest([&[0; 32][..]]), [0xAA, 0x36, 0x91, 0x8A]);
        assert_eq!(
            digest([&[0xFF; 12][..], &[0xFF; 20]]),
            [0x43, 0xAB, 0xA8, 0x62]
        );
    }
}
