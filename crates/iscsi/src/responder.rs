//! Numbering and framing of all that the target sends, and the command window (RFC 7143 4.2.2).

use std::vec::Drain;

use bytes::Bytes;
use hotplate_net::ReplyQueue;

use crate::pdu::{Digests, FINAL, Field, Header, RESERVED_TAG, digest, opcode, padding};

/// Commands that a session may have open.
pub const QUEUE_DEPTH: u32 = 128;

/// Reasons in a Reject PDU (RFC 7143 11.17.1).
#[derive(Clone, Copy)]
pub enum Rejection {
    DataDigestError = 0x02,
    SnackReject = 0x03,
    ProtocolError = 0x04,
    CommandNotSupported = 0x05,
    ImmediateCommandReject = 0x06,
    InvalidPduField = 0x09,
}

/// Serial number arithmetic (RFC 1982).
pub fn precedes(earlier: u32, later: u32) -> bool {
    later.wrapping_sub(earlier).cast_signed() > 0
}

/// What a PDU does with StatSN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StatSn {
    Advance,
    Show,
    Omit,
}

pub struct Responder {
    pub digests: Digests,
    /// Commands that have been received and not answered. Each narrows the window.
    pub open_commands: u32,
    stat_sn: u32,
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
}

impl Responder {
    /// For a connection whose first PDU has this header.
    pub fn new(first: &Header) -> Self {
        let cmd_sn = first.get(Field::CMD_SN);
        Self {
            digests: Digests::default(),
            open_commands: 0,
            stat_sn: first.get(Field::EXP_STAT_SN),
            exp_cmd_sn: cmd_sn,
            max_cmd_sn: cmd_sn,
        }
    }

    pub fn is_in_window(&self, cmd_sn: u32) -> bool {
        let width = self
            .max_cmd_sn
            .wrapping_sub(self.exp_cmd_sn)
            .wrapping_add(1);
        cmd_sn.wrapping_sub(self.exp_cmd_sn) < width
    }

    /// Counts a command in the window as received. A single connection delivers in order, so a
    /// number that was skipped can never come, and is not waited for.
    pub fn acknowledge(&mut self, cmd_sn: u32) {
        self.exp_cmd_sn = cmd_sn.wrapping_add(1);
    }

    fn push_header(
        &mut self,
        header: Header,
        data_len: usize,
        stat_sn: StatSn,
        replies: &mut ReplyQueue,
    ) {
        let room = QUEUE_DEPTH.saturating_sub(self.open_commands);
        let last = self.exp_cmd_sn.wrapping_add(room).wrapping_sub(1);
        if precedes(self.max_cmd_sn, last) {
            self.max_cmd_sn = last;
        }
        let header = header
            .with_data_len(data_len)
            .with(
                Field::STAT_SN,
                if stat_sn == StatSn::Omit {
                    0
                } else {
                    self.stat_sn
                },
            )
            .with(Field::EXP_CMD_SN, self.exp_cmd_sn)
            .with(Field::MAX_CMD_SN, self.max_cmd_sn);
        self.stat_sn = self
            .stat_sn
            .wrapping_add((stat_sn == StatSn::Advance).into());
        replies.push_slice(&header.0);
        if self.digests.header {
            replies.push_slice(&digest([&header.0[..]]));
        }
    }

    /// Queues a PDU, with a copy of its data.
    pub fn send(&mut self, header: Header, data: &[u8], stat_sn: StatSn, replies: &mut ReplyQueue) {
        self.push_header(header, data.len(), stat_sn, replies);
        replies.push_slice(data);
        replies.push_slice(padding(data.len()));
        if self.digests.data && !data.is_empty() {
            replies.push_slice(&digest([data, padding(data.len())]));
        }
    }

    /// Queues a PDU whose data is sent from where it lies.
    pub fn send_shared(
        &mut self,
        header: Header,
        data: Drain<Bytes>,
        stat_sn: StatSn,
        replies: &mut ReplyQueue,
    ) {
        let pieces = data.as_slice().iter().map(|piece| &piece[..]);
        let len = pieces.clone().map(<[u8]>::len).sum();
        let data_digest = self
            .digests
            .data
            .then(|| digest(pieces.chain([padding(len)])));
        self.push_header(header, len, stat_sn, replies);
        data.for_each(|piece| replies.push_data(piece));
        replies.push_slice(padding(len));
        if let Some(data_digest) = data_digest {
            replies.push_slice(&data_digest);
        }
    }

    pub fn reject(&mut self, rejected: &Header, reason: Rejection, replies: &mut ReplyQueue) {
        let header = Header::new(opcode::REJECT, FINAL, RESERVED_TAG).with_response(reason as u8);
        self.send(header, &rejected.0, StatSn::Advance, replies);
    }
}
