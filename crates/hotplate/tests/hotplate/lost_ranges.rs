//! The list of what a failed flash has lost goes wherever the volume goes.

use crate::failures::{leave_dirty, lose_flash, lost};
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

fn attach_new_flash(site: &Site) {
    wait_until("the rescue has ended", || {
        site.attempt("hotplate flash attach new.img --flash-size 16M", "")
            .0
            == 0
    });
}

#[test]
fn they_are_on_the_new_flash_where_the_origin_has_no_witness() {
    let (site, flash, origin) = (
        Site::new(),
        RemoteDisk::new(16 * MIB),
        RemoteDisk::new(32 * MIB),
    );
    let flags = |flash: &str| {
        format!(
            "--origin {} --flash {flash} {LAZY} --prefetch off",
            origin.url()
        )
    };
    let server = site.serve(&flags(&flash.url()));
    server.connect("disk0").put(&noise(1, 2 * MIB));
    server.stop();
    let server = site.serve(&flags(&flash.url()));
    let at = lose_flash(&site, &server, &flash);
    attach_new_flash(&site);
    server.connect("disk0").write(at, &[2; 4096], true).unwrap();
    let listed = lost(&site);
    server.kill();

    site.run("rm -r hotplate-data");
    let server = site.serve(&flags("new.img"));
    assert_eq!(lost(&site), listed);
    assert!(server.connect("disk0").read(at - 4096, 4096).is_err());
    assert_eq!(server.connect("disk0").read(at, 4096).unwrap(), [2; 4096]);
}

#[test]
fn they_are_on_the_origin_where_there_is_no_flash_and_no_state_folder() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let server = site.serve(&leave_dirty(&site, &flash.url(), &noise(1, 2 * MIB)));
    let at = lose_flash(&site, &server, &flash);
    server.stop();
    site.run("rm -r hotplate-data");
    let server = site.serve("--origin origin.img --flash none");
    assert!(server.connect("disk0").read(at, 4096).is_err());
}

#[test]
fn they_outlast_every_change_to_the_volume() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let server = site.serve(&leave_dirty(&site, &flash.url(), &noise(1, 2 * MIB)));
    let at = lose_flash(&site, &server, &flash);
    server.stop();
    site.run("mv origin.img moved.img");
    for keys in [
        "mode = 'pass-through'",
        "read_only = true",
        "sector_size = 4096",
        "mode = 'write-back'",
    ] {
        site.configure(&format!(
            "[[volume]]\nname = 'renamed'\norigin = 'moved.img'\n{keys}"
        ));
        let server = site.serve("--config hotplate.toml");
        assert!(server.connect("renamed").read(at, 4096).is_err(), "{keys}");
        site.configure("");
        site.run("hotplate reload");
        server.stop();
    }
}

#[test]
fn healing_one_of_many_does_not_rewrite_the_list() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let flags = leave_dirty(&site, &flash.url(), &[1; 4096]);
    let (server, blocks) = (site.serve(&flags), (2..402).map(|n| n * 8192));
    let mut client = server.connect("disk0");
    blocks
        .clone()
        .for_each(|at| client.write(at, &[1; 4096], false).unwrap());
    client.flush().unwrap();
    server.stop();
    let server = site.serve(&flags);
    lose_flash(&site, &server, &flash);
    server.stop();

    let server = site.serve("--origin origin.img --flash none");
    let (mut listed, state) = (lost(&site), site.read("hotplate-data/state.json"));
    assert!(listed.len() > 300);
    let mut client = server.connect("disk0");
    for (start, end) in listed.split_off(100) {
        client
            .write(start, &vec![2; (end - start) as usize], true)
            .unwrap();
    }
    assert!(site.read("hotplate-data/state.json") == state);
    server.kill();
    let _server = site.serve("--origin origin.img --flash none");
    assert_eq!(lost(&site), listed);
}

#[test]
fn a_flash_that_returns_learns_of_them_also_for_a_volume_that_is_not_served() {
    let (site, flash, origin) = (
        Site::new(),
        RemoteDisk::new(16 * MIB),
        RemoteDisk::new(32 * MIB),
    );
    let flags = format!(
        "--origin {} --flash {} {LAZY} --prefetch off",
        origin.url(),
        flash.url()
    );
    let mut data = noise(1, 2 * MIB);
    let server = site.serve(&flags);
    server.connect("disk0").put(&data);
    server.stop();
    let server = site.serve(&flags);
    let at = lose_flash(&site, &server, &flash);
    server.connect("disk0").write(at, &[2; 4096], true).unwrap();
    data[at as usize..][..4096].fill(2);
    server.stop();

    flash.media.set_dead(false);
    site.write(
        "hotplate.toml",
        format!("[cache]\nflash = '{}'", flash.url()),
    );
    site.serve("--config hotplate.toml").stop();
    let elsewhere = site.serve(&format!("{flags} --state-dir new"));
    elsewhere.connect("disk0").assert_starts_with(&data);
}

#[test]
fn discarding_an_old_flashs_data_does_not_give_them_up() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    leave_dirty(&site, "old.img", &noise(1, MIB));
    site.run("mv old.img away.img");
    site.run("hotplate abandon disk0 --yes");
    site.run("mv away.img old.img");
    let server = site.serve(&leave_dirty(&site, &flash.url(), &noise(2, 2 * MIB)));
    let at = lose_flash(&site, &server, &flash);
    server.stop();
    assert_has(
        &site.run("hotplate abandon disk0 --flash old.img --yes"),
        "of writes that are not yet on",
    );
    let server = site.serve("--origin origin.img --flash old.img");
    assert!(server.connect("disk0").read(at, 4096).is_err());
}
