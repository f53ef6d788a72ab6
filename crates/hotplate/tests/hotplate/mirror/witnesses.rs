//! What the origins say of a cache, to servers that know nothing else of it.

use rustix::fs::{XattrFlags, getxattr, setxattr};
use serde_json::{Value, json};

use super::*;

#[test]
fn a_primary_ends_rather_than_go_on_alone_when_the_witness_is_another_servers() {
    for (key, value) in [("epoch", json!(2)), ("cache", json!("7"))] {
        let site = certified_site();
        let standby = start_standby(&site, "copy.img", "");
        let primary = site.serve(&format!("{SMALL} {}", mirror_on(&standby)));
        let mut client = primary.connect("disk0");
        // As a server elsewhere would, on a shared file system whose lock has lapsed.
        let (origin, name, mut text) =
            (site.path("origin.img"), "user.hotplate.witness", [0; 4096]);
        let len = getxattr(&origin, name, &mut text).unwrap();
        let mut stored: Value = serde_json::from_slice(&text[..len]).unwrap();
        stored["content"]["custody"]["mark"][key] = value;
        setxattr(
            &origin,
            name,
            stored.to_string().as_bytes(),
            XattrFlags::REPLACE,
        )
        .unwrap();
        standby.kill();
        assert!(client.write(0, &[1; 4096], true).is_err());
        assert_has(&primary.failure(), "taken over: origin");
    }
}

#[test]
fn an_origin_that_missed_the_mirrors_return_does_not_condemn_it() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let flags = format!("{SMALL} {LAZY} --flash-mirror pair/copy.img --on-mirror-loss unmirrored");
    site.run("mkdir pair");
    let primary = site.serve(&flags);
    add_volume(&site, "added");
    primary.stop();
    site.run("mv pair away");
    site.serve(&flags).connect("added").put(&data);
    site.run("mv away pair");
    site.run("mv added.img away.img");
    let primary = site.serve(&flags);
    wait_for_mirror(&site, "current");
    primary.kill();

    site.run("mv away.img added.img");
    site.run("hotplate drain --flash pair/copy.img --state-dir new --take-over");
    assert!(site.read("added.img").starts_with(&data));
}

#[test]
fn a_volume_that_a_stale_copy_never_heard_of_is_not_served_without_its_dirty_data() {
    let site = Site::new();
    site.configure("");
    site.run("mkdir pair");
    let flags = "--config hotplate.toml --flash-mirror pair/copy.img --on-mirror-loss unmirrored";
    site.serve(flags).stop();
    site.run("mv pair away");
    let primary = site.serve(flags);
    add_volume(&site, "added");
    primary.connect("added").put(&noise(1, MIB));
    primary.kill();

    let taking_over = "--config hotplate.toml --flash away/copy.img --state-dir new --take-over";
    site.refuses(
        &format!("hotplate serve {taking_over}"),
        "no origin that could show otherwise",
    );
    let _second = site.serve(&format!("{taking_over} --assume-current"));
    let add = "hotplate volume add added --origin added.img --state-dir new";
    assert_has(&site.expect(1, add), "only the other copy");
}

#[test]
fn dirty_data_does_not_come_back_over_an_origin_that_was_served_without_it() {
    let site = Site::new();
    let flags = format!("{SMALL} {LAZY} --flash-mirror copy.img");
    site.serve(&flags).connect("disk0").put(&noise(1, MIB));
    let without = "--origin origin.img --flash none --state-dir other --accept-origin disk0";
    site.serve(without).connect("disk0").put(&noise(2, MIB));
    for state_dir in ["hotplate-data", "new"] {
        let serve = format!("hotplate serve {flags} --state-dir {state_dir}");
        site.refuses(&serve, "has since been served by another server");
    }
}
