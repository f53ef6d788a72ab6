//! Changing a running server.

use std::os::unix::fs::PermissionsExt;

use hotplate_device::{Effect, Fault, Operation};
use serde_json::json;

use crate::support::initiator::{self, Initiator, RESERVE_6, Reply, TEST_UNIT_READY};
use crate::support::model::Model;
use crate::support::nbd_client::NbdClient;
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

#[test]
fn changes_apply_under_load_without_an_error_and_survive_a_restart() {
    let (site, mut model) = (Site::new(), Model::new(32 * MIB));
    let server = site.serve(SMALL);
    let mut session = Initiator::log_in(&server.address("iSCSI"), "disk0");
    model.under_load(&server, "disk0", |load| {
        for change in [
            "volume add db --origin db.img --origin-size 8M --target disk0 --lun 1 --sector-size 4096",
            "volume set disk0 --mode write-through --policy fusion",
            "volume set disk0 --mode write-back --write-cache on --prefetch off",
            "volume add gone --origin gone.img --origin-size 8M",
            "volume resize disk0 --size 48M",
            "drain",
            "volume set disk0 --mode pass-through",
            "volume remove gone",
            "volume set disk0 --unset mode --priority 8 --max-share 50 --policy hosd",
            "reload",
            "drain disk0",
        ] {
            load.advance(150);
            site.run(&format!("hotplate {change}"));
        }
        load.advance(150);
    });
    let attentions: Vec<_> = (0..5).map(|_| session.command(TEST_UNIT_READY)).collect();
    let (capacity_changed, luns_changed) = (Reply::Check(0x2a, 0x09), Reply::Check(0x3f, 0x0e));
    assert!(
        attentions.contains(&capacity_changed) && attentions.contains(&luns_changed),
        "{attentions:?}"
    );
    server.kill();

    let server = site.serve(SMALL);
    assert_has(&server.log(), "priority = 8");
    model.check_served(&server, "disk0");
    assert_eq!(site.volume_names(), ["db", "disk0"]);
    let volume = site.volume("disk0");
    let settings =
        ["mode", "priority", "policy", "max_share", "size_bytes"].map(|key| &volume[key]);
    assert_eq!(
        json!(settings),
        json!(["write-back", 8, "hosd", 50, 48 * MIB])
    );
    let capacity = site.run(&format!(
        "iscsi-readcapacity16 {}",
        server.iscsi_url("disk0", 1)
    ));
    assert_has(&capacity, "LOGICAL BLOCK LENGTH IN BYTES:4096");
}

#[test]
fn leaving_write_back_and_removing_drain_first() {
    let site = Site::new();
    let server = site.serve(&format!("{SMALL} {LAZY}"));
    for (seed, change) in [(1, "set disk0 --mode write-around"), (2, "remove disk0")] {
        site.run("hotplate volume set disk0 --mode write-back");
        let (data, mut client) = (noise(seed, MIB / 4), server.connect("disk0"));
        client.put(&data);
        site.run(&format!("hotplate volume {change}"));
        assert!(site.read("origin.img").starts_with(&data));
    }
    assert!(NbdClient::connect(&server.address("NBD"), "disk0").is_err());
    let changed = noise(3, 32 * MIB);
    site.write("origin.img", &changed);
    server.kill();

    let server = site.serve(&format!("{SMALL} {LAZY}"));
    assert_has(&server.log(), "`hotplate volume remove` took it out");
    site.run("hotplate volume add disk0 --origin origin.img");
    server
        .connect("disk0")
        .assert_starts_with(&changed[..MIB as usize]);
}

#[test]
fn a_removed_volume_lets_go_of_its_origin_though_clients_stay() {
    let site = Site::new();
    let server = site.serve(SMALL);
    site.run("hotplate volume add db --origin db.img --origin-size 8M --target disk0 --lun 1");
    let _session = Initiator::log_in(&server.address("iSCSI"), "disk0");
    let _client = server.connect("db");
    let id = site.volume("db")["id"].take();
    site.run("hotplate volume remove db");
    site.run("hotplate volume add renamed --origin db.img");
    assert_eq!(site.volume("renamed")["id"], id);
}

#[test]
fn a_write_cache_that_an_initiator_turned_off_stays_off_through_other_changes() {
    let site = Site::new();
    let volume = "[[volume]]\nname = 'a'\norigin = 'a.img'\norigin_size = '8M'\nwrite_cache = 'on'";
    site.configure(volume);
    let server = site.serve("--config hotplate.toml");
    Initiator::log_in(&server.address("iSCSI"), "a").turn_write_cache_off();
    site.configure(&format!("{volume}\npolicy = 'lru'"));
    for change in ["volume set a --priority 8", "reload"] {
        site.run(&format!("hotplate {change}"));
        assert_eq!(site.volume("a")["write_cache"], "off", "{change}");
    }
    site.run("hotplate volume set a --write-cache on");
    assert_eq!(site.volume("a")["write_cache"], "on");
}

#[test]
fn a_refused_change_changes_nothing() {
    let site = Site::new();
    let _server = site.serve(&format!("{SMALL} --min-share 60"));
    let new = "--origin new.img --origin-size 8M";
    for (change, why) in [
        (format!("add disk0 {new}"), "already"),
        (format!("add db {new} --target disk0"), "both LUN 0"),
        (format!("add db {new} --min-share 50"), "add up to 110%"),
        (
            "add db --origin new.img --origin-size 1".into(),
            "too small",
        ),
        ("add db --origin origin.img".into(), "the same origin"),
        ("add db --origin flash.img".into(), "the same device"),
        ("set disk0 --sector-size 4096".into(), "cannot change"),
        ("set disk0 --max-share 10".into(), "above max_share"),
        ("set db --priority 1".into(), "no volume db"),
        ("resize disk0 --size 1M".into(), "cannot shrink"),
        ("remove db".into(), "no volume db"),
    ] {
        site.refuses(&format!("hotplate volume {change}"), why);
    }
    site.refuses("hotplate abandon disk0 --yes", "nothing to abandon");
}

#[test]
fn an_added_volume_whose_origin_is_gone_does_not_stop_the_server() {
    let site = Site::new();
    let server = site.serve(SMALL);
    site.run("hotplate volume add db --origin db.img --origin-size 8M");
    server.stop();
    site.run("mv db.img away.img");
    let server = site.serve(SMALL);
    assert_has(&site.run("hotplate status"), "volume db is not served");
    site.run("mv away.img db.img");
    site.run("hotplate reload");
    assert_eq!(site.volume_names(), ["db", "disk0"]);
    server.stop();

    site.run("rm db.img");
    let _server = site.serve(SMALL);
    site.run("hotplate volume remove db");
    assert_eq!(site.status()["failed_volumes"], json!([]));
}

#[test]
fn a_hanging_origin_holds_up_neither_status_nor_other_volumes() {
    let (site, origin) = (Site::new(), RemoteDisk::new(32 * MIB));
    let server = site.serve(SMALL);
    site.run(&format!(
        "hotplate volume add slow --origin {}?timeout=600 {LAZY}",
        origin.url()
    ));
    origin
        .media
        .inject(Fault::new(&[Operation::Write], Effect::Hold));
    let data = noise(1, MIB / 4);
    server.connect("slow").put(&data);
    let mut removal = site.start("hotplate volume remove slow");
    wait_until("progress is shown", || {
        removal.log().contains("256 KiB left of 256 KiB")
    });

    assert_eq!(site.counter("slow", "dirty_bytes"), MIB / 4);
    assert_has(
        &site.expect(1, "hotplate volume set slow --priority 1"),
        "is being changed",
    );
    site.run("hotplate volume set disk0 --priority 8");
    site.run("hotplate volume add db --origin db.img --origin-size 8M");
    server.connect("db").put(&data);
    origin.media.clear_faults();
    assert!(removal.finish());
    assert!(origin.media.peek(0, data.len()) == data);
}

#[test]
fn a_failed_drain_leaves_the_volume_as_it_was() {
    let (site, origin) = (Site::new(), RemoteDisk::new(32 * MIB));
    let flags = format!(
        "--origin {} --flash flash.img --flash-size 16M {LAZY}",
        origin.url()
    );
    let (server, data) = (site.serve(&flags), noise(1, 8192));
    origin
        .media
        .inject(Fault::new(&[Operation::Write], Effect::Error));
    server.connect("disk0").put(&data);
    assert_has(
        &site.expect(1, "hotplate volume set disk0 --mode write-through"),
        "0-8191",
    );
    assert_has(&site.run("hotplate status"), "FAILING");
    server.kill();
    let server = site.serve(&flags);
    assert_eq!(site.volume("disk0")["mode"], "write-back");
    server.connect("disk0").assert_starts_with(&data);
}

#[test]
fn status_shows_a_reservation_and_an_admin_clears_it() {
    let site = Site::new();
    let server = site.serve(SMALL);
    let mut session = Initiator::log_in(&server.address("iSCSI"), "disk0");
    assert_eq!(session.command(RESERVE_6), Reply::Good);
    assert_has(
        &site.run("hotplate status"),
        &format!("held by {}", initiator::NAME),
    );
    let write = || NbdClient::connect(&server.address("NBD"), "disk0")?.write(0, &[1; 512], false);
    assert!(write().is_err());
    site.run("hotplate volume clear-reservations disk0");
    assert_eq!(
        site.volume("disk0")["reservations"]["reserved_by"],
        json!(null)
    );
    write().unwrap();
}

#[test]
fn the_api_is_http_with_json_on_a_socket_for_its_owner_alone() {
    let site = Site::new();
    let _server = site.serve(SMALL);
    let mode = site
        .path("hotplate-data/admin.sock")
        .metadata()
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    let call = |method: &str, path: &str, body: &str| {
        let curl = "curl -sS --noproxy * --unix-socket hotplate-data/admin.sock -w %{http_code} --data-binary @-";
        site.attempt(
            &format!("{curl} -X {method} http://localhost/v1/{path}"),
            body,
        )
        .1
    };
    let origin = site.path("db.img");
    let volume =
        json!({"name": "db", "origin": origin, "origin_size": 1 << 20, "priority": 8}).to_string();
    for (method, path, body, expected) in [
        ("POST", "volumes", &volume[..], "{}\n200"),
        ("POST", "volumes", &volume, "\n409"),
        (
            "PATCH",
            "volumes/db",
            r#"{"read_only": true, "priority": null, "protocols": ["nbd"]}"#,
            "200",
        ),
        (
            "GET",
            "volumes/db",
            "",
            r#"img","protocols":["nbd"],"read_only":true}"#,
        ),
        (
            "PATCH",
            "volumes/db",
            r#"{"priorty": 1}"#,
            "`priority`\"}\n400",
        ),
        ("PATCH", "volumes/db", "[", "400"),
        ("PATCH", "volumes/db", &" ".repeat(100_000), "400"),
        (
            "POST",
            "volumes/db/resize",
            r#"{"size": "2M"}"#,
            "{\"size_bytes\":2097152}\n200",
        ),
        ("DELETE", "volumes/db", "", "200"),
        ("DELETE", "volumes/db", "", "404"),
        ("PUT", "status", "", "404"),
    ] {
        assert_has(&call(method, path, body), expected);
    }
}

#[test]
fn the_state_folder_may_have_a_path_too_long_for_a_socket() {
    let (site, folder) = (
        Site::new(),
        format!("--state-dir {0}/{0}", "long".repeat(30)),
    );
    let _server = site.serve(&format!("{SMALL} {folder}"));
    assert_has(&site.run(&format!("hotplate status {folder}")), "disk0");
}
