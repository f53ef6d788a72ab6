//! A mirrored pair that version 0.1 left behind, killed at two moments. At `paired` both copies
//! were current. At `alone` the primary had gone on without `copy.img`.
//!
//! In the witness, `IDENTITY` stands for the origin's.

use std::path::Path;

use hotplate_device::{Device, FileDevice, FileOptions};
use rustix::fs::{XattrFlags, setxattr};

use crate::support::*;

const PRIMARY: &str = "--origin origin.img --flash flash.img --flash-mirror pair/copy.img";
const TAKE_OVER: &str = "--origin origin.img --flash pair/copy.img --state-dir new --take-over";
/// The unpacked origin is a copy.
const ACCEPT: &str = "--accept-origin disk0";

fn unpack(moment: &str) -> (Site, Vec<u8>) {
    let site = Site::new();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/hotplate/version_1/pair");
    let read = |name: String| std::fs::read(stored.join(name)).unwrap();
    site.run("mkdir hotplate-data pair");
    site.write("flash.img.gz", read(format!("{moment}.img.gz")));
    site.write("origin.img.gz", read(format!("{moment}-origin.img.gz")));
    site.write("pair/copy.img.gz", read("copy.img.gz".into()));
    site.run("gunzip flash.img.gz origin.img.gz pair/copy.img.gz");

    let (folder, origin) = (
        site.path("").canonicalize().unwrap(),
        site.path("origin.img"),
    );
    let identity = FileDevice::open(&origin, &FileOptions::default())
        .unwrap()
        .info()
        .identity;
    let text = |kind: &str| {
        let text = String::from_utf8(read(format!("{moment}-{kind}.json"))).unwrap();
        text.replace("FOLDER", folder.to_str().unwrap())
            .replace("IDENTITY", &identity)
    };
    site.write("hotplate-data/state.json", text("state"));
    setxattr(
        &origin,
        "user.hotplate.witness",
        text("witness").as_bytes(),
        XattrFlags::CREATE,
    )
    .unwrap();

    let mut expected = vec![0x11; MIB as usize];
    if moment == "alone" {
        expected.splice(MIB as usize / 2.., vec![0x22; MIB as usize]);
    }
    assert!(!site.read("origin.img").starts_with(&expected));
    (site, expected)
}

#[test]
fn the_primary_goes_on_and_its_mirror_becomes_current() {
    for moment in ["paired", "alone"] {
        let (site, expected) = unpack(moment);
        let server = site.serve(&format!("{PRIMARY} {LAZY} {ACCEPT}"));
        server.connect("disk0").assert_starts_with(&expected);
        assert_eq!(site.status()["mirror"]["state"], "current");
        server.kill();
        site.serve(TAKE_OVER)
            .connect("disk0")
            .assert_starts_with(&expected);
    }
}

#[test]
fn a_current_mirror_is_taken_over_and_then_the_primary_is_refused() {
    let (site, expected) = unpack("paired");
    let server = site.serve(&format!("{TAKE_OVER} {ACCEPT}"));
    server.connect("disk0").assert_starts_with(&expected);
    server.kill();
    site.refuses(&format!("hotplate serve {PRIMARY} {ACCEPT}"), "taken over");
}

#[test]
fn a_stale_mirror_is_refused() {
    let (site, _) = unpack("alone");
    let line = format!("hotplate serve {TAKE_OVER} {ACCEPT} --assume-fenced --assume-current");
    site.refuses(&line, "lost this mirror");
}
