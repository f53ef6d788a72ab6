//! The ways in which a command fails: status (SAM-5 5.3) and sense data (SPC-4 4.5).

use hotplate_export::IoError;

use crate::field::put32;

const NO_SENSE: u8 = 0x0;
const NOT_READY: u8 = 0x2;
const MEDIUM_ERROR: u8 = 0x3;
const HARDWARE_ERROR: u8 = 0x4;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const DATA_PROTECT: u8 = 0x7;
const COPY_ABORTED: u8 = 0xA;
const ABORTED_COMMAND: u8 = 0xB;
const MISCOMPARE: u8 = 0xE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    code: u16,
    information: Option<u64>,
    /// The byte of the CDB that is at fault.
    field_pointer: Option<u8>,
    descriptor_format: bool,
}

macro_rules! senses {
    ($($name:ident = $key:ident $code:literal;)*) => {
        impl Sense {
            $(pub(crate) const $name: Self = Self {
                key: $key,
                code: $code,
                information: None,
                field_pointer: None,
                descriptor_format: false,
            };)*
        }
    };
}

senses! {
    NONE = NO_SENSE 0x0000;
    BECOMING_READY = NOT_READY 0x0401;
    MANUAL_INTERVENTION_REQUIRED = NOT_READY 0x0403;
    WRITE_ERROR = MEDIUM_ERROR 0x0C00;
    UNRECOVERED_READ_ERROR = MEDIUM_ERROR 0x1100;
    INTERNAL_TARGET_FAILURE = HARDWARE_ERROR 0x4400;
    INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT = ILLEGAL_REQUEST 0x0E03;
    PARAMETER_LIST_LENGTH_ERROR = ILLEGAL_REQUEST 0x1A00;
    INVALID_COMMAND_OPERATION_CODE = ILLEGAL_REQUEST 0x2000;
    LBA_OUT_OF_RANGE = ILLEGAL_REQUEST 0x2100;
    INVALID_FIELD_IN_CDB = ILLEGAL_REQUEST 0x2400;
    LOGICAL_UNIT_NOT_SUPPORTED = ILLEGAL_REQUEST 0x2500;
    INVALID_FIELD_IN_PARAMETER_LIST = ILLEGAL_REQUEST 0x2600;
    INVALID_RELEASE_OF_PERSISTENT_RESERVATION = ILLEGAL_REQUEST 0x2604;
    TOO_MANY_TARGET_DESCRIPTORS = ILLEGAL_REQUEST 0x2606;
    UNSUPPORTED_TARGET_DESCRIPTOR_TYPE_CODE = ILLEGAL_REQUEST 0x2607;
    TOO_MANY_SEGMENT_DESCRIPTORS = ILLEGAL_REQUEST 0x2608;
    UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE_CODE = ILLEGAL_REQUEST 0x2609;
    INLINE_DATA_LENGTH_EXCEEDED = ILLEGAL_REQUEST 0x260B;
    SAVING_PARAMETERS_NOT_SUPPORTED = ILLEGAL_REQUEST 0x3900;
    INSUFFICIENT_REGISTRATION_RESOURCES = ILLEGAL_REQUEST 0x5504;
    POWER_ON_OR_RESET_OCCURRED = UNIT_ATTENTION 0x2900;
    BUS_DEVICE_RESET_FUNCTION_OCCURRED = UNIT_ATTENTION 0x2903;
    MODE_PARAMETERS_CHANGED = UNIT_ATTENTION 0x2A01;
    RESERVATIONS_PREEMPTED = UNIT_ATTENTION 0x2A03;
    RESERVATIONS_RELEASED = UNIT_ATTENTION 0x2A04;
    REGISTRATIONS_PREEMPTED = UNIT_ATTENTION 0x2A05;
    CAPACITY_DATA_HAS_CHANGED = UNIT_ATTENTION 0x2A09;
    REPORTED_LUNS_DATA_HAS_CHANGED = UNIT_ATTENTION 0x3F0E;
    WRITE_PROTECTED = DATA_PROTECT 0x2700;
    SOFTWARE_WRITE_PROTECTED = DATA_PROTECT 0x2702;
    SPACE_ALLOCATION_FAILED_WRITE_PROTECT = DATA_PROTECT 0x2707;
    COPY_SEGMENT_OUT_OF_RANGE = COPY_ABORTED 0x0000;
    UNREACHABLE_COPY_TARGET = COPY_ABORTED 0x0804;
    THIRD_PARTY_DEVICE_FAILURE = COPY_ABORTED 0x0D01;
    COPY_TARGET_DEVICE_NOT_REACHABLE = COPY_ABORTED 0x0D02;
    UNEXPECTED_INEXACT_SEGMENT = COPY_ABORTED 0x260A;
    PROTOCOL_SERVICE_CRC_ERROR = ABORTED_COMMAND 0x4705;
    MISCOMPARE_DURING_VERIFY_OPERATION = MISCOMPARE 0x1D00;
}

impl Sense {
    pub(crate) fn with_information(self, information: u64) -> Self {
        Self {
            information: Some(information),
            ..self
        }
    }

    /// INVALID FIELD IN CDB, pointing at the byte. That is how initiators tell a missing service
    /// action from a wrong use of one.
    pub(crate) fn invalid_byte(byte: u8) -> Self {
        Self {
            field_pointer: Some(byte),
            ..Self::INVALID_FIELD_IN_CDB
        }
    }

    pub(crate) fn in_format(self, descriptor_format: bool) -> Self {
        Self {
            descriptor_format,
            ..self
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        const SKSV_IN_CDB: u8 = 0xC0;
        let [asc, ascq] = self.code.to_be_bytes();
        let specific = self.field_pointer.map(|byte| [SKSV_IN_CDB, 0, byte]);
        if self.descriptor_format {
            let mut data = vec![0x72, self.key, asc, ascq, 0, 0, 0, 0];
            if let Some(information) = self.information {
                data.extend([0x00, 10, 0x80, 0]);
                data.extend(information.to_be_bytes());
            }
            if let Some(specific) = specific {
                data.extend([&[0x02, 6, 0, 0][..], &specific, &[0]].concat());
            }
            data[7] = data.len() as u8 - 8;
            return data;
        }
        let mut data = vec![0; 18];
        (data[0], data[2], data[7], data[12], data[13]) = (0x70, self.key, 10, asc, ascq);
        data[15..].copy_from_slice(&specific.unwrap_or_default());
        if let Some(information) = self.information.and_then(|value| value.try_into().ok()) {
            data[0] |= 0x80;
            put32(&mut data, 3, information);
        }
        data
    }
}

/// Any status but GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    CheckCondition(Sense),
    /// For all trouble that may pass. Apart from a unit attention, Linux and QEMU agree on retrying
    /// nothing else but TASK SET FULL, which makes Linux shorten its queue.
    Busy,
    ReservationConflict,
    /// Another initiator aborted the task, and has fenced this one.
    TaskAborted,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Self::CheckCondition(_) => 0x02,
            Self::Busy => 0x08,
            Self::ReservationConflict => 0x18,
            Self::TaskAborted => 0x40,
        }
    }

    /// For a task of whose Data-Out the transport has lost a part.
    pub const DATA_LOST: Self = Self::CheckCondition(Sense::PROTOCOL_SERVICE_CRC_ERROR);

    pub(crate) fn writing(error: IoError) -> Self {
        Self::of_io(&error, Sense::WRITE_ERROR)
    }

    /// `medium` is the sense for data that is lost, or that a device cannot read or write.
    pub(crate) fn of_io(error: &IoError, medium: Sense) -> Self {
        Self::CheckCondition(match error {
            IoError::OutOfRange => Sense::LBA_OUT_OF_RANGE,
            IoError::TooLong => Sense::INVALID_FIELD_IN_CDB,
            IoError::ReadOnly => Sense::WRITE_PROTECTED,
            // The server is stopping, or the unit is leaving. The next try shows which.
            IoError::Closed => return Self::Busy,
            _ if error.is_passing() => return Self::Busy,
            _ if error.is_no_space() => Sense::SPACE_ALLOCATION_FAILED_WRITE_PROTECT,
            _ => medium,
        })
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::CheckCondition(sense)
    }
}

/// Fails with `sense` unless `condition` holds.
pub(crate) fn require(condition: bool, sense: Sense) -> Result<(), Sense> {
    if condition { Ok(()) } else { Err(sense) }
}
