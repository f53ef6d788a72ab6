//! Who logs in, and to what.

use hotplate_export::reservations::PortPair;
use hotplate_net::printable;

use crate::config::is_initiator_name;
use crate::login::{Refusal, Status};
use crate::text::{self, Pair};

/// Who logs in, and to what. Names are in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub initiator: String,
    pub isid: [u8; 6],
    /// `None` in a discovery session.
    pub target: Option<String>,
}

impl Identity {
    pub(crate) fn declared(
        pairs: &[Pair],
        isid: [u8; 6],
        full_name: impl Fn(String) -> String,
    ) -> Result<Self, Refusal> {
        let name = |key| match text::find(pairs, key) {
            Some(name) => Ok(name.to_lowercase()),
            None => Err(Status::MissingParameter.because(format!("it gave no {key}"))),
        };
        let initiator = name("InitiatorName")?;
        if !is_initiator_name(&initiator) {
            let reason = format!(
                "{} is too long for an initiator's name",
                printable(initiator)
            );
            return Err(Status::InitiatorError.because(reason));
        }
        let target = match text::find(pairs, "SessionType") {
            None | Some("Normal") => Some(full_name(name("TargetName")?)),
            Some("Discovery") => None,
            Some(_) => return Err(Status::SessionTypeNotSupported.because("unknown session type")),
        };
        Ok(Self {
            initiator,
            isid,
            target,
        })
    }

    /// Whether its ISID is of the random type (RFC 7143 11.12.5), which tells libiscsi and so QEMU.
    pub fn has_random_isid(&self) -> bool {
        self.isid[0] >> 6 == 0b10
    }

    /// The SCSI port names (RFC 7143 4.4.2). Stored reservations refer to these.
    pub fn ports(&self) -> Option<PortPair> {
        Some(PortPair {
            initiator: format!("{},i,0x{}", self.initiator, hex::encode(self.isid)),
            target: format!("{},t,0x{PORTAL_GROUP_TAG:04x}", self.target.as_ref()?),
        })
    }
}

/// All portals form one group, so a target has one port.
pub const PORTAL_GROUP_TAG: u16 = 1;
