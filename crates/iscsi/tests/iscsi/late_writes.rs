//! A write that its initiator has given up never lands over a later one, also if nobody tells us.

use hotplate_iscsi::pdu::{FINAL, opcode};

use crate::hangs::{OLD, SOON, assert_silent, hung_write, start};
use crate::initiator::Status::*;
use crate::initiator::*;
use crate::reservations::{REGISTER, RESERVE_ACTION, WRITE_EXCLUSIVE};
use crate::rig::PATIENCE;

const NEW: [u8; 4096] = [2; 4096];

#[test]
fn one_that_is_under_way_lands_first() {
    let rig = start(|_| {});
    let mut old = Initiator::ready(&rig, 1);
    hung_write(&rig, &mut old);
    let mut new = Initiator::ready(&rig, 2);
    let later = new.submit_write(0, &NEW);
    assert_silent(&mut new);
    rig.origins[0].clear_faults();
    assert_eq!(new.finish(later, &[]).status, Good);
    assert_eq!(rig.origins[0].peek(0, 4096), NEW);
}

#[test]
fn one_whose_data_comes_late_lands_only_if_its_session_answers_a_ping() {
    for is_alive in [false, true] {
        let rig = start(|limits| limits.command_timeout = if is_alive { PATIENCE } else { SOON });
        let (mut other_path, mut old) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
        let tag = old.submit(FINAL | WRITE, &write_cdb(0, 8), 4096, &[]);
        let (r2t, _) = old.expect(opcode::R2T);
        while other_path.write(0, &NEW) == Busy {}
        old.is_alive = is_alive;
        old.answer_r2t(&r2t, &OLD);
        if !is_alive {
            old.expect(opcode::NOP_IN);
        }
        let outcome = (old.finish(tag, &[]).status, rig.origins[0].peek(0, 4096));
        assert_eq!(
            outcome,
            if is_alive {
                (Good, OLD.into())
            } else {
                (Busy, NEW.into())
            }
        );
    }
}

#[test]
fn one_that_arrives_after_a_reconnect_lands_only_if_its_session_answers_a_ping() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let (mut dead, mut live) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    let mut new = Initiator::ready(&rig, 3);
    while new.write(0, &NEW) == Busy {}
    dead.is_alive = false;
    let tag = dead.submit_write(0, &OLD);
    dead.expect(opcode::NOP_IN);
    assert_eq!(dead.finish(tag, &[]).status, Busy);
    assert_eq!(rig.origins[0].peek(0, 4096), NEW);
    assert!((0..100).any(|_| live.write(0, &OLD) == Good));
}

#[test]
fn a_read_after_a_reservation_waits_for_the_write_of_whoever_it_shuts_out() {
    for is_persistent in [false, true] {
        let rig = start(|_| {});
        let mut victim = Initiator::ready(&rig, 1);
        hung_write(&rig, &mut victim);
        let mut survivor = Initiator::ready(&rig, 2);
        if is_persistent {
            assert_eq!(survivor.reservation(REGISTER, 0, [0, 2]), Good);
            assert_eq!(
                survivor.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [2, 0]),
                Good
            );
        } else {
            assert_eq!(survivor.status(&RESERVE), Good);
        }
        assert_eq!(survivor.read(8, 4096), [0; 4096]);
        let read = survivor.submit(FINAL | READ, &read_cdb(0, 8), 4096, &[]);
        assert_silent(&mut survivor);
        rig.origins[0].clear_faults();
        assert_eq!(survivor.finish(read, &[]).data, OLD);
    }
}

#[test]
fn an_unmap_whose_list_comes_late_is_held_like_a_write() {
    let rig = start(|limits| limits.command_timeout = SOON);
    let mut old = Initiator::ready(&rig, 1);
    let tag = old.submit(FINAL | WRITE, &[0x42, 0, 0, 0, 0, 0, 0, 0, 24], 24, &[]);
    let (r2t, _) = old.expect(opcode::R2T);
    let mut new = Initiator::ready(&rig, 2);
    while new.write(0, &NEW) == Busy {}
    let mut list = [0; 24];
    (list[1], list[3], list[19]) = (22, 16, 8);
    old.is_alive = false;
    old.answer_r2t(&r2t, &list);
    old.expect(opcode::NOP_IN);
    assert_eq!(old.finish(tag, &[]).status, Busy);
    assert_eq!(rig.origins[0].peek(0, 4096), NEW);
}
