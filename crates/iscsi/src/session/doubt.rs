//! Whether the initiator still means a session and its writes.
//!
//! libiscsi draws a new ISID at each reconnect, and sends its open commands again. What it sent on
//! the old connection may arrive at any time after that. But the same name also stands for the
//! live sessions of other paths and disks. So an older session is pinged, and its writes wait for
//! the answer, which only a live one gives. The same goes for a session whose write was overtaken by
//! another's while it waited, as when a host has failed over to its second path.

use crate::pdu::{Field, Header, opcode};

/// Both are counts of the reasons for doubt.
#[derive(Default)]
pub struct Doubt {
    /// At the last ping, whose transfer tag it is too.
    asked: u32,
    answered: u32,
}

impl Doubt {
    pub fn is_open(&self, reasons: u32) -> bool {
        self.answered != reasons
    }

    /// Returns the transfer tag of a ping that is to be sent.
    pub fn ask(&mut self, reasons: u32) -> Option<u32> {
        (std::mem::replace(&mut self.asked, reasons) != reasons).then_some(reasons)
    }

    pub fn hear(&mut self, header: &Header) {
        if header.opcode() == opcode::NOP_OUT && header.get(Field::TRANSFER_TAG) == self.asked {
            self.answered = self.asked;
        }
    }
}
