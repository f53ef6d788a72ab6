//! Servers on images. Each `Site` stands for a machine that shares nothing but the cluster.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use hotplate_rbd::{Access, Session};
use rustix::process::Signal;

use super::Cluster;
use crate::support::initiator::Initiator;
use crate::support::model::Model;
use crate::support::{LAZY, MIB, Process, Server, Site, assert_has, noise, wait_until};

/// For a gateway that others watch: even a crowded machine lets it beat that often.
const PATIENT: &str = "--ceph-lease 15s";
const HASTY: &str = "--ceph-lease 1s";

/// The flags for an origin `hdd/NAME` of 16 MiB and a flash `ssd/NAME`.
fn images(ceph: &Cluster, name: &str, flash_size: &str) -> String {
    let origin = ceph.create(&format!("hdd/{name}"), "16M");
    let flash = ceph.create(&format!("ssd/{name}"), flash_size);
    format!("--origin {origin} --flash {flash} --dram 2M")
}

fn start_waiting(site: &Site, flags: &str) -> Process {
    let gateway = site.start(&format!("hotplate serve {flags} --wait-to-take-over"));
    wait_until("it waits", || gateway.log().contains("waiting to take"));
    gateway
}

/// The device identification page, which is what an initiator knows a disk by.
fn identity(site: &Site, server: &Server, target: &str) -> String {
    let url = server.iscsi_url(target, 0);
    let page = site.run(&format!("iscsi-inq --evpd=1 --pagecode=131 {url}"));
    assert_has(&page, "NAA");
    page
}

pub fn a_fenced_node_stays_so_on_another_gateway_with_no_flash(ceph: &Cluster) {
    let flags = format!(
        "--origin {} --flash none --dram 2M",
        ceph.create("hdd/fenced", "16M")
    );
    let sites = [Site::new(), Site::new()];
    let first = sites[0].serve(&flags);
    crate::fencing::fence(&first);
    first.stop();
    crate::fencing::assert_fenced(&sites[1].serve(&flags));
}

pub fn what_is_written_reaches_the_origin(ceph: &Cluster) {
    let (site, flags) = (Site::new(), images(ceph, "plain", "12M"));
    let server = site.serve(&format!("{flags} {PATIENT}"));
    let mut model = Model::new(16 * MIB);
    model.under_load(&server, "disk0", |load| load.advance(1500));
    model.check_served(&server, "disk0");

    let (other, flash) = (Site::new(), ceph.url("ssd/plain"));
    for line in [
        format!("serve {flags}"),
        format!("serve --origin {} --flash none", ceph.url("hdd/plain")),
        format!("format --force --flash {flash}"),
        format!("check --flash {flash}"),
    ] {
        other.refuses(&format!("hotplate {line}"), "in use by another hotplate");
    }
    site.run("hotplate volume resize disk0 --size 20M");
    assert_eq!(server.connect("disk0").size, 20 * MIB);
    server.stop();

    other.run(&format!("hotplate check --flash {flash}"));
    let drained = other.run(&format!("hotplate drain --flash {flash}"));
    assert!(!drained.contains("blocklisting"), "{drained}");
    model.check_image(&ceph.export("hdd/plain"));

    other.serve(&format!("{flags} {PATIENT}")).stop();
    other.run("hotplate drain");
    // That state folder calls the origin complete, which from here on is out of date.
    let _server = site.serve(&format!("{flags} {PATIENT}"));
    assert_has(&other.expect(1, "hotplate drain"), "in use by another");
}

pub fn a_killed_gateway_is_replaced(ceph: &Cluster) {
    let flags = format!("{} {PATIENT} {LAZY}", images(ceph, "killed", "64M"));
    let sites = [(); 3].map(|()| Site::new());
    let first = sites[0].serve(&flags);
    let added = ceph.create("hdd/added", "4M");
    sites[0].run(&format!("hotplate volume add added --origin {added}"));
    first.connect("added").put(&noise(1, MIB));
    let identities = |server: &Server| ["disk0", "added"].map(|v| identity(&sites[0], server, v));
    let before = identities(&first);
    Initiator::log_in(&first.address("iSCSI"), "added").register_durably(0xfeed);

    let mut waiting = vec![
        (start_waiting(&sites[1], &flags), &sites[1]),
        (start_waiting(&sites[2], &flags), &sites[2]),
    ];
    let mut model = Model::new(16 * MIB);
    model.kill_under_load(first, "disk0", |load| load.advance(800));
    let is_ready = |(gateway, _): &(Process, _)| gateway.log().contains("Ready.");
    wait_until("one has taken over", || waiting.iter().any(is_ready));
    waiting.sort_by_key(is_ready);
    let (second, site) = waiting.pop().unwrap();
    let second = second.until_ready();
    assert!(site.counter("disk0", "dirty_bytes") > 0);
    second.connect("added").assert_starts_with(&noise(1, MIB));
    assert_eq!(site.counter("added", "read_misses"), 0);
    model.check_served(&second, "disk0");
    assert_eq!(identities(&second), before);
    let registrations = &site.volume("added")["reservations"]["registrations"];
    assert_has(&registrations[0]["key"].to_string(), "feed");

    model.under_load(&second, "disk0", |load| load.advance(200));
    assert!(!is_ready(&waiting[0]));
    second.stop();
    let third = waiting.remove(0).0.until_ready();
    model.check_served(&third, "disk0");
    assert_eq!(identities(&third), before);
}

/// As when the last gateway lets go of the flash first.
pub fn an_added_volume_is_served_once_its_image_is_free(ceph: &Cluster) {
    let (site, added) = (Site::new(), ceph.create("hdd/slow-to-free", "4M"));
    let flags = format!("{} {PATIENT}", images(ceph, "late", "12M"));
    let first = site.serve(&flags);
    site.run(&format!("hotplate volume add added --origin {added}"));
    first.connect("added").put(&noise(1, MIB));
    first.stop();

    let session = Session::new(|_| ());
    session.set_lease_length(Duration::from_secs(15));
    let held = session.open(&added.parse().unwrap(), Access::Hold).unwrap();
    let second = site.serve(&flags);
    assert_has(&second.log(), "in use by another hotplate");
    drop(held);
    wait_until("it is served", || second.log().contains("has appeared"));
    second.connect("added").assert_starts_with(&noise(1, MIB));
}

pub fn a_cache_that_is_turned_on_during_the_wait_is_refused(ceph: &Cluster) {
    let (site, flags) = (Site::new(), images(ceph, "recached", "12M"));
    let (session, flash) = (Session::new(|_| ()), ceph.url("ssd/recached"));
    session.set_lease_length(Duration::from_secs(15));
    let held = session.open(&flash.parse().unwrap(), Access::Hold).unwrap();
    let mut waiting = start_waiting(&site, &flags);
    held.set_metadata("conf_rbd_cache", "true").unwrap();
    drop(held);
    assert!(!waiting.finish());
    assert_has(&waiting.log(), "overrides rbd_cache");
}

pub fn a_paused_gateway_changes_nothing(ceph: &Cluster) {
    let flags = images(ceph, "paused", "32M");
    let (old_site, new_site) = (Site::new(), Site::new());
    let old = old_site.serve(&format!("{flags} {HASTY}"));
    let [mut reader, mut writer] = [(); 2].map(|()| old.connect("disk0"));
    // Dirty, so that it has something to destage when it wakes.
    writer.put(&noise(1, MIB));
    reader.assert_starts_with(&noise(1, MIB));
    old.signal(Signal::STOP);

    let new = new_site.serve(&format!("{flags} --wait-to-take-over"));
    new.connect("disk0").assert_starts_with(&noise(1, MIB));
    new.connect("disk0").put(&noise(2, MIB));
    new_site.run("hotplate drain");
    // With the locks free again, nothing but the fence is in the old one's way.
    new.stop();
    let contents = || {
        ["hdd/paused", "ssd/paused"].map(|image| {
            (
                ceph.export(image),
                ceph.rbd(&format!("image-meta list {image}")),
            )
        })
    };
    let (before, state_before) = (contents(), old_site.read("hotplate-data/state.json"));

    thread::scope(|scope| {
        let requests = [
            scope.spawn(|| reader.read(0, 4096).map(drop)),
            scope.spawn(|| writer.write(0, &noise(3, 4096), true)),
        ];
        // Only to make it likely that they are the first thing that it sees.
        thread::sleep(Duration::from_millis(300));
        old.signal(Signal::CONT);
        for request in requests {
            let unanswered = request.join().unwrap().unwrap_err();
            assert_ne!(unanswered.kind(), ErrorKind::Other, "{unanswered}");
        }
    });
    assert_has(&old.log(), "error: fenced");
    assert!(contents() == before);
    assert!(before[0].0.starts_with(&noise(2, MIB)));
    assert_eq!(old_site.read("hotplate-data/state.json"), state_before);
}

pub fn an_origin_knows_its_flash_on_every_machine(ceph: &Cluster) {
    let origin = ceph.create("hdd/ledger", "16M");
    let flags = format!("--origin {origin} --flash flash.img --flash-size 16M {HASTY} {LAZY}");
    let [first, second, third] = [(); 3].map(|()| Site::new());
    let server = first.serve(&flags);
    server.connect("disk0").put(&noise(1, MIB));
    server.kill();
    // A crashed server needs no flag to come back.
    let server = first.serve(&flags);
    server.connect("disk0").assert_starts_with(&noise(1, MIB));
    assert_has(&server.stop(), "dirty data on flash");

    let refusal = second.expect(1, &format!("hotplate serve {flags}"));
    assert_has(&refusal, "may lack writes of volume disk0");
    // Another machine would not see the first one's flash.
    first.run("mv flash.img away.img");
    second.run("hotplate abandon disk0 --yes");
    first.run("mv away.img flash.img");
    let server = third.serve(&format!("--origin {origin} --flash none"));
    server.connect("disk0").put(&noise(2, MIB));
    server.stop();

    let refusal = first.expect(1, &format!("hotplate serve {flags}"));
    assert_has(&refusal, "since been used without this flash");
    assert!(ceph.export("hdd/ledger").starts_with(&noise(2, MIB)));
}

pub fn an_osd_restart_only_makes_clients_wait(ceph: &Cluster) {
    let site = Site::new();
    let server = site.serve(&format!("{} {HASTY}", images(ceph, "restart", "12M")));
    let (sites, watched) = (
        [(); 2].map(|()| Site::new()),
        images(ceph, "watched", "12M"),
    );
    let holder = sites[0].serve(&watched);
    let waiting = start_waiting(&sites[1], &watched);

    let (mut model, old_osd) = (Model::new(16 * MIB), ceph.osd_pid());
    model.under_load(&server, "disk0", |load| {
        load.advance(300);
        // With the second that its restart takes at least, that is longer than the holder's lease.
        ceph.signal_osd(Signal::STOP);
        thread::sleep(Session::DEFAULT_LEASE - Duration::from_millis(500));
        ceph.signal_osd(Signal::KILL);
        load.advance(600);
    });
    assert_ne!(ceph.osd_pid(), old_osd);
    model.check_served(&server, "disk0");
    holder.connect("disk0").put(&noise(1, MIB));
    assert!(!waiting.log().contains("taking over"), "{}", waiting.log());
    holder.stop();
    let successor = waiting.until_ready();
    successor
        .connect("disk0")
        .assert_starts_with(&noise(1, MIB));

    let mut client = server.connect("disk0");
    client.read(0, 4096).unwrap();
    ceph.signal_osd(Signal::STOP);
    thread::sleep(Duration::from_secs(2));
    thread::scope(|scope| {
        let cached_read = scope.spawn(|| client.read(0, 4096));
        thread::sleep(Duration::from_secs(1));
        let was_answered = cached_read.is_finished();
        ceph.signal_osd(Signal::CONT);
        assert!(!was_answered, "it answered after its lease had lapsed");
        cached_read.join().unwrap().unwrap();
    });
    site.run("hotplate drain");
    server.stop();
    model.check_image(&ceph.export("hdd/restart"));
}
