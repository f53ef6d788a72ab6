//! Why a login is refused.

use crate::pdu::Violation;

/// Status class and detail (RFC 7143 11.13.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    InitiatorError = 0x0200,
    AuthenticationFailure = 0x0201,
    AuthorizationFailure = 0x0202,
    NotFound = 0x0203,
    UnsupportedVersion = 0x0205,
    MissingParameter = 0x0207,
    SessionTypeNotSupported = 0x0209,
    SessionDoesNotExist = 0x020A,
    InvalidDuringLogin = 0x020B,
    TargetError = 0x0300,
    ServiceUnavailable = 0x0301,
    OutOfResources = 0x0302,
}

#[derive(Debug)]
pub struct Refusal {
    pub(crate) status: Status,
    /// For the log; the initiator only learns the status.
    pub reason: String,
}

impl Status {
    pub fn because(self, reason: impl Into<String>) -> Refusal {
        Refusal {
            status: self,
            reason: reason.into(),
        }
    }
}

impl From<Violation> for Refusal {
    fn from(violation: Violation) -> Self {
        Status::InitiatorError.because(violation.to_string())
    }
}
