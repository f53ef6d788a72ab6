//! An origin is never served without the cache that may hold its dirty data, nor from stale copies.

use std::fs;

use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const ALONE: &str = "--origin origin.img --flash none";
const REFUSAL: &str = "hotplate abandon disk0";

/// A stopped cache with dirty data, which is returned.
fn dirty(site: &Site, end: impl FnOnce(Server)) -> Vec<u8> {
    let (server, data) = (site.serve(&format!("{SMALL} {LAZY}")), noise(1, 2 * MIB));
    server.connect("disk0").put(&data);
    end(server);
    data
}

fn rename(site: &Site, from: &str, to: &str) {
    fs::rename(site.path(from), site.path(to)).unwrap();
}

#[test]
fn the_volume_is_refused_while_its_cache_is_absent_blank_or_replaced() {
    for end in [Server::kill, |server: Server| drop(server.stop())] {
        let site = Site::new();
        let data = dirty(&site, end);
        rename(&site, "flash.img", "away.img");
        site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);
        site.refuses(&format!("hotplate serve {SMALL}"), REFUSAL);
        site.refuses("hotplate drain", "flash.img does not exist");
        site.run("hotplate format --flash flash.img --flash-size 16M");
        site.refuses(&format!("hotplate serve {SMALL}"), REFUSAL);
        site.refuses("hotplate check", REFUSAL);
        assert_has(&site.expect(1, "hotplate drain"), REFUSAL);
        site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);

        let server = site.serve("--origin origin.img --flash away.img");
        server.connect("disk0").assert_starts_with(&data);
    }
}

#[test]
fn the_origin_is_known_by_identity_and_by_name() {
    let site = Site::new();
    dirty(&site, Server::kill);
    rename(&site, "origin.img", "renamed.img");
    site.refuses("hotplate serve --origin renamed.img --flash none", REFUSAL);
    site.run("cp renamed.img origin.img");
    site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);

    let server = site.serve("--origin unrelated.img --origin-size 1M --flash none");
    assert_has(
        &site.expect(1, "hotplate volume add old --origin renamed.img"),
        REFUSAL,
    );
    assert_has(&site.run("hotplate status"), "may have dirty data");
    assert_has(&site.expect(1, "hotplate drain"), REFUSAL);
    assert_has(
        &site.expect(1, "hotplate drain --origin renamed.img"),
        "server stopped",
    );
    server.stop();
    site.refuses("hotplate serve --origin renamed.img --flash none", REFUSAL);
}

#[test]
fn a_clean_stop_with_nothing_dirty_or_a_drain_lifts_the_refusal() {
    let site = Site::new();
    let data = dirty(&site, Server::kill);
    site.run("hotplate drain");
    site.serve(ALONE).connect("disk0").assert_starts_with(&data);

    let server = site.serve(SMALL);
    site.run("hotplate drain");
    server.kill();
    site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);
    site.serve(SMALL).stop();
    site.serve(ALONE);
}

#[test]
fn only_write_back_binds_an_origin_to_its_cache() {
    let site = Site::new();
    let through = format!("{SMALL} --mode write-through");
    site.serve(&through).kill();
    site.serve(ALONE).kill();

    let server = site.serve(&through);
    site.run("hotplate volume set disk0 --mode write-back");
    server.kill();
    site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);
    let server = site.serve(&through);
    site.run("hotplate volume set disk0 --mode write-around");
    server.kill();
    site.serve(ALONE);
}

/// The origin is remote and the change is one sector, so the engine has nothing to notice it by.
#[test]
fn clean_copies_are_forgotten_once_the_origin_was_served_without_them() {
    for other in ["none", "other.img --flash-size 16M"] {
        let (site, origin) = (Site::new(), RemoteDisk::new(32 * MIB));
        let flags = |flash| {
            format!(
                "--origin {} --mode write-through {LAZY} --flash {flash}",
                origin.url()
            )
        };
        let mut data = noise(1, 4 * MIB);
        let server = site.serve(&flags("flash.img --flash-size 16M"));
        server.connect("disk0").put(&data);
        assert_eq!(site.counter("disk0", "cached_bytes"), 4 * MIB);
        let id = site.volume("disk0")["id"].take();
        server.stop();

        let server = site.serve(&flags(other));
        let at = MIB as usize + 3 * 4096;
        data[at..at + 512].fill(7);
        server
            .connect("disk0")
            .write(at as u64, &[7; 512], true)
            .unwrap();
        server.kill();

        let server = site.serve(&flags("flash.img"));
        assert_eq!(site.volume("disk0")["id"], id);
        server.connect("disk0").assert_starts_with(&data);
    }
}

#[test]
fn abandon_says_what_is_lost_asks_first_and_keeps_the_old_flash_out() {
    let site = Site::new();
    dirty(&site, Server::kill);
    site.refuses(
        "hotplate abandon --yes",
        "`hotplate drain` can give the origin",
    );
    rename(&site, "flash.img", "away.img");
    site.refuses("hotplate abandon other --yes", "nothing to abandon");
    site.refuses("hotplate abandon disk0", "every write that is on flash");
    assert_eq!(site.attempt("hotplate abandon disk0", "no\n").0, 1);
    site.refuses(&format!("hotplate serve {ALONE}"), REFUSAL);
    assert_eq!(site.attempt("hotplate abandon disk0", "yes\n").0, 0);

    let newer = noise(2, 2 * MIB);
    let server = site.serve(ALONE);
    server.connect("disk0").put(&newer);
    server.stop();
    rename(&site, "away.img", "flash.img");
    site.refuses(&format!("hotplate serve {SMALL}"), "may be out of date");
    assert_has(
        &site.expect(1, "hotplate drain --flash flash.img"),
        "may be out of date",
    );
    assert_has(
        &site.run("hotplate abandon disk0 --flash flash.img --yes"),
        "MiB of writes",
    );
    site.serve(SMALL)
        .connect("disk0")
        .assert_starts_with(&newer);
}

#[test]
fn formatting_by_force_is_no_way_around_abandon() {
    let site = Site::new();
    dirty(&site, Server::kill);
    assert_has(
        &site.run("hotplate format --force --flash flash.img"),
        REFUSAL,
    );
    site.refuses(&format!("hotplate serve {SMALL}"), REFUSAL);
    site.run("hotplate abandon --yes");
    site.serve(SMALL);
}

#[test]
fn abandon_never_takes_a_healthy_flash_for_an_absent_one() {
    let site = Site::new();
    dirty(&site, Server::kill);
    site.refuses(
        "hotplate abandon disk0 --yes --flash other.img",
        "nothing to abandon",
    );
    site.refuses(
        "hotplate abandon disk0 --yes --flash none",
        "Run `hotplate drain disk0 --flash",
    );
    site.configure("");
    site.refuses(
        "hotplate abandon disk0 --yes --config hotplate.toml",
        "`hotplate drain` can give the origin",
    );
    let _server = site.serve("--origin unrelated.img --origin-size 1M --flash none");
    site.refuses(
        "hotplate abandon disk0 --yes --flash other.img",
        "nothing to abandon",
    );
    rename(&site, "flash.img", "away.img");
    site.run("hotplate abandon disk0 --yes --flash flash.img");
    site.run("hotplate volume add old --origin origin.img");
}

#[test]
fn an_offline_drain_does_not_pass_over_flash_that_another_server_holds() {
    let site = Site::new();
    site.serve(SMALL).stop();
    let _other = site.serve(&format!("{SMALL} --state-dir second"));
    assert_has(&site.expect(1, "hotplate drain"), "is in use");
    assert_has(&site.expect(1, "hotplate abandon --yes"), "is in use");
}

#[test]
fn abandon_through_a_server_also_spares_what_can_be_drained() {
    let site = Site::new();
    dirty(&site, Server::kill);
    site.configure("");
    let _server = site.serve("--config hotplate.toml");
    assert_has(
        &site.expect(1, "hotplate abandon --yes"),
        "`hotplate drain` can give the origin",
    );
    let post =
        "curl -sS --unix-socket hotplate-data/admin.sock -X POST http://localhost/v1/volumes";
    assert_has(
        &site.run(&format!("{post}/disk0/abandon")),
        "can be drained",
    );
    site.run("hotplate abandon --yes --flash flash.img");
    assert_eq!(site.status()["absent_volumes"], serde_json::json!([]));
}

#[test]
fn a_stop_counts_the_dirty_data_of_volumes_that_are_not_served() {
    let site = Site::new();
    site.configure(
        "[[volume]]\nname = 'db'\norigin = 'db.img'\norigin_size = '8M'\nmax_destage_rate = 0.1",
    );
    site.serve("--config hotplate.toml")
        .connect("db")
        .put(&noise(1, MIB));
    site.configure("");
    assert_has(
        &site.serve("--config hotplate.toml").stop(),
        "of dirty data on flash",
    );
}

#[test]
fn an_origin_that_has_been_served_is_never_made_anew() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let flags = "--origin pool/origin.img --origin-size 8M --flash none";
    site.run("mkdir pool");
    site.serve(flags).connect("disk0").put(&data);
    site.run("mv pool/origin.img unmounted.img");
    site.refuses(&format!("hotplate serve {flags}"), "is not made anew");

    let volume = "[[volume]]\nname = 'disk0'\norigin = 'pool/origin.img'\norigin_size = '8M'";
    site.write(
        "hotplate.toml",
        format!("[cache]\nflash = 'none'\n{volume}"),
    );
    let server = site.serve("--config hotplate.toml");
    for command in [
        "reload",
        "volume add disk0 --origin pool/origin.img --origin-size 8M",
    ] {
        site.refuses(&format!("hotplate {command}"), "is not made anew");
    }
    site.run("mv unmounted.img pool/origin.img");
    wait_until("it is served", || site.volume_names() == ["disk0"]);
    server.connect("disk0").assert_starts_with(&data);
}
