//! Trouble that may pass is answered in a way that Linux and QEMU both try again after.

use hotplate_device::{Effect, Fault, Operation};
use hotplate_iscsi::pdu::FINAL;
use hotplate_scsi::LateUnit;

use crate::hangs::{OLD, SOON, assert_silent, hung_write, start};
use crate::initiator::Status::*;
use crate::initiator::*;
use crate::reservations::{REGISTER, RESERVE_ACTION, WRITE_EXCLUSIVE};
use crate::rig::{Rig, TARGET, eventually};

const ORDERED: u8 = 2;
const LINUX: u8 = 0;

fn make_late(rig: &Rig, luns: &[u16]) {
    rig.configure(|config| {
        let target = &mut config.targets[0];
        for lun in luns {
            let id = Some(target.luns.remove(lun).unwrap().export().disk().info().id);
            let identity = Default::default();
            target.late_luns.insert(*lun, LateUnit { identity, id });
        }
    });
}

#[test]
fn commands_wait_for_an_origin_that_is_away_and_then_succeed() {
    let rig = start(|_| {});
    let (mut initiator, origin) = (Initiator::ready(&rig, 1), &rig.origins[0]);
    let write_same = cdb16(0x93, 0, 8, 8);
    let commands: [(u8, Vec<u8>, &[u8]); 4] = [
        (READ, read_cdb(0, 8), &[]),
        (WRITE, write_cdb(0, 8), &OLD),
        (WRITE, write_same.clone(), &[0; 512]),
        (WRITE, write_same, &[5; 512]),
    ];
    for (direction, cdb, data) in commands {
        let (before, all) = (
            origin.counters().faults,
            [Operation::Read, Operation::Write, Operation::Zero],
        );
        origin.inject(Fault::new(&all, Effect::Unreachable));
        let len = if data.is_empty() { 4096 } else { data.len() };
        let tag = initiator.submit(FINAL | direction, &cdb, len, data);
        eventually("it has been tried again", || {
            origin.counters().faults > before + 1
        });
        origin.clear_faults();
        assert_eq!(initiator.finish(tag, &[]).status, Good, "{cdb:02x?}");
    }
    assert_eq!(origin.peek(0, 8192), [OLD, [5; 4096]].concat());
}

#[test]
fn an_origin_that_stays_away_is_no_medium_error() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let mut initiator = Initiator::ready(&rig, 1);
    rig.origins[0].inject(Fault::new(
        &[Operation::Read, Operation::Write],
        Effect::Unreachable,
    ));
    assert_eq!(initiator.data_in(&read_cdb(0, 8), 4096).status, Busy);
    assert_eq!(initiator.write(0, &OLD), Busy);
    // The write no longer waits for the origin, so nothing stands in the way of an abort.
    initiator.submit_management(5, 0);
    assert_eq!(initiator.management_response(), 0);
}

#[test]
fn a_write_same_has_longer_than_a_write() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let mut initiator = Initiator::ready(&rig, 1);
    rig.origins[0].inject(Fault::new(&[Operation::Write], Effect::Hold));
    let long = initiator.submit(FINAL | WRITE, &cdb16(0x93, 0, 8, 8), 512, &[5; 512]);
    // `finish` takes no answer to another command.
    assert_eq!(initiator.write(64, &OLD), Busy);
    assert_eq!(initiator.finish(long, &[]).status, Busy);
}

#[test]
fn an_ordered_command_waits_for_its_own_unit_alone() {
    let rig = start(|_| {});
    let mut initiator = Initiator::ready(&rig, 1);
    let write = hung_write(&rig, &mut initiator);
    let behind = initiator.submit(FINAL | READ | ORDERED, &read_cdb(8, 8), 4096, &[]);
    initiator.turn_to(1);
    let beside = initiator.submit(FINAL | READ | ORDERED, &read_cdb(0, 8), 4096, &[]);
    assert_eq!(initiator.finish(beside, &[]).status, Good);
    assert_eq!(initiator.write(0, &OLD), Good);
    assert_silent(&mut initiator);
    rig.origins[0].clear_faults();
    assert_eq!(initiator.finish(write, &[]).status, Good);
    assert_eq!(initiator.finish(behind, &[]).status, Good);
}

#[test]
fn another_hosts_reset_ends_a_command_with_an_answer_that_is_retried() {
    for (function, status) in [(4, Busy), (5, Check(6, 0x2903)), (6, Check(6, 0x2900))] {
        let rig = start(|_| {});
        let (mut resetter, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
        // It keeps the other from writing, but not from reading.
        assert_eq!(resetter.reservation(REGISTER, 0, [0, 1]), Good);
        assert_eq!(
            resetter.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [1, 0]),
            Good
        );
        rig.origins[0].inject(Fault::new(&[Operation::Read], Effect::Hold));
        let read = other.submit(FINAL | READ, &read_cdb(0, 8), 4096, &[]);
        eventually("the read hangs", || rig.origins[0].counters().faults > 0);
        resetter.submit_management(function, 0);
        assert_eq!(resetter.management_response(), 0);
        rig.origins[0].clear_faults();
        assert_eq!(other.finish(read, &[]).status, status);
    }
}

#[test]
fn a_late_unit_is_listed_as_the_same_disk_and_is_becoming_ready() {
    let rig = start(|_| {});
    let mut linux = Initiator::connect(rig.portals[0], 1);
    linux.isid_type = LINUX;
    assert_eq!(linux.log_in(""), 0);
    let reports = [
        &[0x12, 0, 0, 0, 255][..],
        &[0x12, 1, 0x83, 0, 255],
        &[0xA0, 0, 0, 0, 0, 0, 0, 0, 0, 255],
    ];
    let ask = |initiator: &mut Initiator| reports.map(|cdb| initiator.data_in(cdb, 255).data);
    let when_ready = ask(&mut linux);
    make_late(&rig, &[0]);
    assert_eq!(ask(&mut linux), when_ready);
    assert_eq!(linux.status(&TEST_UNIT_READY), Check(2, 0x0401));
    assert_eq!(linux.write(0, &OLD), Check(2, 0x0401));
    rig.configure(|_| {});
    linux.turn_to(0);
}

#[test]
fn qemus_command_waits_for_a_late_unit_since_it_would_fail_for_not_ready() {
    let rig = start(|_| {});
    let mut qemu = Initiator::ready(&rig, 1);
    make_late(&rig, &[0]);
    let write = qemu.submit_write(0, &OLD);
    assert_silent(&mut qemu);
    rig.configure(|_| {});
    assert_eq!(qemu.finish(write, &[]).status, Busy);
    qemu.turn_to(0);
}

#[test]
fn a_login_to_a_target_with_only_late_units_is_told_to_try_again() {
    let rig = start(|_| {});
    make_late(&rig, &[0, 1]);
    assert_eq!(Initiator::connect(rig.portals[0], 1).log_in(""), 0x0301);
    make_late(&rig, &[0]);
    assert_eq!(Initiator::connect(rig.portals[0], 1).log_in(""), 0);
}

#[test]
fn any_initiator_name_is_taken_and_shown_escaped_and_a_target_answers_to_its_bare_name() {
    let rig = Rig::start();
    let mut initiator = Initiator::connect(rig.portals[0], 1);
    let text = b"InitiatorName=kvm:Win 10 \"x\"\n\x1b[2J\xc3\0TargetName=Test\0";
    initiator.send(initiator.login_header(OPERATIONAL_TO_FULL), text);
    assert_eq!(initiator.receive().unwrap().0.0[36..38], [0, 0]);
    initiator.turn_to(0);
    assert_eq!(initiator.reservation(0, 0, [0, 1]), Good);
    let (session, shown) = (
        &rig.server.sessions()[0],
        r#"kvm:win 10 \"x\"\n\u{1b}[2j\u{fffd}"#,
    );
    assert_eq!(
        (&*session.initiator, session.target.as_deref()),
        (shown, Some(TARGET))
    );
    assert!(
        rig.units[0].export().reservations().status().registrations[0]
            .initiator_port
            .starts_with(shown)
    );
    assert!(rig.units[0].export().clients()[0].contains(shown));
}
