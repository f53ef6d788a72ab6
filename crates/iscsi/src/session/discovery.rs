//! Text requests after login (RFC 7143 11.10, 11.11), and SendTargets (appendix C).

use hotplate_net::ReplyQueue;

use super::Session;
use crate::login::{PORTAL_GROUP_TAG, Parameters};
use crate::pdu::{CONTINUE, FINAL, Field, Header, Pdu, RESERVED_TAG, Violation, ensure, opcode};
use crate::responder::{Rejection, StatSn};
use crate::text::{self, Answers, Exchange, MAX_TEXT_BYTES};

/// Only one exchange is open at a time, so one tag serves them all.
const TRANSFER_TAG: u32 = 1;

impl Session<'_> {
    pub(super) fn text_request(
        &mut self,
        pdu: &Pdu,
        replies: &mut ReplyQueue,
    ) -> Result<(), Violation> {
        let (header, tag) = (&pdu.header, pdu.header.task_tag());
        ensure(
            !(header.has(FINAL) && header.has(CONTINUE)),
            "text that both ends and goes on",
        )?;
        match header.get(Field::TRANSFER_TAG) {
            RESERVED_TAG => self.text.exchange = Exchange::default(),
            TRANSFER_TAG if self.text.open == Some(tag) => {}
            _ => {
                self.responder
                    .reject(header, Rejection::InvalidPduField, replies);
                return Ok(());
            }
        }
        if let Some(request) = self.text.exchange.receive(pdu.data, header.has(CONTINUE))? {
            let mut answers = Answers::default();
            for (key, value) in text::parse(&request)? {
                match key {
                    "SendTargets" => self.send_targets(&value.to_lowercase(), &mut answers),
                    "MaxRecvDataSegmentLength" => self.parameters.declare_segment_length(value)?,
                    "InitiatorAlias" => {}
                    _ => answers.put(key, Parameters::refusal(key)),
                }
            }
            self.text.exchange.answer(answers);
        }
        let part = self
            .text
            .exchange
            .next_part(self.parameters.max_send_length.min(MAX_TEXT_BYTES));
        let (flags, transfer_tag) = match self.text.exchange.is_answering() {
            true => (CONTINUE, TRANSFER_TAG),
            false if header.has(FINAL) => (FINAL, RESERVED_TAG),
            false => (0, TRANSFER_TAG),
        };
        self.text.open = (flags != FINAL).then_some(tag);
        let response =
            Header::new(opcode::TEXT_RESPONSE, flags, tag).with(Field::TRANSFER_TAG, transfer_tag);
        self.responder
            .send(response, &part, StatSn::Advance, replies);
        Ok(())
    }

    /// Lists only targets that this initiator is allowed on, and in a normal session only its own.
    fn send_targets(&self, asked: &str, answers: &mut Answers) {
        let identity = &self.membership.identity;
        if asked == "all" && identity.target.is_some() {
            return answers.put("SendTargets", "Reject");
        }
        let directory = self.membership.server.directory();
        let portals = self.text.reachable(&directory.portals);
        for (name, target) in &directory.targets {
            let wanted = match &identity.target {
                None => asked == "all" || asked == name,
                Some(own) => own == name && (asked.is_empty() || asked == name),
            };
            if wanted
                && target
                    .access
                    .allows(&identity.initiator, self.text.peer.ip())
            {
                answers.put("TargetName", name);
                for portal in &portals {
                    answers.put("TargetAddress", format_args!("{portal},{PORTAL_GROUP_TAG}"));
                }
            }
        }
    }
}
