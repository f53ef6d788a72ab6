//! A session's life: its window, pings, text, task management, reinstatement and end.

use std::time::Duration;

use hotplate_iscsi::pdu::{CONTINUE, FINAL, Field, Header, RESERVED_TAG, opcode};
use hotplate_iscsi::{Access, TargetConfig};

use crate::initiator::*;
use crate::rig::{Rig, Setup, TARGET, eventually};

#[test]
fn commands_outside_the_window_are_ignored() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    let next = initiator.cmd_sn;
    for cmd_sn in [
        next.wrapping_sub(1),
        initiator.max_cmd_sn.wrapping_add(1),
        next ^ 1 << 31,
    ] {
        initiator.cmd_sn = cmd_sn;
        initiator.submit_write(0, &[7; 512]);
    }
    initiator.cmd_sn = next;
    assert_eq!(initiator.read(0, 512), [0; 512]);
}

#[test]
fn immediate_commands_are_limited_too() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    for index in 0..=144 {
        let header = initiator.command_header(FINAL | WRITE, &write_cdb(0, 1), 512);
        initiator.send(
            header.with_bytes(0, &[IMMEDIATE | opcode::SCSI_COMMAND]),
            &[],
        );
        initiator.expect(if index < 144 {
            opcode::R2T
        } else {
            opcode::REJECT
        });
    }
    initiator.ping();
}

#[test]
fn unknown_pdus_are_rejected_and_the_session_goes_on() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    for (unknown, reason) in [(opcode::SNACK_REQUEST, 3), (0x1C, 5)] {
        initiator.send(Header::new(IMMEDIATE | unknown, FINAL, 77), &[]);
        let (header, rejected) = initiator.expect(opcode::REJECT);
        assert_eq!((header.0[2], rejected[0] & 0x3F), (reason, unknown));
    }
    initiator.ping();
}

#[test]
fn a_silent_initiator_is_pinged_and_stays_for_as_long_as_it_answers() {
    let mut setup = Setup::default();
    setup.limits.ping_after = Duration::from_millis(20);
    let rig = setup.start();
    let mut initiator = Initiator::connect(rig.portals[0], 1);
    assert_eq!(initiator.log_in(""), 0);
    for _ in 0..3 {
        let transfer_tag = initiator.expect(opcode::NOP_IN).0.get(Field::TRANSFER_TAG);
        assert_ne!(transfer_tag, RESERVED_TAG);
        let answer = Header::new(IMMEDIATE | opcode::NOP_OUT, FINAL, RESERVED_TAG);
        initiator.send(answer.with(Field::TRANSFER_TAG, transfer_tag), &[]);
    }
}

#[test]
fn an_initiator_that_ignores_pings_is_dropped() {
    let mut setup = Setup::default();
    setup.limits.ping_after = Duration::from_millis(20);
    setup.limits.ping_timeout = Duration::from_millis(20);
    let rig = setup.start();
    let mut initiator = Initiator::connect(rig.portals[0], 1);
    assert_eq!(initiator.log_in(""), 0);
    initiator.expect(opcode::NOP_IN);
    assert!(initiator.receive().is_none());
    assert!(rig.server.sessions().is_empty());
}

/// Sends a text request in pieces of five bytes, and gathers the answer.
fn ask(initiator: &mut Initiator, request: &str) -> String {
    let (tag, request) = (initiator.next_tag(), text(request));
    let mut pieces = request.chunks(5);
    let (mut transfer_tag, mut answer) = (RESERVED_TAG, Vec::new());
    loop {
        let piece = pieces.next().unwrap_or(&[]);
        let flags = if pieces.len() > 0 { CONTINUE } else { FINAL };
        let header = Header::new(opcode::TEXT_REQUEST, flags, tag);
        initiator.send(header.with(Field::TRANSFER_TAG, transfer_tag), piece);
        let (header, data) = initiator.expect(opcode::TEXT_RESPONSE);
        assert!(data.len() <= 8192);
        answer.extend(data);
        transfer_tag = header.get(Field::TRANSFER_TAG);
        if header.has(FINAL) {
            return String::from_utf8(answer).unwrap().replace('\0', " ");
        }
    }
}

#[test]
fn discovery_lists_a_thousand_targets_but_none_that_the_initiator_may_not_use() {
    let rig = Rig::start();
    rig.configure(|config| {
        config.targets.extend((0..1024).map(|n| TargetConfig {
            name: format!("{TARGET}-{n}"),
            late_luns: Default::default(),
            luns: Default::default(),
            access: Access {
                initiators: vec![if n == 7 { "iqn.2026-12.example:other" } else { NAME }.into()],
                ..Access::default()
            },
        }));
    });
    let mut initiator = Initiator::connect(rig.portals[0], 1);
    let pairs = format!("InitiatorName={NAME} SessionType=Discovery");
    assert_eq!(initiator.login_step(OPERATIONAL_TO_FULL, &pairs), 0);
    let all = ask(&mut initiator, "SendTargets=All");
    assert_eq!(all.matches("TargetName=").count(), 1024);
    assert!(!all.contains(&format!("{TARGET}-7 ")));

    let own = format!("TargetName={TARGET} TargetAddress={},1 ", rig.portals[0]);
    assert_eq!(ask(&mut initiator, &format!("SendTargets={TARGET}")), own);
    let mut normal = Initiator::ready(&rig, 1);
    assert_eq!(ask(&mut normal, "SendTargets="), own);
    let refused = "SendTargets=Reject MaxBurstLength=Reject X-a=NotUnderstood ";
    assert_eq!(
        ask(&mut normal, "SendTargets=All MaxBurstLength=512 X-a=1"),
        refused
    );
}

#[test]
fn every_task_management_function_gets_its_answer() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    // No such task, CLEAR ACA, TASK REASSIGN, an unknown function, and no such LUN.
    for (lun, function, response) in [(0, 1, 1), (0, 3, 5), (0, 8, 4), (0, 99, 5), (5, 5, 2)] {
        initiator.lun = lun;
        initiator.submit_management(function, 12345);
        assert_eq!(
            initiator.management_response(),
            response,
            "function {function}"
        );
    }
    initiator.lun = 0;
    // ABORT TASK, ABORT TASK SET, CLEAR TASK SET, and the two resets that keep the session.
    for (function, attention) in [
        (1, None),
        (2, None),
        (4, None),
        (5, Some(0x2903)),
        (6, Some(0x2900)),
    ] {
        let tag = initiator.submit(FINAL | WRITE, &write_cdb(0, 1), 512, &[]);
        let (r2t, _) = initiator.expect(opcode::R2T);
        initiator.submit_management(function, tag);
        assert_eq!(initiator.management_response(), 0);
        initiator.answer_r2t(&r2t, &[7; 512]);
        if let Some(code) = attention {
            assert_eq!(initiator.status(&TEST_UNIT_READY), Status::Check(6, code));
        }
        assert_eq!(initiator.read(0, 512), [0; 512]);
        assert_eq!(initiator.max_cmd_sn, initiator.cmd_sn.wrapping_add(127));
    }
    let mut other = Initiator::ready(&rig, 2);
    initiator.submit_management(7, RESERVED_TAG);
    assert_eq!(initiator.management_response(), 0);
    assert!(initiator.receive().is_none() && other.receive().is_none());
}

#[test]
fn a_reset_stops_another_initiators_write_that_still_waits_for_data() {
    let rig = Rig::start();
    let (mut writer, mut resetter) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    writer.submit(FINAL | WRITE, &write_cdb(0, 8), 4096, &[]);
    let (r2t, _) = writer.expect(opcode::R2T);
    resetter.submit_management(5, RESERVED_TAG);
    assert_eq!(resetter.management_response(), 0);
    writer.answer_r2t(&r2t, &[7; 4096]);
    assert_eq!(
        writer.finish(r2t.task_tag(), &[]).status,
        Status::Check(6, 0x2903)
    );
    assert_eq!(writer.read(0, 4096), [0; 4096]);
}

#[test]
fn an_ordered_command_runs_between_the_earlier_and_the_later_ones() {
    const ORDERED: u8 = 2;
    const HEAD_OF_QUEUE: u8 = 3;
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    initiator.submit(FINAL | WRITE, &write_cdb(0, 1), 512, &[]);
    let (r2t, _) = initiator.expect(opcode::R2T);
    let ordered = initiator.submit(FINAL | READ | ORDERED, &read_cdb(0, 1), 512, &[]);
    let later = initiator.submit_write(0, &[2; 512]);
    let urgent = initiator.submit(FINAL | HEAD_OF_QUEUE, &TEST_UNIT_READY, 0, &[]);
    assert_eq!(initiator.finish(urgent, &[]).status, Status::Good);
    initiator.answer_r2t(&r2t, &[1; 512]);
    assert_eq!(
        initiator.expect(opcode::SCSI_RESPONSE).0.task_tag(),
        r2t.task_tag()
    );
    assert_eq!(initiator.finish(ordered, &[]).data, [1; 512]);
    assert_eq!(initiator.finish(later, &[]).status, Status::Good);
}

#[test]
fn the_same_isid_replaces_a_session_and_another_adds_a_path() {
    let rig = Rig::start();
    let (mut old, mut other_path) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    assert_eq!(old.write(0, &[7; 512]), Status::Good);
    let mut new = Initiator::ready(&rig, 1);
    assert!(old.receive().is_none());
    assert_eq!(new.read(0, 512), [7; 512]);
    assert_eq!(other_path.read(0, 512), [7; 512]);
    let isids: Vec<_> = rig
        .server
        .sessions()
        .into_iter()
        .map(|session| session.isid)
        .collect();
    assert_eq!(isids, ["800000000002", "800000000001"]);
}

#[test]
fn logout_is_answered_and_ends_the_session() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    for (reason, response) in [(2, 2), (0, 0)] {
        initiator.submit_logout(reason);
        assert_eq!(initiator.expect(opcode::LOGOUT_RESPONSE).0.0[2], response);
    }
    assert!(initiator.receive().is_none());
    eventually("the session is gone", || rig.server.sessions().is_empty());
}

#[test]
fn a_stopping_server_completes_open_commands() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    initiator.submit(FINAL | WRITE, &write_cdb(0, 1), 512, &[]);
    let (r2t, _) = initiator.expect(opcode::R2T);
    rig.stop.cancel();
    initiator.answer_r2t(&r2t, &[7; 512]);
    assert_eq!(initiator.expect(opcode::SCSI_RESPONSE).0.0[3], 0);
    assert!(initiator.receive().is_none());
}
