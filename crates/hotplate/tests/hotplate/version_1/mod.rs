//! A flash and a state folder that version 0.1 left behind when it was killed. They must open for
//! ever, so these files are never made anew.
//!
//! The flash has a checkpoint from a clean stop, and then a log. In the state, `FOLDER` stands for
//! the folder that the devices were in.

mod pair;

use crate::support::*;

/// Offset, length and byte: before the clean stop, and from the fourth on, after it.
const WRITES: [(u64, u64, u8); 6] = [
    (0, 256 << 10, 0x11),
    (MIB + 512, 1024, 0x22),
    (2 * MIB, 512 << 10, 0x33),
    (2 * MIB + 4096, 8192, 0x44),
    (3 * MIB, 256 << 10, 0x55),
    (3 * MIB + 65536, 65536, 0),
];

fn unpack() -> (Site, Vec<u8>) {
    let site = Site::new();
    site.write("flash.img.gz", include_bytes!("flash.img.gz"));
    site.write("origin.img.gz", include_bytes!("origin.img.gz"));
    site.run("gunzip flash.img.gz origin.img.gz");
    site.run("mkdir hotplate-data");
    let folder = site.path("").canonicalize().unwrap();
    let state = include_str!("state.json").replace("FOLDER", folder.to_str().unwrap());
    site.write("hotplate-data/state.json", state);
    let mut expected = vec![0xee; 4 * MIB as usize];
    for (offset, len, byte) in WRITES {
        expected[offset as usize..][..len as usize].fill(byte);
    }
    assert!(site.read("origin.img") != expected);
    (site, expected)
}

/// The unpacked origin is a copy, hence `--accept-origin`.
#[test]
fn it_drains() {
    let (site, expected) = unpack();
    site.refuses(
        "hotplate serve --origin origin.img --flash none",
        "hotplate abandon disk0",
    );
    assert_has(&site.run("hotplate check"), "Every block has its checksum");
    site.run("hotplate drain --accept-origin disk0");
    assert!(site.read("origin.img") == expected);
}

#[test]
fn it_is_served_with_its_identifier_and_its_changed_settings() {
    let (site, expected) = unpack();
    let server = site.serve("--origin origin.img --flash flash.img --accept-origin disk0");
    server.connect("disk0").assert_starts_with(&expected);
    let volume = site.volume("disk0");
    assert_has(include_str!("state.json"), volume["id"].as_str().unwrap());
    assert_eq!(volume["priority"], 7);
}
