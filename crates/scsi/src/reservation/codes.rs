//! What SCSI calls the things of `hotplate_export::reservations`.

use hotplate_export::AttributeError;
use hotplate_export::reservations::ReservationKind::{self, *};
use hotplate_export::reservations::{Action, ChangeError, Denial, News, Request};

use crate::command::{Cdb, valid_field};
use crate::field::be64;
use crate::sense::require;
use crate::{Failure, Sense};

/// The service actions of PERSISTENT RESERVE OUT (SPC-4 6.16.2).
const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE_EXISTING_KEY: u8 = 6;

/// By the scope and type byte. The only scope is the whole logical unit.
const KINDS: [(u8, ReservationKind); 6] = [
    (1, WriteExclusive),
    (3, ExclusiveAccess),
    (5, WriteExclusiveRegistrantsOnly),
    (6, ExclusiveAccessRegistrantsOnly),
    (7, WriteExclusiveAllRegistrants),
    (8, ExclusiveAccessAllRegistrants),
];

pub fn code_of(kind: ReservationKind) -> u8 {
    let found = KINDS.iter().find(|(_, known)| *known == kind);
    found.expect("every kind has a code").0
}

/// The command and parameter list of PERSISTENT RESERVE OUT.
pub fn parse(cdb: &Cdb, list: &[u8]) -> Result<Request, Sense> {
    const SPEC_I_PT: u8 = 0x08;
    const ALL_TG_PT: u8 = 0x04;
    const APTPL: u8 = 0x01;
    let invalid = Sense::INVALID_FIELD_IN_PARAMETER_LIST;
    let flags = list.get(20).copied().unwrap_or(0);
    require(flags & SPEC_I_PT == 0, invalid)?;
    require(list.len() == 24, Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    let kind = KINDS
        .iter()
        .find(|(code, _)| *code == cdb[2])
        .map(|(_, kind)| *kind);
    let action = match cdb[1] & 0x1F {
        code @ (REGISTER | REGISTER_AND_IGNORE_EXISTING_KEY) => Action::Register {
            ignore_existing_key: code != REGISTER,
            all_target_ports: flags & ALL_TG_PT != 0,
            aptpl: flags & APTPL != 0,
        },
        RESERVE => Action::Reserve(kind.ok_or(Sense::INVALID_FIELD_IN_CDB)?),
        RELEASE => Action::Release(kind),
        CLEAR => Action::Clear,
        code => {
            valid_field(code == PREEMPT || code == PREEMPT_AND_ABORT)?;
            let abort = code == PREEMPT_AND_ABORT;
            Action::Preempt { kind, abort }
        }
    };
    Ok(Request {
        action,
        key: be64(list, 0),
        other_key: be64(list, 8),
    })
}

pub fn attention(news: News) -> Sense {
    match news {
        News::ReservationPreempted => Sense::RESERVATIONS_PREEMPTED,
        News::ReservationReleased => Sense::RESERVATIONS_RELEASED,
        News::RegistrationPreempted => Sense::REGISTRATIONS_PREEMPTED,
    }
}

impl From<Denial> for Failure {
    fn from(denial: Denial) -> Self {
        Self::CheckCondition(match denial {
            Denial::Conflict => return Self::ReservationConflict,
            Denial::Unreadable => Sense::MANUAL_INTERVENTION_REQUIRED,
            Denial::TooManyRegistrations => Sense::INSUFFICIENT_REGISTRATION_RESOURCES,
            Denial::ReleaseOfOtherKind => Sense::INVALID_RELEASE_OF_PERSISTENT_RESERVATION,
            Denial::KindMissing => Sense::INVALID_FIELD_IN_CDB,
            Denial::KeyMissing => Sense::INVALID_FIELD_IN_PARAMETER_LIST,
        })
    }
}

impl From<ChangeError> for Failure {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Denied(denial) => denial.into(),
            ChangeError::Unstored(AttributeError::Io(error)) => {
                Self::of_io(&error, Sense::INTERNAL_TARGET_FAILURE)
            }
            ChangeError::Unstored(AttributeError::NoRoom(_)) => {
                Sense::INSUFFICIENT_REGISTRATION_RESOURCES.into()
            }
        }
    }
}
