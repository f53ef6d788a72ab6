//! An origin that hangs: the target keeps answering, and never confirms an abort too early.

use std::time::Duration;

use hotplate_cache::Mode;
use hotplate_device::{Effect, Fault, Operation};
use hotplate_iscsi::Limits;
use hotplate_iscsi::pdu::{FINAL, opcode};

use crate::initiator::*;
use crate::reservations::{PREEMPT_AND_ABORT, REGISTER, RESERVE_ACTION, WRITE_EXCLUSIVE};
use crate::rig::{MIB, Rig, Setup, eventually};

pub const SOON: Duration = Duration::from_millis(200);
pub const OLD: [u8; 4096] = [1; 4096];

pub fn start(edit: impl FnOnce(&mut Limits)) -> Rig {
    let mut setup = Setup {
        mode: Mode::PassThrough,
        sector_sizes: vec![512, 512],
        ..Setup::default()
    };
    edit(&mut setup.limits);
    setup.start()
}

/// Sends a write of `OLD`, and returns its tag once it hangs in the origin. Later ones would not.
pub fn hung_write(rig: &Rig, initiator: &mut Initiator) -> u32 {
    rig.origins[0].inject(Fault::new(&[Operation::Write], Effect::Hold).times(1));
    // It answers any doubt about its session now, and not only once somebody listens.
    initiator.write(0, &[]);
    let tag = initiator.submit_write(0, &OLD);
    eventually("the write hangs", || rig.origins[0].counters().faults == 1);
    tag
}

/// Gives a wrong answer the time to come, and shows that none did.
#[track_caller]
pub fn assert_silent(initiator: &mut Initiator) {
    std::thread::sleep(SOON / 4);
    initiator.ping();
}

#[test]
fn pings_logins_path_checks_and_other_volumes_are_answered() {
    let rig = start(|_| {});
    let mut initiator = Initiator::ready(&rig, 1);
    hung_write(&rig, &mut initiator);
    initiator.ping();
    assert_eq!(initiator.status(&TEST_UNIT_READY), Status::Good);
    Initiator::ready(&rig, 2).ping();
    initiator.turn_to(1);
    assert_eq!(initiator.write(0, &[7; 512]), Status::Good);
}

#[test]
fn a_hung_read_is_aborted_at_once() {
    let rig = start(|_| {});
    let mut initiator = Initiator::ready(&rig, 1);
    rig.origins[0].inject(Fault::new(&[Operation::Read], Effect::Hold));
    let tag = initiator.submit(FINAL | READ, &read_cdb(0, 8), 4096, &[]);
    eventually("the read hangs", || rig.origins[0].counters().faults > 0);
    initiator.submit_management(1, tag);
    assert_eq!(initiator.management_response(), 0);
    rig.origins[0].clear_faults();
    assert_silent(&mut initiator);
}

#[test]
fn every_command_ends_in_bounded_time_also_those_that_wait_for_memory() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let mut initiator = Initiator::ready(&rig, 1);
    rig.origins[0].inject(Fault::new(&[Operation::Read], Effect::Hold));
    for _ in 0..16 {
        initiator.submit(FINAL | READ, &read_cdb(0, 65536), 32 * MIB, &[]);
    }
    let mut statuses: Vec<_> = (0..16)
        .map(|_| initiator.expect(opcode::SCSI_RESPONSE).0.0[3])
        .collect();
    statuses.sort();
    statuses.dedup();
    assert_eq!(statuses, [0x08], "BUSY");
}

#[test]
fn a_write_that_timed_out_cannot_overtake_a_later_one() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let (mut first, mut second) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    let tag = hung_write(&rig, &mut first);
    assert_eq!(first.finish(tag, &[]).status, Status::Busy);
    assert_eq!(second.write(7, &[2; 512]), Status::Busy);
    assert_eq!(
        rig.origins[0].counters().writes,
        1,
        "the later write was held back"
    );

    rig.origins[0].clear_faults();
    while second.write(0, &[2; 4096]) == Status::Busy {}
    assert_eq!(rig.origins[0].peek(0, 4096), [2; 4096]);
}

#[test]
fn each_abort_is_confirmed_only_once_the_write_has_landed() {
    for function in [1, 2, 4, 5, 6] {
        let rig = start(|_| {});
        let mut initiator = Initiator::ready(&rig, 1);
        let tag = hung_write(&rig, &mut initiator);
        initiator.submit_management(function, tag);
        assert_silent(&mut initiator);
        rig.origins[0].clear_faults();
        assert_eq!(initiator.management_response(), 0);
        assert_eq!(rig.origins[0].peek(0, 4096), OLD, "function {function}");
        initiator.ping();
    }
}

#[test]
fn an_abort_that_cannot_be_confirmed_is_rejected_in_bounded_time_and_so_is_its_repetition() {
    let rig = start(|limits| limits.abort_timeout = SOON);
    let mut initiator = Initiator::ready(&rig, 1);
    let tag = hung_write(&rig, &mut initiator);
    initiator.submit_management(1, tag);
    assert_eq!(initiator.finish(tag, &[]).status, Status::Busy);
    assert_eq!(initiator.management_response(), 255);
    for function in [1, 5] {
        initiator.submit_management(function, tag);
        assert_eq!(initiator.management_response(), 255);
    }
    initiator.submit_logout(0);
    assert_eq!(
        initiator.expect(opcode::LOGOUT_RESPONSE).0.0[2],
        3,
        "cleanup failed"
    );
}

#[test]
fn a_write_that_another_initiator_failed_to_abort_cannot_overtake_a_later_one() {
    let rig = start(|limits| limits.abort_timeout = SOON);
    let (mut victim, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    hung_write(&rig, &mut victim);
    other.submit_management(4, 0);
    assert_eq!(other.management_response(), 255);
    let later = other.submit_write(0, &[2; 4096]);
    assert_silent(&mut other);
    rig.origins[0].clear_faults();
    assert_eq!(other.finish(later, &[]).status, Status::Good);
    assert_eq!(rig.origins[0].peek(0, 4096), [2; 4096]);
}

#[test]
fn a_reset_waits_for_the_write_of_a_session_that_is_gone() {
    let rig = start(|_| {});
    hung_write(&rig, &mut Initiator::ready(&rig, 1));
    eventually("the session is gone", || rig.server.sessions().is_empty());
    let mut other = Initiator::ready(&rig, 2);
    other.submit_management(5, 0);
    assert_silent(&mut other);
    rig.origins[0].clear_faults();
    assert_eq!(other.management_response(), 0);
    assert_eq!(rig.origins[0].peek(0, 4096), OLD);
}

#[test]
fn a_reinstated_session_goes_on_at_once_but_not_past_the_old_write() {
    let rig = start(|_| {});
    let mut old = Initiator::ready(&rig, 1);
    hung_write(&rig, &mut old);
    let mut new = Initiator::ready(&rig, 1);
    assert!(old.receive().is_none());
    assert_eq!(new.write(8, &[2; 4096]), Status::Good);
    let read = new.submit(FINAL | READ, &read_cdb(0, 8), 4096, &[]);
    assert_silent(&mut new);
    rig.origins[0].clear_faults();
    assert_eq!(new.finish(read, &[]).data, OLD);
}

#[test]
fn preempt_and_abort_fences_at_once_but_completes_only_after_the_victims_write() {
    let rig = start(|_| {});
    let (mut victim, mut survivor) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    assert_eq!(victim.reservation(REGISTER, 0, [0, 1]), Status::Good);
    assert_eq!(survivor.reservation(REGISTER, 0, [0, 2]), Status::Good);
    assert_eq!(
        victim.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [1, 0]),
        Status::Good
    );
    let write = hung_write(&rig, &mut victim);

    let preempt = survivor.submit_reservation(PREEMPT_AND_ABORT, WRITE_EXCLUSIVE, [2, 1], 0);
    eventually("the victim is preempted", || {
        rig.units[0]
            .export()
            .reservations()
            .status()
            .registrations
            .len()
            == 1
    });
    assert_silent(&mut survivor);
    assert_eq!(victim.status(&TEST_UNIT_READY), Status::Check(6, 0x2A05));
    assert_eq!(victim.write(64, &[3; 512]), Status::Conflict);

    rig.origins[0].clear_faults();
    assert_eq!(survivor.finish(preempt, &[]).status, Status::Good);
    assert_eq!(rig.origins[0].peek(0, 4096), OLD);
    assert_eq!(victim.finish(write, &[]).status, Status::Aborted);
}

#[test]
fn a_session_whose_memory_is_held_by_hung_commands_can_still_fence() {
    for opcode in [0x88, 0x90] {
        let rig = start(|_| {});
        let mut initiator = Initiator::ready(&rig, 1);
        rig.origins[0].inject(Fault::new(&[Operation::Read], Effect::Hold));
        let mut cdb = [0; 16];
        (cdb[0], cdb[11]) = (opcode, 1);
        for _ in 0..2 {
            initiator.submit(
                FINAL | READ,
                &cdb,
                if opcode == 0x88 { 32 * MIB } else { 0 },
                &[],
            );
        }
        initiator.turn_to(1);
        initiator.submit(FINAL | READ, &read_cdb(0, 8), 4096, &[]);
        assert_silent(&mut initiator);
        assert_eq!(initiator.reservation(REGISTER, 0, [0, 1]), Status::Good);
    }
}

#[test]
fn long_discards_that_timed_out_hold_up_only_writes_to_their_ranges() {
    let mut setup = Setup {
        mode: Mode::PassThrough,
        size: 1 << 30,
        ..Setup::default()
    };
    setup.limits.command_timeout = SOON;
    let rig = setup.start();
    let mut initiator = Initiator::ready(&rig, 1);
    rig.origins[0].inject(Fault::new(&[Operation::Zero], Effect::Hold));
    let mut list = [0; 24];
    // Ten ranges of 64 MiB.
    for index in 0..10 {
        (list[1], list[3], list[13], list[17]) = (22, 16, 2 * index, 2);
        let tag = initiator.submit(FINAL | WRITE, &[0x42, 0, 0, 0, 0, 0, 0, 0, 24], 24, &list);
        assert_eq!(initiator.finish(tag, &[]).status, Status::Busy);
    }
    let mut attempts = (0..100).map(|_| initiator.write(0x18_0000, &[7; 512]));
    assert!(attempts.any(|status| status == Status::Good));
}
