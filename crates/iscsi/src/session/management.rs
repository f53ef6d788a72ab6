//! Task management (RFC 7143 11.5, 11.6) and logout (11.14, 11.15).
//!
//! Both abort commands, and both report success only once no write of those can land any more.

use futures::FutureExt;
use hotplate_export::Settling;
use hotplate_net::ReplyQueue;

use super::aborted::Aborted;
use super::tasks::TaskId;
use super::wire::{Wire, wire};
use super::{Phase, Session};
use crate::pdu::{FINAL, Field, Header, opcode};
use crate::responder::{Rejection, StatSn, precedes};

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
const CLEAR_TASK_SET: u8 = 4;
const LOGICAL_UNIT_RESET: u8 = 5;
const TARGET_WARM_RESET: u8 = 6;
const TARGET_COLD_RESET: u8 = 7;
const TASK_REASSIGN: u8 = 8;

const FUNCTION_COMPLETE: u8 = 0;
const TASK_DOES_NOT_EXIST: u8 = 1;
const LUN_DOES_NOT_EXIST: u8 = 2;
const REASSIGNMENT_NOT_SUPPORTED: u8 = 4;
const FUNCTION_NOT_SUPPORTED: u8 = 5;
const FUNCTION_REJECTED: u8 = 255;

const CLOSE_THE_SESSION: u8 = 0;
const CLOSE_THE_CONNECTION: u8 = 1;
const REMOVE_FOR_RECOVERY: u8 = 2;

const CLOSED: u8 = 0;
const CID_NOT_FOUND: u8 = 1;
const RECOVERY_NOT_SUPPORTED: u8 = 2;
const CLEANUP_FAILED: u8 = 3;

/// The task management function, or the reason for a logout.
fn function(request: &Header) -> u8 {
    request.flags() & !FINAL
}

impl Session<'_> {
    pub(super) fn manage_tasks(&mut self, request: &Header, replies: &mut ReplyQueue) {
        let Some(nexus) = &mut self.nexus else {
            return;
        };
        nexus.refresh();
        let (function, victim) = (function(request), request.get(Field::REFERENCED_TASK_TAG));
        let open_on = self.tasks.lun_of(victim).filter(|_| function == ABORT_TASK);
        let lun = open_on.unwrap_or(request.lun());
        let settling = match function {
            ABORT_TASK => nexus.abort_task(lun, victim),
            ABORT_TASK_SET => nexus.abort_task_set(lun),
            CLEAR_TASK_SET => nexus.clear_task_set(lun),
            LOGICAL_UNIT_RESET => nexus.reset_unit(lun),
            TARGET_WARM_RESET | TARGET_COLD_RESET => Some(nexus.reset_target()),
            TASK_REASSIGN => return self.respond(request, REASSIGNMENT_NOT_SUPPORTED, replies),
            _ => return self.respond(request, FUNCTION_NOT_SUPPORTED, replies),
        };
        let Some(settling) = settling else {
            return self.respond(request, LUN_DOES_NOT_EXIST, replies);
        };
        let tasks = self.tasks.abort(|tag, task_lun| match function {
            ABORT_TASK => tag == victim,
            TARGET_WARM_RESET | TARGET_COLD_RESET => true,
            _ => task_lun.number() == lun.number(),
        });
        let mut response = FUNCTION_COMPLETE;
        if function == ABORT_TASK && tasks.is_empty() {
            // A command that was numbered and never sent counts as received and aborted.
            let ref_cmd_sn = request.get(Field::REF_CMD_SN);
            if self.responder.is_in_window(ref_cmd_sn)
                && precedes(ref_cmd_sn, request.get(Field::CMD_SN))
            {
                self.responder.acknowledge(ref_cmd_sn);
            } else {
                response = TASK_DOES_NOT_EXIST;
            }
        }
        self.respond_when_settled(request, response, tasks, settling);
    }

    pub(super) fn log_out(&mut self, request: &Header, replies: &mut ReplyQueue) {
        match function(request) {
            CLOSE_THE_CONNECTION if request.bytes(20) != self.cid => {
                self.respond(request, CID_NOT_FOUND, replies)
            }
            CLOSE_THE_SESSION | CLOSE_THE_CONNECTION => {
                self.phase = Phase::LoggingOut;
                let settling = self.nexus.as_ref().map(|nexus| nexus.abort_all());
                let tasks = self.tasks.abort(|_, _| true);
                self.respond_when_settled(request, CLOSED, tasks, settling.unwrap_or_default());
            }
            REMOVE_FOR_RECOVERY => self.respond(request, RECOVERY_NOT_SUPPORTED, replies),
            _ => self
                .responder
                .reject(request, Rejection::InvalidPduField, replies),
        }
    }

    fn respond_when_settled(
        &mut self,
        request: &Header,
        response: u8,
        tasks: Vec<TaskId>,
        settling: Settling,
    ) {
        let request = *request;
        let settled = tokio::time::timeout(
            self.membership.server.limits.abort_timeout,
            settling.settled(),
        );
        let aborted = settled.map(move |settled| Aborted {
            request,
            tasks,
            response: settled.is_ok().then_some(response),
        });
        self.aborts.push(aborted.boxed());
        self.responder.open_commands += 1;
    }

    pub(super) fn answer_abort(&mut self, aborted: Aborted, replies: &mut ReplyQueue) {
        let request = &aborted.request;
        self.responder.open_commands -= 1;
        self.tasks.forget(
            &aborted.tasks,
            aborted.response.is_some(),
            wire!(self, replies),
        );
        if request.opcode() == opcode::LOGOUT_REQUEST {
            self.nexus.iter().for_each(|nexus| nexus.logout());
            self.respond(request, aborted.response.unwrap_or(CLEANUP_FAILED), replies);
            self.phase = Phase::Over;
        } else {
            self.respond(
                request,
                aborted.response.unwrap_or(FUNCTION_REJECTED),
                replies,
            );
            if function(request) == TARGET_COLD_RESET {
                self.membership.close_other_sessions_of_target();
                self.phase = Phase::Over;
            }
        }
    }

    fn respond(&mut self, request: &Header, response: u8, replies: &mut ReplyQueue) {
        let opcode = match request.opcode() {
            opcode::LOGOUT_REQUEST => opcode::LOGOUT_RESPONSE,
            _ => opcode::TASK_MANAGEMENT_RESPONSE,
        };
        let header = Header::new(opcode, FINAL, request.task_tag()).with_response(response);
        self.responder.send(header, &[], StatSn::Advance, replies);
    }
}
