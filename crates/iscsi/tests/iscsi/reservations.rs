//! Reservations, where the conformance suite does not look.

use hotplate_export::WriteCache;
use hotplate_export::reservations::{ReservationKind, ReservationStatus};
use hotplate_iscsi::pdu::{FINAL, Field, opcode};

use crate::initiator::Status::{Check, Conflict, Good};
use crate::initiator::*;
use crate::rig::{Rig, eventually};

pub const REGISTER: u8 = 0;
pub const RESERVE_ACTION: u8 = 1;
const RELEASE_ACTION: u8 = 2;
const PREEMPT: u8 = 4;
pub const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE: u8 = 6;

pub const WRITE_EXCLUSIVE: u8 = 1;
const EXCLUSIVE_ACCESS: u8 = 3;
const REGISTRANTS_ONLY: u8 = 5;
const ALL_REGISTRANTS: u8 = 7;

/// Its key is its ISID.
fn registered(rig: &Rig, isid: u8) -> Initiator {
    let mut initiator = Initiator::ready(rig, isid);
    assert_eq!(initiator.reservation(REGISTER, 0, [0, isid.into()]), Good);
    initiator
}

fn register_with_aptpl(initiator: &mut Initiator, key: u64) {
    let tag = initiator.submit_reservation(REGISTER_AND_IGNORE, 0, [0, key], 0x01);
    assert_eq!(initiator.finish(tag, &[]).status, Good);
}

#[test]
fn a_host_locked_out_by_its_old_isid_shows_in_the_status_and_can_be_let_in() {
    let rig = Rig::start();
    let mut old = registered(&rig, 1);
    assert_eq!(
        old.reservation(RESERVE_ACTION, EXCLUSIVE_ACCESS, [1, 0]),
        Good
    );
    assert!(rig.units[0].export().reservations().status().registrations[0].connected);
    drop(old);
    let mut new = Initiator::ready(&rig, 2);
    assert_eq!(new.write(0, &[7; 512]), Conflict);

    eventually("the holder is gone", || {
        !rig.units[0].export().reservations().status().registrations[0].connected
    });
    let status = rig.units[0].export().reservations().status();
    let holder = &status.registrations[0];
    assert_eq!(
        status.persistent_type,
        Some(ReservationKind::ExclusiveAccess)
    );
    assert_eq!(holder.initiator_port, format!("{NAME},i,0x800000000001"));
    assert_eq!((holder.holder, &*holder.key), (true, "0x1"));

    rig.block_on(rig.units[0].export().reservations().clear())
        .unwrap();
    assert_eq!(new.write(0, &[7; 512]), Good);
    assert_eq!(
        rig.units[0].export().reservations().status(),
        ReservationStatus::default()
    );
}

#[test]
fn a_plain_reservation_shows_its_holder_and_ends_with_its_session() {
    let rig = Rig::start();
    let (mut holder, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    assert_eq!(holder.status(&RESERVE), Good);
    assert_eq!(
        rig.units[0].export().reservations().status().reserved_by,
        Some(format!("{NAME},i,0x800000000001"))
    );
    assert!(rig.units[0].export().reservations().is_restricted());
    assert_eq!(other.write(0, &[7; 512]), Conflict);
    assert_eq!(other.reservation(REGISTER, 0, [0, 2]), Conflict);

    drop(holder);
    eventually("it is released", || {
        !rig.units[0].export().reservations().is_restricted()
    });
    assert_eq!(other.write(0, &[7; 512]), Good);
}

#[test]
fn reservations_survive_a_power_cut_with_or_without_aptpl() {
    let rig = Rig::start();
    let mut holder = registered(&rig, 1);
    assert_eq!(
        holder.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [1, 0]),
        Good
    );
    let rig = rig.crash();
    assert!(!rig.units[0].export().reservations().status().aptpl);
    assert_eq!(Initiator::ready(&rig, 2).write(0, &[7; 512]), Conflict);
    rig.block_on(rig.units[0].export().reservations().clear())
        .unwrap();

    let mut holder = Initiator::ready(&rig, 1);
    register_with_aptpl(&mut holder, 1);
    assert_eq!(
        holder.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [1, 0]),
        Good
    );
    let rig = rig.crash();
    assert!(
        rig.units[0].export().reservations().is_restricted(),
        "fenced before any login"
    );
    assert_eq!(Initiator::ready(&rig, 2).write(0, &[7; 512]), Conflict);
    assert_eq!(Initiator::ready(&rig, 1).write(0, &[7; 512]), Good);

    rig.block_on(rig.units[0].export().reservations().clear())
        .unwrap();
    assert_eq!(
        rig.crash().units[0].export().reservations().status(),
        ReservationStatus::default()
    );
}

#[test]
fn reservations_of_a_newer_format_keep_everyone_out_until_they_are_cleared() {
    let rig = Rig::start();
    let newer = Some(r#"{"version":2}"#.to_owned());
    rig.block_on(rig.volumes[0].set_attribute("scsi.reservations", newer))
        .unwrap();
    let rig = rig.crash();
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(initiator.write(0, &[7; 512]), Check(2, 0x0403));
    assert!(
        rig.units[0].export().reservations().is_restricted()
            && rig.units[0].export().reservations().status().unreadable
    );
    rig.block_on(rig.units[0].export().reservations().clear())
        .unwrap();
    assert_eq!(initiator.write(0, &[7; 512]), Good);
}

#[test]
fn preempting_and_releasing_tell_the_others() {
    let rig = Rig::start();
    let [mut a, mut b, mut c] = [1, 2, 3].map(|isid| registered(&rig, isid));
    assert_eq!(a.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [1, 0]), Good);
    assert_eq!(
        b.reservation(RESERVE_ACTION, WRITE_EXCLUSIVE, [2, 0]),
        Conflict
    );
    assert_eq!(
        b.reservation(PREEMPT, REGISTRANTS_ONLY, [9, 1]),
        Conflict,
        "a wrong own key"
    );
    assert_eq!(
        b.reservation(PREEMPT, REGISTRANTS_ONLY, [2, 9]),
        Conflict,
        "an unknown key"
    );
    assert_eq!(
        b.reservation(PREEMPT, REGISTRANTS_ONLY, [2, 0]),
        Check(5, 0x2600)
    );
    assert_eq!(b.reservation(PREEMPT, REGISTRANTS_ONLY, [2, 1]), Good);
    assert_eq!(a.status(&TEST_UNIT_READY), Check(6, 0x2A05));
    assert_eq!(c.status(&TEST_UNIT_READY), Check(6, 0x2A04));
    assert_eq!(
        [&mut a, &mut b, &mut c].map(|i| i.write(0, &[7; 512])),
        [Conflict, Good, Good]
    );
    assert_eq!(a.status(&RESERVE), Conflict);

    assert_eq!(
        b.reservation(RELEASE_ACTION, WRITE_EXCLUSIVE, [2, 0]),
        Check(5, 0x2604)
    );
    assert_eq!(
        b.reservation(RELEASE_ACTION, REGISTRANTS_ONLY, [2, 0]),
        Good
    );
    assert_eq!(c.status(&TEST_UNIT_READY), Check(6, 0x2A04));
    assert!(!rig.units[0].export().reservations().is_restricted());
}

#[test]
fn key_zero_preempts_all_registrants_and_full_status_names_who_is_left() {
    let rig = Rig::start();
    let [mut a, mut b, _c] = [1, 2, 3].map(|isid| registered(&rig, isid));
    assert_eq!(a.reservation(RESERVE_ACTION, ALL_REGISTRANTS, [1, 0]), Good);
    assert_eq!(b.reservation(PREEMPT, EXCLUSIVE_ACCESS, [2, 0]), Good);
    let data = b.data_in(&[0x5E, 3, 0, 0, 0, 0, 0, 4, 0], 1024).data;
    let port = format!("{NAME},i,0x800000000002\0\0\0");
    assert_eq!(
        data[..16],
        [0, 0, 0, 4, 0, 0, 0, 72, 0, 0, 0, 0, 0, 0, 0, 2]
    );
    assert_eq!(data[20..22], [1, EXCLUSIVE_ACCESS]);
    assert_eq!(data[32..], [&[0x45, 0, 0, 44], port.as_bytes()].concat());
}

#[test]
fn a_write_whose_data_comes_after_a_reservation_conflicts() {
    let rig = Rig::start();
    let (mut writer, mut holder) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    writer.submit(FINAL | WRITE, &write_cdb(0, 1), 512, &[]);
    let (r2t, _) = writer.expect(opcode::R2T);
    assert_eq!(holder.status(&RESERVE), Good);
    writer.answer_r2t(&r2t, &[7; 512]);
    assert_eq!(writer.expect(opcode::SCSI_RESPONSE).0.0[3], 0x18);
    assert_eq!(holder.read(0, 512), [0; 512]);
}

#[test]
fn registrations_are_limited_and_the_most_can_be_stored() {
    let rig = Rig::start();
    for isid in 1..=128 {
        register_with_aptpl(&mut Initiator::ready(&rig, isid), u64::MAX);
    }
    let rig = rig.crash();
    assert_eq!(
        Initiator::ready(&rig, 200).reservation(REGISTER, 0, [0, 1]),
        Check(5, 0x5504)
    );
}

#[test]
fn preempting_ones_own_key_removes_the_registration_and_with_the_last_the_reservation() {
    let rig = Rig::start();
    let mut alone = registered(&rig, 1);
    assert_eq!(
        alone.reservation(RESERVE_ACTION, ALL_REGISTRANTS, [1, 0]),
        Good
    );
    assert_eq!(alone.reservation(PREEMPT, ALL_REGISTRANTS, [1, 1]), Good);
    assert_eq!(
        rig.units[0].export().reservations().status(),
        ReservationStatus::default()
    );
    assert_eq!(alone.status(&TEST_UNIT_READY), Good);
}

#[test]
fn a_host_that_is_locked_out_may_start_the_unit_but_not_stop_or_lock_it() {
    let rig = Rig::start();
    let (mut holder, mut other) = (registered(&rig, 1), Initiator::ready(&rig, 2));
    assert_eq!(
        holder.reservation(RESERVE_ACTION, EXCLUSIVE_ACCESS, [1, 0]),
        Good
    );
    let statuses = [(0x1B, 1), (0x1B, 0), (0x1E, 0), (0x1E, 1)]
        .map(|(opcode, bits)| other.status(&[opcode, 0, 0, 0, bits, 0]));
    assert_eq!(statuses, [Good, Conflict, Good, Conflict]);
}

#[test]
fn a_mode_select_that_a_reset_aborted_changes_nothing() {
    let rig = Rig::start();
    let (mut slow, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    let mut no_write_cache = [0; 24];
    no_write_cache[4..6].copy_from_slice(&[0x08, 0x12]);
    slow.submit(FINAL | WRITE, &[0x15, 0x10, 0, 0, 24, 0], 24, &[]);
    let (r2t, _) = slow.expect(opcode::R2T);
    other.submit_management(5, 0);
    assert_eq!(other.management_response(), 0);
    slow.answer_r2t(&r2t, &no_write_cache);
    let response = slow.expect(opcode::SCSI_RESPONSE).0;
    assert_eq!((response.0[3], response.get(Field::DATA_SN)), (0x02, 0));
    assert_eq!(rig.volumes[0].info().write_cache, WriteCache::Auto);
}
