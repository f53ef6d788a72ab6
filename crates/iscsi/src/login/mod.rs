//! The login phase (RFC 7143 6.3, 11.12, 11.13), with no I/O.

mod chap;
mod identity;
mod parameters;
mod refusal;

pub use self::identity::Identity;
pub use self::identity::PORTAL_GROUP_TAG;
pub use self::refusal::Refusal;
pub use self::refusal::Status;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;

use chap::Authentication;
pub use parameters::{MAX_RECV_DATA_SEGMENT_LENGTH, Parameters};

use crate::directory::Directory;
use crate::pdu::{CONTINUE, Header, Pdu, ensure, opcode};
use crate::text::{self, Answers, Exchange, MAX_KEYS, Pair};

/// The longest data segment during login, in both directions.
pub const LOGIN_SEGMENT_LENGTH: usize = 8192;

const TRANSIT: u8 = 0x80;
const SECURITY_NEGOTIATION: u8 = 0;
const OPERATIONAL_NEGOTIATION: u8 = 1;
const FULL_FEATURE_PHASE: u8 = 3;
const ISID_AT: usize = 8;
const TSIH_AT: usize = 14;
const CID_AT: usize = 20;
const STATUS_AT: usize = 36;

fn response(request: &Header, flags: u8) -> Header {
    Header::new(opcode::LOGIN_RESPONSE, flags, request.task_tag())
        .with_bytes(ISID_AT, &request.bytes::<6>(ISID_AT))
}

impl Refusal {
    pub fn response(&self, request: &Header) -> Header {
        response(request, 0).with_bytes(STATUS_AT, &(self.status as u16).to_be_bytes())
    }
}

/// The last response, which names the new session.
pub fn with_tsih(response: Header, tsih: u16) -> Header {
    response.with_bytes(TSIH_AT, &tsih.to_be_bytes())
}

/// What a completed login has settled.
pub struct Established {
    pub identity: Identity,
    pub parameters: Parameters,
    pub cid: [u8; 2],
    /// The targets and credentials that it was checked against.
    pub directory: Arc<Directory>,
}

pub struct Step {
    pub response: Header,
    pub text: Bytes,
    /// Present if the response ends the login.
    pub established: Option<Established>,
}

pub struct Login {
    directory: Arc<Directory>,
    peer: IpAddr,
    /// Both from the first request on.
    stage: Option<(u8, [u8; 6])>,
    /// From the first complete text on.
    party: Option<(Identity, Authentication)>,
    exchange: Exchange,
    /// The keys received so far. None may change its value.
    seen: BTreeMap<String, String>,
    parameters: Parameters,
    declared_segment_length: bool,
}

impl Login {
    pub fn new(directory: Arc<Directory>, peer: IpAddr) -> Self {
        Self {
            directory,
            peer,
            stage: None,
            party: None,
            exchange: Exchange::default(),
            seen: BTreeMap::new(),
            parameters: Parameters::default(),
            declared_segment_length: false,
        }
    }

    pub fn initiator(&self) -> Option<&str> {
        self.party
            .as_ref()
            .map(|(identity, _)| &*identity.initiator)
    }

    pub fn step(&mut self, request: &Pdu) -> Result<Step, Refusal> {
        let header = &request.header;
        let (stage, next) = self.check(header)?;
        let isid = header.bytes(ISID_AT);
        if let Some(text) = self.exchange.receive(request.data, header.has(CONTINUE))? {
            // libiscsi cuts a long name short, also within a character.
            let text = String::from_utf8_lossy(&text);
            let answers = self.negotiate(&text::parse(text.as_bytes())?, stage, isid)?;
            self.exchange.answer(answers);
        }
        let mut step = Step {
            response: response(header, stage << 2),
            text: self.exchange.next_part(LOGIN_SEGMENT_LENGTH),
            established: None,
        };
        if self.exchange.is_answering() {
            step.response = response(header, CONTINUE | stage << 2);
        } else if let (Some(next), Some((identity, authentication))) = (next, &self.party)
            && authentication.allows_transit()?
        {
            self.stage = Some((next, isid));
            step.response = response(header, TRANSIT | stage << 2 | next);
            step.established = (next == FULL_FEATURE_PHASE).then(|| Established {
                identity: identity.clone(),
                parameters: self.parameters,
                cid: header.bytes(CID_AT),
                directory: self.directory.clone(),
            });
        }
        Ok(step)
    }

    /// Returns the request's stage, and the one that it asks to go on to.
    fn check(&mut self, header: &Header) -> Result<(u8, Option<u8>), Refusal> {
        if header.opcode() != opcode::LOGIN_REQUEST {
            return Err(Status::InvalidDuringLogin.because("it sent something else than a login"));
        }
        let version_min = header.0[3];
        if version_min > 0 {
            return Err(Status::UnsupportedVersion.because("it needs a later version of iSCSI"));
        }
        if header.bytes(TSIH_AT) != [0; 2] {
            return Err(Status::SessionDoesNotExist.because("a session has only one connection"));
        }
        let (stage, isid) = (header.flags() >> 2 & 3, header.bytes(ISID_AT));
        let expected = *self.stage.get_or_insert((stage, isid));
        ensure(
            expected == (stage, isid),
            "a login request that does not follow from its last",
        )?;
        let next = header.has(TRANSIT).then_some(header.flags() & 3);
        let forward = |next| next > stage && next != 2 && !header.has(CONTINUE);
        let legal = stage <= OPERATIONAL_NEGOTIATION && next.is_none_or(forward);
        ensure(legal, "an impossible login stage")?;
        Ok((stage, next))
    }

    fn negotiate(&mut self, pairs: &[Pair], stage: u8, isid: [u8; 6]) -> Result<Answers, Refusal> {
        for (key, value) in pairs {
            let earlier = self.seen.insert((*key).into(), (*value).into());
            ensure(
                earlier.is_none_or(|earlier| earlier == *value),
                "a key again, with another value",
            )?;
        }
        ensure(self.seen.len() <= MAX_KEYS, "too many keys")?;
        let held: usize = self.seen.values().map(String::len).sum();
        ensure(held <= text::MAX_TEXT_BYTES, "too much text")?;

        let mut answers = Answers::default();
        let (_, authentication) = match &mut self.party {
            Some(party) => party,
            party => {
                let identity =
                    Identity::declared(pairs, isid, |name| self.directory.full_name(name))?;
                let authentication =
                    Authentication::new(self.directory.admit(&identity, self.peer)?);
                if identity.target.is_some() {
                    answers.put("TargetPortalGroupTag", PORTAL_GROUP_TAG);
                }
                party.insert((identity, authentication))
            }
        };
        if stage == SECURITY_NEGOTIATION {
            authentication.step(pairs, &mut answers)?;
        } else {
            authentication.require_done()?;
            if !std::mem::replace(&mut self.declared_segment_length, true) {
                answers.put("MaxRecvDataSegmentLength", MAX_RECV_DATA_SEGMENT_LENGTH);
            }
        }
        self.parameters.negotiate(pairs, &mut answers)?;
        Ok(answers)
    }
}
