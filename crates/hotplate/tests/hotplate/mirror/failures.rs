//! One copy of a pair fails, hangs, or can only be read.

use std::process::Command;

use hotplate_device::{Effect, Fault, Operation};
use rustix::process::Signal;

use super::*;
use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;

fn on(flash: &RemoteDisk) -> String {
    format!("{SMALL} {LAZY}").replace("flash.img", &flash.url())
}

fn fail(flash: &RemoteDisk, server: &Server) {
    flash.media.set_dead(true);
    let mut client = server.connect("disk0");
    client.write(16 * MIB, &[1; 4096], true).unwrap();
}

#[test]
fn a_flash_that_failed_is_refused_elsewhere_and_its_mirror_is_not() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let (old, new) = (noise(1, 4 * MIB), noise(2, 4 * MIB));
    let flags = format!("{} --flash-mirror copy.img", on(&flash));
    let server = site.serve(&flags);
    server.connect("disk0").put(&old);
    fail(&flash, &server);
    server.connect("disk0").assert_starts_with(&old);
    server.connect("disk0").put(&new);
    server.kill();

    flash.media.set_dead(false);
    for flags in [
        format!("{} {WORDS}", taking_over(&flash.url())),
        format!("{flags} --state-dir new"),
    ] {
        site.refuses(&format!("hotplate serve {flags}"), "is a stale copy");
    }
    let second = site.serve(&taking_over("copy.img"));
    second.connect("disk0").assert_starts_with(&new);
}

#[test]
fn the_witness_names_a_flash_that_is_attached_in_place_of_a_failed_one() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    (site.serve(&format!("{} --flash-mirror copy.img", on(&flash)))).stop();
    let server = site.serve(&format!("{} --take-over", on(&flash)));
    fail(&flash, &server);
    wait_until("the new flash is taken", || {
        let attach = "hotplate flash attach new.img --flash-size 16M";
        site.attempt(attach, "").0 == 0
    });
    server.connect("disk0").put(&noise(1, MIB));
    server.kill();
    let elsewhere = "hotplate serve --origin origin.img --flash none --state-dir new";
    site.refuses(elsewhere, "may lack writes");
}

#[test]
fn a_flash_that_cannot_be_written_is_drained_from_its_mirror() {
    let (site, flash, data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, MIB));
    let flags = format!("{} --flash-mirror copy.img", on(&flash));
    site.serve(&flags).connect("disk0").put(&data);
    (flash.media).inject(Fault::new(&[Operation::Write], Effect::Error));
    assert_has(&site.run("hotplate drain"), "going on from");
    assert!(site.read("origin.img").starts_with(&data));
}

#[test]
fn a_copy_that_cannot_be_written_is_taken_over_for_one_volume_after_the_other() {
    let (site, copy, data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, MIB));
    let server = site.serve(&format!("{SMALL} {LAZY} --flash-mirror {}", copy.url()));
    add_volume(&site, "added");
    for volume in ["disk0", "added"] {
        server.connect(volume).put(&data);
    }
    server.kill();
    copy.media.edit_info(|info| info.read_only = true);
    let drain = format!("hotplate drain --take-over --flash {}", copy.url());
    for (volume, origin) in [("disk0", "origin.img"), ("added", "added.img")] {
        assert!(!site.read(origin).starts_with(&data));
        site.run(&format!("{drain} {volume} --state-dir new"));
        assert!(site.read(origin).starts_with(&data));
    }
    // The copy could not be told, but the witnesses keep it from writing over newer data.
    let (bare, newer) = (
        "--origin origin.img --flash none --state-dir new",
        noise(2, MIB),
    );
    let server = site.serve(bare);
    server.connect("disk0").put(&newer);
    server.stop();
    site.run(&format!("{drain} --state-dir third"));
    assert!(site.read("origin.img").starts_with(&newer));
}

/// A file whose every system call can be made to hang. Mounting it takes root.
struct Mounted<'a> {
    site: &'a Site,
    nbdfuse: Process,
}

impl<'a> Mounted<'a> {
    fn new(site: &'a Site, disk: &RemoteDisk) -> Self {
        site.run("mkdir mount");
        let nbdfuse = site.start(&format!("nbdfuse mount/copy {}", disk.url()));
        let mounted = Self { site, nbdfuse };
        wait_until("it is mounted", || {
            assert_eq!(mounted.nbdfuse.log(), "");
            site.path("mount/copy").exists()
        });
        mounted
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.nbdfuse.signal(Signal::KILL);
        let mut umount = Command::new("umount");
        let _ = umount.arg("--lazy").arg(self.site.path("mount")).status();
    }
}

#[test]
fn a_local_mirror_that_hangs_fails_no_request_and_catches_up_afterwards() {
    let (site, copy, mut model) = (Site::new(), RemoteDisk::new(16 * MIB), Model::new(32 * MIB));
    // It goes after the mount, since nothing ends a process that waits for that.
    let server;
    let mount = Mounted::new(&site, &copy);
    server = site.serve(&format!(
        "{SMALL} {LAZY} --flash-mirror mount/copy --threads 1"
    ));
    model.under_load(&server, "disk0", |load| {
        load.advance(200);
        mount.nbdfuse.signal(Signal::STOP);
        wait_for_mirror(&site, "lost");
        // Long enough for it to try the mirror again.
        std::thread::sleep(std::time::Duration::from_secs(2));
        load.advance(200);
        assert_eq!(site.status()["mirror"]["state"], "lost");
        mount.nbdfuse.signal(Signal::CONT);
        wait_for_mirror(&site, "current");
        load.advance(200);
    });
    server.kill();
    model.check_served(&site.serve(&taking_over("mount/copy")), "disk0");
}
