//! `kill -9` under load, checked against a model of the flushed writes.

use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const SIZE: u64 = 32 * MIB;
const MODES: [&str; 4] = [
    "write-back",
    "write-through",
    "write-around",
    "pass-through",
];

/// Crashes mostly in write-back, and in each other mode while data of the last is still dirty.
fn crash_repeatedly(site: &Site, devices: &str, after_kill: impl Fn(u64)) -> Model {
    let mut model = Model::new(SIZE);
    for (round, mode) in [0, 0, 1, 0, 2, 0, 3, 0].into_iter().enumerate() {
        let write_cache = ["on", "auto"][round % 2];
        let server = site.serve(&format!(
            "{devices} --mode {} --write-cache {write_cache}",
            MODES[mode]
        ));
        model.check_served(&server, "disk0");
        let requests = if mode == 0 { 1500 } else { 300 };
        model.kill_under_load(server, "disk0", |load| load.advance(requests));
        after_kill(round as u64);
    }
    site.run("hotplate drain");
    model
}

#[test]
fn a_kill_loses_nothing_that_was_flushed() {
    let site = Site::new();
    crash_repeatedly(&site, SMALL, |_| ()).check_image(&site.read("origin.img"));
}

/// A kill alone leaves the devices' caches intact, and so cannot show a missing flush.
#[test]
fn a_power_cut_loses_nothing_that_was_flushed() {
    let (origin, flash) = (RemoteDisk::new(SIZE), RemoteDisk::new(16 * MIB));
    let devices = format!(
        "--origin {} --flash {} --dram 2M",
        origin.url(),
        flash.url()
    );
    let cut_power = |seed| {
        origin.media.power_cut(seed);
        flash.media.power_cut(!seed);
    };
    let mut model = crash_repeatedly(&Site::new(), &devices, cut_power);
    cut_power(99);
    model.check_image(&origin.media.peek(0, SIZE as usize));
}

/// These are the cases in which the origin may be served without its cache after a crash.
#[test]
fn without_flash_or_write_back_the_origin_alone_has_what_was_flushed() {
    let origin = RemoteDisk::new(SIZE);
    let (site, mut model) = (Site::new(), Model::new(SIZE));
    let flash = "--flash flash.img --flash-size 16M --mode";
    let caches = [
        "--flash none".to_owned(),
        format!("{flash} write-through"),
        format!("{flash} write-around"),
    ];
    for (seed, cache) in (0..).zip(caches.iter().cycle().take(4)) {
        let server = site.serve(&format!("--origin {} --dram 2M {cache}", origin.url()));
        model.kill_under_load(server, "disk0", |load| load.advance(500));
        origin.media.power_cut(seed);
        model.check_image(&origin.media.peek(0, SIZE as usize));
    }
}

/// The kills fall at different points of each change; every one must be whole or not there.
#[test]
fn a_kill_during_a_change_leaves_it_done_or_not_done() {
    let (site, mut model) = (Site::new(), Model::new(SIZE));
    let data = noise(1, MIB / 2);
    site.write("extra.img", vec![0; MIB as usize]);
    let mut server = site.serve(SMALL);
    for round in 0..12 {
        let is_there = site.volume_names().contains(&"extra".to_owned());
        let before = site.volume("disk0");
        let (mode, priority) = match before["mode"].as_str() {
            Some("write-back") => ("write-through", 7),
            _ => ("write-back", 4),
        };
        if is_there {
            server.connect("extra").put(&data);
        }
        let mut changes = Vec::new();
        model.kill_under_load(server, "disk0", |load| {
            load.advance(100);
            changes.push(site.start(&format!(
                "hotplate volume set disk0 --mode {mode} --priority {priority}"
            )));
            changes.push(site.start(match is_there {
                true => "hotplate volume remove extra",
                false => "hotplate volume add extra --origin extra.img --priority 2",
            }));
            load.advance(round * round * 4);
        });
        let [was_set, was_toggled] = [0, 1].map(|change| changes[change].finish());

        server = site.serve(SMALL);
        model.check_served(&server, "disk0");
        let after = site.volume("disk0");
        let is_set = after["mode"] == mode;
        assert!(is_set || !was_set);
        assert_eq!(after["priority"] == priority, is_set);
        let is_there_now = site.volume_names().contains(&"extra".to_owned());
        assert!(is_there_now != is_there || !was_toggled);
        match (is_there, is_there_now) {
            (true, true) => server.connect("extra").assert_starts_with(&data),
            (true, false) => assert!(site.read("extra.img").starts_with(&data)),
            (false, true) => assert_eq!(site.counter("extra", "priority"), 2),
            (false, false) => {}
        }
        assert_eq!(site.status()["failed_volumes"], serde_json::json!([]));
    }
}
