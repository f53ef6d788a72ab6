//! What a task needs in order to answer.

use hotplate_net::ReplyQueue;

use crate::login::Parameters;
use crate::pdu::Header;
use crate::responder::{Responder, StatSn};

/// What is needed to send a PDU.
pub(crate) struct Wire<'a> {
    pub(crate) responder: &'a mut Responder,
    pub(crate) parameters: &'a Parameters,
    pub(crate) replies: &'a mut ReplyQueue,
}

impl Wire<'_> {
    pub(crate) fn send(&mut self, header: Header, data: &[u8], stat_sn: StatSn) {
        self.responder.send(header, data, stat_sn, self.replies);
    }
}

/// Borrows only the fields that a [`Wire`] needs, which a method could not.
macro_rules! wire {
    ($session:ident, $replies:ident) => {
        &mut Wire {
            responder: &mut $session.responder,
            parameters: &$session.parameters,
            replies: $replies,
        }
    };
}
pub(super) use wire;
