//! A node that a persistent reservation has fenced stays so, whatever becomes of the server.

use hotplate_device::{Effect, Fault, Operation};

use crate::failures::{leave_dirty, lose_flash};
use crate::support::initiator::{Initiator, Reply};
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const CONFLICT: Reply = Reply::Status(0x18);
const NO_FLASH: &str = "--origin origin.img --origin-size 32M --flash none --dram 2M";

fn node(server: &Server, name: &str) -> Initiator {
    Initiator::log_in_as(name, &server.address("iSCSI"), "disk0")
}

/// As fence_scsi does by default.
pub fn fence(server: &Server) {
    let (mut survivor, mut victim) = (node(server, "survivor"), node(server, "victim"));
    survivor.change_reservations(6, [0, 1]);
    victim.change_reservations(6, [0, 2]);
    survivor.change_reservations(1, [1, 0]);
    survivor.change_reservations(5, [1, 2]);
}

#[track_caller]
pub fn assert_fenced(server: &Server) {
    assert_eq!(node(server, "victim").write_last_of_first_mib(), CONFLICT);
    assert_eq!(
        node(server, "survivor").write_last_of_first_mib(),
        Reply::Good
    );
}

#[test]
fn through_a_crash_a_drain_no_flash_and_a_new_flash() {
    let site = Site::new();
    let server = site.serve(SMALL);
    fence(&server);
    server.kill();
    for flags in [
        SMALL,
        NO_FLASH,
        "--origin origin.img --flash new.img --flash-size 16M",
        SMALL,
    ] {
        let server = site.serve(flags);
        assert_fenced(&server);
        server.stop();
        site.run("hotplate drain");
    }
}

#[test]
fn when_it_is_fenced_with_no_flash_and_an_old_flash_knows_otherwise() {
    let site = Site::new();
    let server = site.serve(SMALL);
    node(&server, "victim").change_reservations(6, [0, 2]);
    server.stop();
    let server = site.serve(NO_FLASH);
    fence(&server);
    server.kill();
    let server = site.serve(SMALL);
    assert_fenced(&server);
    site.run("hotplate volume clear-reservations disk0");
    site.run("hotplate drain");
    server.stop();
    assert_eq!(
        node(&site.serve(NO_FLASH), "victim").write_last_of_first_mib(),
        Reply::Good
    );
}

#[test]
fn when_it_is_fenced_after_the_flash_has_failed() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let server = site.serve(&leave_dirty(&site, &flash.url(), &noise(1, MIB / 2)));
    lose_flash(&site, &server, &flash);
    fence(&server);
    server.kill();
    assert_fenced(&site.serve(NO_FLASH));
}

#[test]
fn through_a_take_over_or_a_drain_on_a_machine_with_no_state() {
    for is_drained in [false, true] {
        let site = Site::new();
        let server = site.serve(&format!("{SMALL} --flash-mirror copy.img"));
        wait_until("the mirror is current", || {
            site.status()["mirror"]["state"] == "current"
        });
        fence(&server);
        server.kill();
        let mut flash = "--flash copy.img --take-over";
        if is_drained {
            site.run(&format!("hotplate drain {flash} --state-dir new"));
            flash = "--flash none";
        }
        assert_fenced(&site.serve(&format!("--origin origin.img {flash} --state-dir new")));
    }
}

#[test]
fn a_change_waits_for_no_other_volume_whose_origin_hangs() {
    let (site, origin) = (Site::new(), RemoteDisk::new(8 * MIB));
    let server = site.serve(SMALL);
    site.run(&format!(
        "hotplate volume add other --origin {} {LAZY}",
        origin.url()
    ));
    server.connect("other").put(&noise(1, MIB));
    let before = origin.media.counters().faults;
    origin.media.inject(Fault::new(
        &[Operation::Write, Operation::Read, Operation::Flush],
        Effect::Hold,
    ));
    let _removing = site.start("hotplate volume remove other");
    wait_until("the removal hangs", || {
        origin.media.counters().faults > before
    });
    fence(&server);
    assert_fenced(&server);
}
