//! A session in its full feature phase: takes PDUs and queues replies, and never waits itself.

mod aborted;
mod discovery;
mod doubt;
mod management;
mod tasks;
mod text_requests;
mod transfer;
mod wire;

use std::io;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use doubt::Doubt;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hotplate_net::{Endpoint, ReplyQueue};
use hotplate_scsi::Nexus;
use tasks::TaskSet;
use tokio::time::Instant;

use self::aborted::Aborted;
use self::text_requests::TextRequests;
use self::wire::{Wire, wire};
use crate::login::{Established, Parameters};
use crate::pdu::{Digests, FINAL, Field, Header, Pdu, RESERVED_TAG, Violation, opcode};
use crate::responder::{QUEUE_DEPTH, Rejection, Responder, StatSn};
use crate::server::Membership;

/// Immediate commands pass the window, so they have a limit of their own.
const MAX_IMMEDIATE_COMMANDS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// The server stops: open commands are completed, and new ones left for the next login.
    Stopping,
    LoggingOut,
    Over,
}

pub struct Session<'a> {
    membership: &'a Membership,
    cid: [u8; 2],
    parameters: Parameters,
    responder: Responder,
    phase: Phase,
    tasks: TaskSet,
    /// `None` in a discovery session.
    nexus: Option<Nexus>,
    /// Task management and logout requests that wait for writes to land.
    aborts: FuturesUnordered<BoxFuture<'static, Aborted>>,
    text: TextRequests,
    doubt: Doubt,
    /// Whether there was a sign of life since the last tick.
    alive: bool,
    silent_since: Instant,
    pinged: bool,
}

impl<'a> Session<'a> {
    pub fn new(
        membership: &'a Membership,
        login: &Established,
        nexus: Option<Nexus>,
        responder: Responder,
        endpoint: &Endpoint,
    ) -> Self {
        let timeout = membership.server.limits.command_timeout;
        Self {
            membership,
            cid: login.cid,
            parameters: login.parameters,
            responder,
            phase: Phase::Serving,
            tasks: TaskSet::new(endpoint.allowance.clone(), timeout),
            nexus,
            aborts: FuturesUnordered::new(),
            text: TextRequests::new(endpoint),
            doubt: Doubt::default(),
            alive: true,
            silent_since: Instant::now(),
            pinged: false,
        }
    }

    pub fn digests(&self) -> Digests {
        self.parameters.digests
    }

    pub fn is_owed_data(&self) -> bool {
        self.tasks.is_owed_data()
    }

    pub fn is_stopping(&self) -> bool {
        self.phase != Phase::Serving
    }

    pub fn stop(&mut self) {
        self.phase = Phase::Stopping;
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Over
            || self.phase == Phase::Stopping && self.responder.open_commands == 0
    }

    pub fn note_life(&mut self) {
        self.alive = true;
    }

    pub fn receive(&mut self, pdu: &Pdu, replies: &mut ReplyQueue) -> Result<(), Violation> {
        self.alive = true;
        let header = &pdu.header;
        if pdu.damaged {
            // At error recovery level 0 the initiator recovers by logging in again.
            self.responder
                .reject(header, Rejection::DataDigestError, replies);
            return Err(Violation("a PDU with a wrong data digest"));
        }
        self.doubt.hear(header);
        self.check_is_meant(replies);
        let handled = match header.opcode() {
            opcode::DATA_OUT => self.tasks.data_out(pdu, wire!(self, replies)),
            opcode::LOGIN_REQUEST => Err(Violation("a login request after its login")),
            opcode::NOP_OUT..=opcode::LOGOUT_REQUEST => self.command(pdu, replies),
            other => {
                let reason = match other {
                    opcode::SNACK_REQUEST => Rejection::SnackReject,
                    _ => Rejection::CommandNotSupported,
                };
                self.responder.reject(header, reason, replies);
                Ok(())
            }
        };
        handled.inspect_err(|_| {
            self.responder
                .reject(header, Rejection::ProtocolError, replies)
        })
    }

    /// Handles one of the PDUs that have a CmdSN.
    fn command(&mut self, pdu: &Pdu, replies: &mut ReplyQueue) -> Result<(), Violation> {
        let header = &pdu.header;
        let cmd_sn = header.get(Field::CMD_SN);
        if self.phase != Phase::Serving {
            return Ok(());
        } else if !header.is_immediate() {
            // Commands outside the window are ignored without a word (RFC 7143 4.2.2.1).
            if !self.responder.is_in_window(cmd_sn) {
                return Ok(());
            }
            self.responder.acknowledge(cmd_sn);
        } else if header.opcode() != opcode::NOP_OUT
            && self.responder.open_commands >= QUEUE_DEPTH + MAX_IMMEDIATE_COMMANDS
        {
            self.responder
                .reject(header, Rejection::ImmediateCommandReject, replies);
            return Ok(());
        }
        match (header.opcode(), &mut self.nexus) {
            (opcode::SCSI_COMMAND, Some(nexus)) => {
                self.tasks.command(pdu, nexus, wire!(self, replies))?
            }
            (opcode::TASK_MANAGEMENT_REQUEST, Some(_)) => self.manage_tasks(header, replies),
            (opcode::NOP_OUT, _) => answer_ping(pdu, wire!(self, replies)),
            (opcode::TEXT_REQUEST, _) => self.text_request(pdu, replies)?,
            (opcode::LOGOUT_REQUEST, _) => self.log_out(header, replies),
            _ => return Err(Violation("a SCSI request in a discovery session")),
        }
        Ok(())
    }

    /// Answers the commands and aborts that have ended, and starts those that now can.
    pub fn poll(&mut self, cx: &mut Context<'_>, replies: &mut ReplyQueue) {
        while !self.aborts.is_empty()
            && let Poll::Ready(Some(aborted)) = self.aborts.poll_next_unpin(cx)
        {
            self.answer_abort(aborted, replies);
        }
        self.check_is_meant(replies);
        self.tasks.poll(cx, wire!(self, replies));
        self.check_is_meant(replies);
    }

    /// To be called before any command may be admitted. A session with no write is left in peace.
    fn check_is_meant(&mut self, replies: &mut ReplyQueue) {
        let reasons = self
            .membership
            .namesakes
            .load(Ordering::Acquire)
            .wrapping_add(self.tasks.overtaken);
        self.tasks.holds_writes = self.doubt.is_open(reasons);
        if self.tasks.holds_writes
            && self.tasks.has_waiting_write()
            && let Some(tag) = self.doubt.ask(reasons)
        {
            self.ping(tag, replies);
        }
    }

    fn ping(&mut self, transfer_tag: u32, replies: &mut ReplyQueue) {
        let ping = Header::new(opcode::NOP_IN, FINAL, RESERVED_TAG)
            .with(Field::TRANSFER_TAG, transfer_tag);
        self.responder.send(ping, &[], StatSn::Show, replies);
    }

    /// Does what depends on time. Fails if the initiator has been silent for too long.
    pub fn tick(&mut self, replies: &mut ReplyQueue) -> io::Result<()> {
        let (now, limits) = (Instant::now(), self.membership.server.limits);
        self.tasks.expire_waiting(now, wire!(self, replies));
        if let Some(nexus) = &mut self.nexus {
            nexus.refresh();
        }
        if std::mem::take(&mut self.alive) {
            (self.silent_since, self.pinged) = (now, false);
        }
        let silence = now - self.silent_since;
        if !self.pinged && silence >= limits.ping_after {
            (self.silent_since, self.pinged) = (now, true);
            // A discovery session may not be pinged, so it simply runs out.
            if self.nexus.is_some() {
                self.ping(0, replies);
            }
        } else if self.pinged && silence >= limits.ping_timeout {
            let why = format!(
                "the initiator was silent for {:?}",
                limits.ping_after + limits.ping_timeout
            );
            return Err(io::Error::new(io::ErrorKind::TimedOut, why));
        }
        Ok(())
    }
}

/// RFC 7143 11.18. A NOP-Out without a task tag answers our own ping.
fn answer_ping(ping: &Pdu, wire: &mut Wire) {
    if ping.header.task_tag() != RESERVED_TAG {
        let header = Header::new(opcode::NOP_IN, FINAL, ping.header.task_tag());
        let echo = &ping.data[..ping.data.len().min(wire.parameters.max_send_length)];
        wire.send(
            header.with(Field::TRANSFER_TAG, RESERVED_TAG),
            echo,
            StatSn::Advance,
        );
    }
}
