//! The main job, end to end.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn with_no_flags_it_serves_a_disk_that_the_printed_commands_reach() {
    let site = Site::new();
    let server = site.serve("");
    let log = server.log();
    for (client, size) in [
        ("qemu-img", "1073741824 bytes"),
        ("nbdinfo", "export-size: 1073741824"),
    ] {
        let line = log.lines().find(|line| line.trim().starts_with(client));
        assert_has(&site.run(line.unwrap()), size);
    }
    assert_eq!(server.connect("").size, 1 << 30);
    assert_eq!(site.status()["flash_bytes"], 256 * MIB);
    let log = server.stop_with(Signal::INT);
    assert!(
        !log.contains("ERROR") && log.ends_with("Stopped.\n"),
        "{log}"
    );
    assert_has(&site.expect(1, "hotplate status"), "no server is running");
}

#[test]
fn an_ext4_image_goes_in_over_iscsi_out_over_nbd_and_onto_the_origin() {
    let site = Site::new();
    std::fs::create_dir(site.path("files")).unwrap();
    for file in 0..40 {
        site.write(&format!("files/{file}"), noise(file, file * 23_456));
    }
    site.run("mke2fs -q -t ext4 -d files ext4.img 32M");
    site.write("origin.img", noise(99, 32 * MIB));
    let server = site.serve(SMALL);
    site.run(&format!(
        "qemu-img convert -n -W -f raw -O raw ext4.img {}",
        server.iscsi_url("disk0", 0)
    ));
    site.run(&format!("nbdcopy {} copy.img", server.nbd_url("disk0")));
    assert!(site.read("copy.img") == site.read("ext4.img"));
    site.run("hotplate drain");
    assert_eq!(site.counter("disk0", "dirty_bytes"), 0);
    assert!(site.read("origin.img") == site.read("ext4.img"));
    server.stop();
    site.run("e2fsck -fn origin.img");
}

/// On four times the cache, DRAM and flash together.
fn fio_verifies(flags: &str) {
    let site = Site::new();
    let devices = "--origin origin.img --origin-size 72M --flash flash.img --flash-size 16M";
    let server = site.serve(&format!("{devices} --dram 2M {flags}"));
    let job = "fio --name=verify --rw=randwrite --bsrange=512-128k --size=72M --verify=crc32c \
               --verify_fatal=1 --verify_state_save=0 --randseed=7";
    let url = server.nbd_url("disk0");
    let report = site.run(&format!(
        "{job} --ioengine=nbd --uri={url} --iodepth=16 --fsync=64"
    ));
    assert_has(&report, "READ:");
    assert!(site.counter("disk0", "read_bytes") >= 72 * MIB);
    server.stop();
    site.run("hotplate drain");
    assert_has(
        &site.run(&format!("{job} --filename=origin.img --verify_only")),
        "READ:",
    );
}

#[test]
fn fio_verifies_write_back() {
    fio_verifies("--mode write-back");
}

#[test]
fn fio_verifies_write_through() {
    fio_verifies("--mode write-through");
}

#[test]
fn fio_verifies_write_around() {
    fio_verifies("--mode write-around");
}

#[test]
fn fio_verifies_pass_through() {
    fio_verifies("--mode pass-through");
}

#[test]
fn fio_verifies_large_blocks_with_the_write_cache_off() {
    fio_verifies("--block-size 64K --write-cache off");
}

#[test]
fn a_restart_is_warm() {
    let (site, data) = (Site::new(), noise(1, 4 * MIB));
    site.write("origin.img", [data.clone(), vec![0; 777]].concat());
    let flags =
        format!("--origin origin.img --flash flash.img --flash-size 16M {LAZY} --prefetch off");
    let server = site.serve(&flags);
    let mut client = server.connect("disk0");
    for (block, expected) in data.chunks(65536).enumerate() {
        assert!(client.read(block as u64 * 65536, 65536).unwrap() == expected);
    }
    assert_eq!(site.counter("disk0", "read_misses"), 1024);
    server.stop();

    let server = site.serve(&flags);
    server.connect("disk0").assert_starts_with(&data);
    let volume = site.volume("disk0");
    assert_eq!(
        (&volume["read_hits"], &volume["read_misses"]),
        (&1024.into(), &0.into())
    );
}

#[test]
fn an_offline_drain_frees_the_origin_and_the_volume_keeps_its_identity() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let server = site.serve(&format!("{SMALL} {LAZY}"));
    let serial = |server: &Server| {
        site.run(&format!(
            "iscsi-inq -e 1 -c 128 {}",
            server.iscsi_url("disk0", 0)
        ))
    };
    let first_serial = serial(&server);
    server.connect("disk0").put(&data);
    assert_has(&server.stop(), "of dirty data on flash");
    assert!(!site.read("origin.img").starts_with(&data));
    assert_has(&site.run("hotplate check"), "disk0");

    assert_has(&site.run("hotplate drain"), "Draining");
    assert!(site.read("origin.img").starts_with(&data));
    let changed = noise(2, 32 * MIB);
    site.write("origin.img", &changed);
    for flags in [SMALL, "--origin origin.img --flash none"] {
        let server = site.serve(flags);
        server
            .connect("disk0")
            .assert_starts_with(&changed[..data.len()]);
        assert_eq!(serial(&server), first_serial);
        server.stop();
    }
}

#[test]
fn a_drain_needs_only_the_flash_and_finds_an_origin_that_has_moved() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let server = site.serve(&format!("{SMALL} {LAZY}"));
    server.connect("disk0").put(&data);
    server.kill();
    std::fs::remove_dir_all(site.path("hotplate-data")).unwrap();
    site.refuses("hotplate drain", "knows of no cache");
    std::fs::rename(site.path("origin.img"), site.path("moved.img")).unwrap();
    assert_has(
        &site.expect(1, "hotplate drain --flash flash.img"),
        "origin.img does not exist",
    );
    site.write("other.img", noise(2, 32 * MIB));
    let wrong = site.expect(1, "hotplate drain --flash flash.img --origin other.img");
    assert_has(&wrong, "another origin");
    assert!(site.read("other.img") == noise(2, 32 * MIB));
    site.run("hotplate drain --flash flash.img --origin moved.img");
    assert!(site.read("moved.img").starts_with(&data));
}

#[test]
fn a_modelled_disk_is_served_and_is_blank_at_each_start() {
    let (site, data) = (Site::new(), noise(1, MIB));
    for flash in [
        "none --mode pass-through",
        "flash.img --flash-size 16M",
        "flash.img",
        "sim:ssd:16M",
    ] {
        let server = site.serve(&format!("--origin sim:hdd6:100G --dram 2M --flash {flash}"));
        let mut client = server.connect("disk0");
        assert_eq!(client.size, 100 << 30);
        client.assert_starts_with(&vec![0; data.len()]);
        client.put(&data);
        client.assert_starts_with(&data);
        server.kill();
    }
}

#[test]
fn with_every_listener_off_it_runs_until_it_is_stopped() {
    let site = Site::new();
    let server = site.serve(&format!("{SMALL} --iscsi off --nbd off"));
    site.run("hotplate drain");
    assert_eq!(site.volume_names(), ["disk0"]);
    server.stop();
}

#[test]
fn a_malformed_packet_closes_only_its_connection() {
    let (site, data) = (Site::new(), noise(1, 4096));
    let server = site.serve(&format!("{SMALL} --metrics 127.0.0.1:0"));
    let mut client = server.connect("disk0");
    client.put(&data);
    for listener in ["iSCSI", "NBD", "metrics"] {
        let mut stream = TcpStream::connect(server.address(listener)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&[0xff; 256]).unwrap();
        if let Err(error) = stream.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
    }
    client.assert_starts_with(&data);
    site.run(&format!("iscsi-inq {}", server.iscsi_url("disk0", 0)));
}
