//! Each mistake gets a clear error, and changes nothing.

use std::net::TcpListener;

use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const NEW_ORIGIN: &str = "--origin new-origin.img --origin-size 32M";
const NEW_FLASH: &str = "--flash new-flash.img --flash-size 16M";

#[test]
fn a_device_that_is_missing_too_small_or_no_device() {
    let site = Site::new();
    site.write("tiny.img", [0; 100]);
    site.run("mkdir folder");
    for (device, why) in [
        ("absent.img", "absent.img does not exist"),
        ("tiny.img", "too small"),
        ("folder", "is a directory"),
    ] {
        site.refuses(
            &format!("hotplate serve --origin {device} {NEW_FLASH}"),
            why,
        );
        site.refuses(
            &format!("hotplate serve {NEW_ORIGIN} --flash {device}"),
            why,
        );
        site.refuses(&format!("hotplate format --flash {device}"), why);
    }
    site.refuses(
        "hotplate serve --flash-size 64K --state-dir a/b/c",
        "too small",
    );
    site.refuses(
        "hotplate serve --state-dir tiny.img",
        "a file has that name",
    );
}

#[test]
fn a_read_only_device_serves_only_as_the_origin_of_a_read_only_volume() {
    let (site, disk) = (Site::new(), RemoteDisk::new(32 * MIB));
    disk.media.poke(0, b"contents");
    disk.media.edit_info(|info| info.read_only = true);
    let url = disk.url();
    site.refuses(
        &format!("hotplate serve --origin {url} {NEW_FLASH}"),
        "is read-only",
    );
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} --flash {url}"),
        "is read-only",
    );
    let server = site.serve(&format!("--origin {url} {NEW_FLASH} --read-only"));
    server.connect("disk0").assert_starts_with(b"contents");
    assert!(server.connect("disk0").write(0, &[1; 512], false).is_err());
    assert_has(
        &site.expect(1, "hotplate volume set disk0 --read-only off"),
        "must stay read-only",
    );
}

#[test]
fn origin_and_flash_that_are_the_same() {
    let (site, disk) = (Site::new(), RemoteDisk::new(32 * MIB));
    site.run("truncate -s 32M disk.img");
    site.run("ln disk.img hard.img");
    site.run("ln -s disk.img soft.img");
    for flash in ["disk.img", "hard.img", "soft.img"] {
        site.refuses(
            &format!("hotplate serve --origin disk.img --flash {flash}"),
            "same device",
        );
    }
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} --flash new-origin.img --flash-size 16M"),
        "same device",
    );
    site.refuses(
        &format!("hotplate serve --origin {0} --flash {0}/", disk.url()),
        "same device",
    );
}

#[test]
fn origin_and_flash_that_are_swapped() {
    let site = Site::new();
    let server = site.serve(SMALL);
    // Both ends of the origin stay blank.
    server
        .connect("disk0")
        .write(16 * MIB, &[1; 4096], true)
        .unwrap();
    server.stop();
    site.run("hotplate drain");
    for state in ["hotplate-data", "second"] {
        site.refuses(
            &format!("hotplate serve --origin flash.img --flash origin.img --state-dir {state}"),
            "swapped?",
        );
    }
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} --flash origin.img"),
        "swapped?",
    );
}

#[test]
fn remote_devices_of_the_running_server_under_any_name() {
    let (site, origin, flash) = (
        Site::new(),
        RemoteDisk::new(16 * MIB),
        RemoteDisk::new(16 * MIB),
    );
    let _server = site.serve(&format!(
        "--origin {} --flash {}",
        origin.url(),
        flash.url()
    ));
    for device in [origin.url(), format!("{}/alias", flash.url())] {
        site.refuses(
            &format!("hotplate format --force --flash {device}"),
            "the running server",
        );
    }
}

#[test]
fn what_another_hotplate_holds() {
    let site = Site::new();
    let _server = site.serve(SMALL);
    let second = "hotplate serve --state-dir second";
    site.refuses(
        &format!("{second} --origin origin.img {NEW_FLASH}"),
        "another hotplate",
    );
    site.refuses(
        &format!("{second} {NEW_ORIGIN} --flash flash.img"),
        "another hotplate",
    );
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} {NEW_FLASH}"),
        "another hotplate",
    );
    site.refuses(
        "hotplate format --force --flash flash.img",
        "another hotplate",
    );
    site.refuses(
        "hotplate format --force --flash flash.img --state-dir second",
        "another hotplate",
    );
    assert_eq!(site.volume_names(), ["disk0"]);
}

#[test]
fn flash_with_foreign_data_until_it_is_formatted_by_force() {
    let site = Site::new();
    site.run("mke2fs -q -t ext4 flash.img 16M");
    site.refuses(
        &format!("hotplate serve {SMALL}"),
        "hotplate format --force",
    );
    site.refuses("hotplate format --flash flash.img", "not hotplate's");
    site.refuses("hotplate drain --flash flash.img", "not hotplate's");
    site.run("hotplate format --flash flash.img --force --block-size 16K");
    site.refuses(
        &format!("hotplate serve {SMALL} --block-size 4K"),
        "formatted with 16K",
    );
    let _server = site.serve(SMALL);
    assert_eq!(site.status()["block_size"], 16384);
}

#[test]
fn flash_or_state_of_a_newer_format() {
    let site = Site::new();
    site.serve(SMALL).stop();
    let (state, mut flash) = (
        site.read("hotplate-data/state.json"),
        site.read("flash.img"),
    );
    site.write("hotplate-data/state.json", r#"{"version": 3, "more": []}"#);
    site.refuses(&format!("hotplate serve {SMALL}"), "newer format");
    site.write("hotplate-data/state.json", &state[..state.len() / 2]);
    site.refuses(&format!("hotplate serve {SMALL}"), "state.json is damaged");
    site.write("hotplate-data/state.json", state);

    let magic = flash[..8].to_vec();
    for superblock in flash
        .chunks_mut(4096)
        .filter(|page| page.starts_with(&magic))
    {
        superblock[12] += 1;
    }
    site.write("flash.img", flash);
    site.refuses(&format!("hotplate serve {SMALL}"), "newer format");
    site.refuses("hotplate format --flash flash.img", "newer format");
}

#[test]
fn flash_of_another_origin() {
    let site = Site::new();
    site.serve(SMALL).stop();
    let other = format!("hotplate serve {NEW_ORIGIN} --flash flash.img");
    site.refuses(&other, "another origin");
    site.refuses(&format!("{other} --state-dir second"), "another origin");
    site.run("hotplate drain disk0");
    site.start(&other).until_ready();
}

#[test]
fn format_spares_dirty_data_and_origins() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let server = site.serve(&format!("{SMALL} {LAZY}"));
    server.connect("disk0").put(&data);
    server.kill();
    site.refuses("hotplate format --flash flash.img", "of dirty data");
    site.refuses(
        "hotplate format --flash origin.img --force",
        "is the origin of volume disk0",
    );

    let server = site.serve(SMALL);
    site.run("hotplate drain");
    server.kill();
    site.run("hotplate format --flash flash.img");
    site.serve(SMALL).connect("disk0").assert_starts_with(&data);
}

#[test]
fn a_port_in_use() {
    let (site, taken) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap();
    site.run("truncate -s 16M flash.img");
    for flag in ["--iscsi", "--nbd", "--metrics"] {
        site.refuses(
            &format!("hotplate serve {SMALL} {flag} {address}"),
            "the port is in use",
        );
    }
}

#[test]
fn too_little_memory() {
    let site = Site::new();
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} {NEW_FLASH} --dram 4K"),
        "must be at least 1M",
    );
    site.refuses(
        &format!("hotplate serve {NEW_ORIGIN} --flash sim:ssd:4T --dram 3T"),
        "the index needs",
    );
}

#[test]
fn wrong_usage_has_exit_status_2() {
    let site = Site::new();
    site.configure("");
    for (line, why) in [
        ("serve --origin x", "--flash none"),
        ("serve --mode fast", "write-back, write-through"),
        ("serve --dram lots", "a size such as"),
        ("serve --block-size 3K", "4K, 8K"),
        ("serve --priority 9", "from 1 to 8"),
        ("serve --min-share 50 --max-share 20", "above max_share"),
        ("serve --origin sim:tape:1G", "sim:MODEL:SIZE"),
        ("serve --iscsi 127.0.0.1:99999", "an address such as"),
        (
            "serve --config hotplate.toml --mode write-back",
            "[[volume]]",
        ),
        ("format", "--flash"),
        ("volume add db", "--origin"),
        ("volume add ../db --origin x", "letters, digits"),
        ("volume set db", "what to set"),
        ("volume set db --unset priorty", "`priority`"),
    ] {
        assert_has(&site.expect(2, &format!("hotplate {line}")), why);
    }
    assert!(!site.path("hotplate-data").exists());
}
