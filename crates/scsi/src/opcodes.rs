//! The table of commands, which drives both decoding and REPORT SUPPORTED OPERATION CODES.

use crate::command::{
    self, Cdb, Command, Decoded, Geometry, Parameters as P, Report as R, cdb_len, parameters,
    report, valid_field,
};
use crate::field::{be16, be32, flag, put16, put32};
use crate::sense::Sense;

/// What a command needs of the disk, which decides what can stand in its way
/// (SPC-4 5.13.1, SBC-3 4.17).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Passes reservations and unit attentions, and needs no logical unit.
    Nothing,
    /// Passes all reservations, or has rules of its own for them.
    Presence,
    /// Passes persistent reservations, but not one made by RESERVE.
    Status,
    Read,
    /// Conflicts as a write does, but is allowed on a write-protected disk.
    Control,
    Write,
}

pub struct Operation {
    /// The CDB usage data: the operation code, then a one for each bit that is looked at.
    usage: &'static [u8],
    service_action: Option<u8>,
    need: Need,
    pub decode: fn(&Cdb, Geometry) -> Decoded,
}

impl Operation {
    pub fn need_for(&self, cdb: &Cdb) -> Need {
        const POWER_CONDITION_AND_START: u8 = 0xF1;
        const PREVENT: u8 = 0x03;
        match cdb[0] {
            START_STOP_UNIT if cdb[4] & POWER_CONDITION_AND_START == 0x01 => Need::Status,
            PREVENT_ALLOW_MEDIUM_REMOVAL if cdb[4] & PREVENT != 0 => Need::Control,
            _ => self.need,
        }
    }
}

const fn plain(
    usage: &'static [u8],
    need: Need,
    decode: fn(&Cdb, Geometry) -> Decoded,
) -> Operation {
    Operation {
        usage,
        service_action: None,
        need,
        decode,
    }
}

/// An operation with a service action, which stands in byte 1 of `usage`.
const fn action(
    usage: &'static [u8],
    need: Need,
    decode: fn(&Cdb, Geometry) -> Decoded,
) -> Operation {
    Operation {
        service_action: Some(usage[1]),
        ..plain(usage, need, decode)
    }
}

// Operation codes (SPC-4 annex "Numeric order codes").
const TEST_UNIT_READY: u8 = 0x00;
const REQUEST_SENSE: u8 = 0x03;
const READ_6: u8 = 0x08;
const WRITE_6: u8 = 0x0A;
const INQUIRY: u8 = 0x12;
const MODE_SELECT_6: u8 = 0x15;
const RESERVE_6: u8 = 0x16;
const RELEASE_6: u8 = 0x17;
const MODE_SENSE_6: u8 = 0x1A;
const START_STOP_UNIT: u8 = 0x1B;
const PREVENT_ALLOW_MEDIUM_REMOVAL: u8 = 0x1E;
const READ_CAPACITY_10: u8 = 0x25;
const READ_10: u8 = 0x28;
const WRITE_10: u8 = 0x2A;
const WRITE_AND_VERIFY_10: u8 = 0x2E;
const VERIFY_10: u8 = 0x2F;
const PRE_FETCH_10: u8 = 0x34;
const SYNCHRONIZE_CACHE_10: u8 = 0x35;
const READ_DEFECT_DATA_10: u8 = 0x37;
const WRITE_SAME_10: u8 = 0x41;
const UNMAP: u8 = 0x42;
const MODE_SELECT_10: u8 = 0x55;
const RESERVE_10: u8 = 0x56;
const RELEASE_10: u8 = 0x57;
const MODE_SENSE_10: u8 = 0x5A;
const PERSISTENT_RESERVE_IN: u8 = 0x5E;
const PERSISTENT_RESERVE_OUT: u8 = 0x5F;
const THIRD_PARTY_COPY_OUT: u8 = 0x83;
const THIRD_PARTY_COPY_IN: u8 = 0x84;
const READ_16: u8 = 0x88;
const COMPARE_AND_WRITE: u8 = 0x89;
const WRITE_16: u8 = 0x8A;
const ORWRITE_16: u8 = 0x8B;
const WRITE_AND_VERIFY_16: u8 = 0x8E;
const VERIFY_16: u8 = 0x8F;
const PRE_FETCH_16: u8 = 0x90;
const SYNCHRONIZE_CACHE_16: u8 = 0x91;
const WRITE_SAME_16: u8 = 0x93;
const SERVICE_ACTION_IN_16: u8 = 0x9E;
const REPORT_LUNS: u8 = 0xA0;
const MAINTENANCE_IN: u8 = 0xA3;
const READ_12: u8 = 0xA8;
const WRITE_12: u8 = 0xAA;
const WRITE_AND_VERIFY_12: u8 = 0xAE;
const VERIFY_12: u8 = 0xAF;
const READ_DEFECT_DATA_12: u8 = 0xB7;

const X: u8 = 0xFF;

/// Usage data of the commands that have flags, a logical block address and a count.
macro_rules! blocks {
    (6: $opcode:expr) => {
        &[$opcode, 0x1F, X, X, X, 0]
    };
    (10: $opcode:expr, $flags:literal) => {
        &[$opcode, $flags, X, X, X, X, 0, X, X, 0]
    };
    (12: $opcode:expr, $flags:literal) => {
        &[$opcode, $flags, X, X, X, X, X, X, X, X, 0, 0]
    };
    (16: $opcode:expr, $flags:literal) => {
        &[$opcode, $flags, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]
    };
}

macro_rules! persistent_reserve {
    (in $action:literal) => {
        action(
            &[PERSISTENT_RESERVE_IN, $action, 0, 0, 0, 0, 0, X, X, 0],
            Need::Presence,
            |cdb, _| report(R::Reservations, be16(cdb, 7)),
        )
    };
    (out $action:literal, $type:literal) => {
        action(
            &[PERSISTENT_RESERVE_OUT, $action, $type, 0, 0, X, X, X, X, 0],
            Need::Presence,
            |cdb, _| parameters(P::PersistentReserveOut, be32(cdb, 5)),
        )
    };
}

/// Searched in order, so reads and writes come first.
#[rustfmt::skip]
static OPERATIONS: &[Operation] = &[
    plain(blocks!(10: READ_10, 0xF8), Need::Read, command::read),
    plain(blocks!(10: WRITE_10, 0xF8), Need::Write, command::write),
    plain(blocks!(16: READ_16, 0xF8), Need::Read, command::read),
    plain(blocks!(16: WRITE_16, 0xF8), Need::Write, command::write),
    plain(blocks!(12: READ_12, 0xF8), Need::Read, command::read),
    plain(blocks!(12: WRITE_12, 0xF8), Need::Write, command::write),
    plain(blocks!(6: READ_6), Need::Read, command::read),
    plain(blocks!(6: WRITE_6), Need::Write, command::write),
    plain(blocks!(10: SYNCHRONIZE_CACHE_10, 0x00), Need::Control, command::synchronize_cache),
    plain(blocks!(16: SYNCHRONIZE_CACHE_16, 0x00), Need::Control, command::synchronize_cache),
    plain(blocks!(10: VERIFY_10, 0xF6), Need::Read, command::verify),
    plain(blocks!(12: VERIFY_12, 0xF6), Need::Read, command::verify),
    plain(blocks!(16: VERIFY_16, 0xF6), Need::Read, command::verify),
    plain(blocks!(10: WRITE_AND_VERIFY_10, 0xF6), Need::Write, command::write_and_verify),
    plain(blocks!(12: WRITE_AND_VERIFY_12, 0xF6), Need::Write, command::write_and_verify),
    plain(blocks!(16: WRITE_AND_VERIFY_16, 0xF6), Need::Write, command::write_and_verify),
    plain(blocks!(10: WRITE_SAME_10, 0xE8), Need::Write, command::write_same),
    plain(blocks!(16: WRITE_SAME_16, 0xE9), Need::Write, command::write_same),
    plain(blocks!(10: PRE_FETCH_10, 0x00), Need::Read, command::prefetch),
    plain(blocks!(16: PRE_FETCH_16, 0x00), Need::Read, command::prefetch),
    plain(blocks!(16: ORWRITE_16, 0xF8), Need::Write, command::or_write),
    plain(&[COMPARE_AND_WRITE, 0xF8, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0], Need::Write, command::compare_and_write),
    plain(&[UNMAP, 0, 0, 0, 0, 0, 0, X, X, 0], Need::Write, |cdb, _| {
        const ANCHOR: u8 = 0x01;
        valid_field(cdb[1] & ANCHOR == 0)?;
        parameters(P::Unmap, be16(cdb, 7))
    }),
    action(&[SERVICE_ACTION_IN_16, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Need::Read, command::get_lba_status),
    plain(&[START_STOP_UNIT, 0, 0, 0, 0xF7, 0], Need::Control, command::start_stop_unit),
    plain(&[RESERVE_6, 0, 0, 0, 0, 0], Need::Presence, command::reserve),
    plain(&[RESERVE_10, 0, 0, 0, 0, 0, 0, 0, 0, 0], Need::Presence, command::reserve),
    plain(&[RELEASE_6, 0, 0, 0, 0, 0], Need::Presence, command::release),
    plain(&[RELEASE_10, 0, 0, 0, 0, 0, 0, 0, 0, 0], Need::Presence, command::release),
    plain(&[TEST_UNIT_READY, 0, 0, 0, 0, 0], Need::Status, |_, _| Ok(Command::Ready)),
    plain(&[PREVENT_ALLOW_MEDIUM_REMOVAL, 0, 0, 0, 0, 0], Need::Status, |_, _| Ok(Command::Ready)),
    plain(&[REQUEST_SENSE, 0x01, 0, 0, X, 0], Need::Nothing, |cdb, _| report(R::RequestSense, cdb[4])),
    plain(&[INQUIRY, 0x01, X, X, X, 0], Need::Nothing, |cdb, _| report(R::Inquiry, be16(cdb, 3))),
    plain(&[REPORT_LUNS, 0, X, 0, 0, 0, X, X, X, X, 0, 0], Need::Nothing, |cdb, _| report(R::Luns, be32(cdb, 6))),
    plain(&[READ_CAPACITY_10, 0, 0, 0, 0, 0, 0, 0, 0, 0], Need::Presence, |_, _| report(R::Capacity10, 8u8)),
    action(&[SERVICE_ACTION_IN_16, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Presence, |cdb, _| report(R::Capacity16, be32(cdb, 10))),
    plain(&[READ_DEFECT_DATA_10, 0, 0x1F, 0, 0, 0, 0, X, X, 0], Need::Read, |cdb, _| report(R::DefectData, be16(cdb, 7))),
    plain(&[READ_DEFECT_DATA_12, 0x1F, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Read, |cdb, _| report(R::DefectData, be32(cdb, 6))),
    plain(&[MODE_SENSE_6, 0x08, X, X, X, 0], Need::Read, |cdb, _| report(R::ModeSense, cdb[4])),
    plain(&[MODE_SENSE_10, 0x18, X, X, 0, 0, 0, X, X, 0], Need::Read, |cdb, _| report(R::ModeSense, be16(cdb, 7))),
    plain(&[MODE_SELECT_6, 0x11, 0, 0, X, 0], Need::Control, |cdb, _| parameters(P::ModeSelect, cdb[4])),
    plain(&[MODE_SELECT_10, 0x11, 0, 0, 0, 0, 0, X, X, 0], Need::Control, |cdb, _| parameters(P::ModeSelect, be16(cdb, 7))),
    persistent_reserve!(in 0),
    persistent_reserve!(in 1),
    persistent_reserve!(in 2),
    persistent_reserve!(in 3),
    persistent_reserve!(out 0, 0x00),
    persistent_reserve!(out 1, 0xFF),
    persistent_reserve!(out 2, 0xFF),
    persistent_reserve!(out 3, 0x00),
    persistent_reserve!(out 4, 0xFF),
    persistent_reserve!(out 5, 0xFF),
    persistent_reserve!(out 6, 0x00),
    action(&[THIRD_PARTY_COPY_OUT, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Control, |cdb, _| parameters(P::ExtendedCopy, be32(cdb, 10))),
    action(&[THIRD_PARTY_COPY_IN, 0x00, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Read, |cdb, _| report(R::CopyStatus, be32(cdb, 10))),
    action(&[THIRD_PARTY_COPY_IN, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Read, |cdb, _| report(R::CopyParameters, be32(cdb, 10))),
    action(&[MAINTENANCE_IN, 0x0C, 0x87, X, X, X, X, X, X, X, 0, 0], Need::Status, |cdb, _| report(R::OperationCodes, be32(cdb, 6))),
    action(&[MAINTENANCE_IN, 0x0D, 0, 0, 0, 0, X, X, X, X, 0, 0], Need::Status, |cdb, _| report(R::TaskManagementFunctions, be32(cdb, 6))),
];

fn with_opcode(opcode: u8) -> impl Iterator<Item = &'static Operation> {
    OPERATIONS.iter().filter(move |op| op.usage[0] == opcode)
}

pub fn find(cdb: &Cdb) -> Result<&'static Operation, Sense> {
    const NACA: u8 = 0x04;
    let mut unknown = Sense::INVALID_COMMAND_OPERATION_CODE;
    for operation in with_opcode(cdb[0]) {
        if operation
            .service_action
            .is_none_or(|action| action == cdb[1] & 0x1F)
        {
            valid_field(cdb[cdb_len(cdb[0]) - 1] & NACA == 0)?;
            return Ok(operation);
        }
        unknown = Sense::invalid_byte(1);
    }
    Err(unknown)
}

/// A command timeouts descriptor that names no timeout.
const TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// REPORT SUPPORTED OPERATION CODES (SPC-4 6.35).
pub fn report_supported(cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    const RCTD: u8 = 0x80;
    let timeouts = cdb[2] & RCTD != 0;
    let has_actions = with_opcode(cdb[3])
        .next()
        .map(|op| op.service_action.is_some());
    match (cdb[2] & 7, has_actions) {
        (0, _) => return Ok(all_commands(timeouts)),
        (1, Some(true)) | (2, Some(false)) | (4.., _) => return Err(Sense::invalid_byte(2)),
        _ => {}
    }
    let asked = |action| u16::from(action) == be16(cdb, 4);
    let Some(operation) = with_opcode(cdb[3]).find(|op| op.service_action.is_none_or(asked)) else {
        const NOT_SUPPORTED: u8 = 1;
        return Ok(vec![0, NOT_SUPPORTED, 0, 0]);
    };
    const SUPPORTED: u8 = 3;
    let mut data = vec![
        0,
        flag(timeouts, 0x80) | SUPPORTED,
        0,
        operation.usage.len() as u8,
    ];
    data.extend(operation.usage);
    if timeouts {
        data.extend(TIMEOUTS);
    }
    Ok(data)
}

fn all_commands(timeouts: bool) -> Vec<u8> {
    let mut data = vec![0; 4];
    for operation in OPERATIONS {
        let mut descriptor = [0; 8];
        descriptor[0] = operation.usage[0];
        descriptor[3] = operation.service_action.unwrap_or(0);
        descriptor[5] = flag(timeouts, 0x02) | flag(operation.service_action.is_some(), 0x01);
        put16(&mut descriptor, 6, operation.usage.len() as u16);
        data.extend(descriptor);
        if timeouts {
            data.extend(TIMEOUTS);
        }
    }
    let len = data.len() as u32 - 4;
    put32(&mut data, 0, len);
    data
}

/// For a LUN that has no volume, where only reports make sense.
pub fn decode_blindly(cdb: &Cdb) -> Result<Command, Sense> {
    let nothing = Geometry {
        sector: 512,
        sectors: 0,
    };
    (find(cdb)?.decode)(cdb, nothing)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operation_is_found_by_its_own_usage_data() {
        for operation in OPERATIONS {
            let mut cdb = [0; 16];
            assert_eq!(operation.usage.len(), cdb_len(operation.usage[0]));
            cdb[..operation.usage.len()].copy_from_slice(operation.usage);
            assert!(std::ptr::eq(find(&cdb).unwrap(), operation), "{cdb:02x?}");
        }
    }
}
