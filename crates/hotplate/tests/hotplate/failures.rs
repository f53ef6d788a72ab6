//! The bad day: devices that die, rot, come late or change behind the cache's back.

use hotplate_device::{Effect, Fault, Operation};
use serde_json::{Value, json};

use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const ORIGIN: &str = "--origin origin.img --origin-size 32M";
const ALONE: &str = "--origin origin.img --flash none";

/// Leaves `data` dirty on the flash alone, and returns the flags to serve it with.
pub fn leave_dirty(site: &Site, flash: &str, data: &[u8]) -> String {
    let flags = format!("{ORIGIN} --flash {flash} --flash-size 16M {LAZY} --prefetch off");
    let server = site.serve(&flags);
    server.connect("disk0").put(data);
    server.stop();
    flags
}

pub fn lost(site: &Site) -> Vec<(u64, u64)> {
    let answer: Value =
        serde_json::from_str(&site.run("hotplate volume lost disk0 --json")).unwrap();
    let range = |range: &Value| {
        ["start", "end"]
            .map(|key| range[key].as_u64().unwrap())
            .into()
    };
    answer["lost"]
        .as_array()
        .unwrap()
        .iter()
        .map(range)
        .collect()
}

/// Flips a bit wherever the flash holds this block.
fn rot(site: &Site, block: &[u8]) {
    let mut flash = site.read("flash.img");
    let copies = flash
        .chunks_mut(4096)
        .filter(|page| *page == &block[..4096]);
    assert!(
        copies.map(|page| page[100] ^= 1).count() > 0,
        "the block is not on flash"
    );
    site.write("flash.img", flash);
}

/// Kills the flash under a volume with dirty data. Returns where the last lost range starts.
pub fn lose_flash(site: &Site, server: &Server, flash: &RemoteDisk) -> u64 {
    flash.media.set_dead(true);
    server
        .connect("disk0")
        .write(16 * MIB, &[1; 4096], true)
        .unwrap();
    assert_has(&site.run("hotplate status"), "hotplate volume lost disk0");
    lost(site).last().unwrap().1 - 4096
}

#[test]
fn with_no_dirty_data_clients_do_not_notice_a_dying_flash_or_its_replacement() {
    let (site, flash, mut model) = (Site::new(), RemoteDisk::new(16 * MIB), Model::new(32 * MIB));
    let flags = |flash: &str| format!("{ORIGIN} --dram 2M --mode write-through --flash {flash}");
    let server = site.serve(&flags(&flash.url()));
    site.run("mke2fs -q -t ext4 foreign.img 16M");
    model.under_load(&server, "disk0", |load| {
        load.advance(500);
        assert_has(
            &site.expect(1, "hotplate flash attach foreign.img"),
            "is working",
        );
        flash.media.set_dead(true);
        wait_until("the flash is given up", || {
            site.status()["flash_failed"] == true
        });
        load.advance(300);
        assert_has(
            &site.expect(1, "hotplate flash attach foreign.img"),
            "not hotplate's",
        );
        site.run("hotplate flash attach new.img --flash-size 16M");
        site.run("hotplate volume set disk0 --mode write-back");
        load.advance(500);
    });
    assert!(site.counter("disk0", "flash_bytes") > 0);
    server.kill();
    flash.media.set_dead(false);
    site.refuses(
        &format!("hotplate serve {}", flags(&flash.url())),
        "new.img",
    );
    model.check_served(&site.serve(&flags("new.img")), "disk0");
}

#[test]
fn dirty_data_that_died_with_the_flash_is_an_error_until_overwritten_or_abandoned() {
    let (site, flash, data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, 2 * MIB));
    let server = site.serve(&leave_dirty(&site, &flash.url(), &data));
    let at = lose_flash(&site, &server, &flash);
    let listed = lost(&site);
    assert!(listed.iter().all(|&(_, end)| end <= 2 * MIB));
    assert_has(
        &site.expect(1, "hotplate drain"),
        "Writing the ranges again",
    );
    server.kill();

    let server = site.serve(ALONE);
    let mut client = server.connect("disk0");
    assert_eq!(lost(&site), listed);
    assert!(client.read(at, 4096).is_err());
    assert_eq!(client.read(16 * MIB, 4096).unwrap(), [1; 4096]);
    client.write(at, &[2; 4096], true).unwrap();
    assert_eq!(client.read(at, 4096).unwrap(), [2; 4096]);
    server.stop();

    assert_has(&site.expect(1, "hotplate drain"), "hotplate abandon disk0");
    assert_has(
        &site.run("hotplate abandon disk0 --yes"),
        &format!("-{} will read as", at - 1),
    );
    let server = site.serve(ALONE);
    assert_eq!(
        server.connect("disk0").read(at - 4096, 8192).unwrap(),
        [[0; 4096], [2; 4096]].concat()
    );
}

#[test]
fn no_form_of_drain_or_check_passes_an_origin_that_has_lost_ranges() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let server = site.serve(&leave_dirty(&site, &flash.url(), &noise(1, 2 * MIB)));
    lose_flash(&site, &server, &flash);
    wait_until("the rescue has ended", || {
        site.attempt("hotplate flash attach flash.img --flash-size 16M", "")
            .0
            == 0
    });
    server.stop();
    site.configure("[[volume]]\nname = 'disk0'\norigin = 'origin.img'");
    for command in [
        "check",
        "drain --flash flash.img",
        "drain --config hotplate.toml",
        "check",
        "check --flash none",
    ] {
        assert_has(
            &site.expect(1, &format!("hotplate {command}")),
            "lost bytes",
        );
    }
    let _server = site.serve("--origin other.img --origin-size 1M --flash none");
    assert_has(&site.expect(1, "hotplate drain"), "lost bytes");
}

#[test]
fn a_failed_flash_that_comes_back_makes_good_only_what_is_still_lost() {
    let (site, flash, mut data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, 2 * MIB));
    let flags = leave_dirty(&site, &flash.url(), &data);
    let server = site.serve(&flags);
    let at = lose_flash(&site, &server, &flash);
    server.stop();
    let server = site.serve(ALONE);
    server.connect("disk0").write(at, &[2; 4096], true).unwrap();
    data[at as usize..][..4096].fill(2);
    server.kill();

    flash.media.set_dead(false);
    let server = site.serve(&flags);
    assert_eq!(lost(&site), []);
    server.connect("disk0").assert_starts_with(&data);
    server.kill();
    site.refuses(&format!("hotplate serve {ALONE}"), "hotplate abandon");
    site.run("hotplate drain");
    assert!(site.read("origin.img").starts_with(&data));
}

#[test]
fn a_failed_flash_whose_data_was_abandoned_can_be_trusted_again() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let flags = leave_dirty(&site, &flash.url(), &noise(1, 2 * MIB));
    let server = site.serve(&flags);
    lose_flash(&site, &server, &flash);
    server.kill();
    flash.media.set_dead(false);
    for _ranges_and_then_the_flash in 0..2 {
        site.run(&format!("hotplate abandon --yes --flash {}", flash.url()));
    }
    let data = noise(2, 2 * MIB);
    site.serve(&flags).connect("disk0").put(&data);
    site.refuses(&format!("hotplate serve {ALONE}"), "hotplate abandon");
    site.serve(&flags)
        .connect("disk0")
        .assert_starts_with(&data);
}

#[test]
fn flash_that_can_no_longer_be_written_is_drained_offline() {
    for says_so in [true, false] {
        let (site, flash, data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, 2 * MIB));
        leave_dirty(&site, &flash.url(), &data);
        flash.media.edit_info(|info| info.read_only = says_so);
        flash
            .media
            .inject(Fault::new(&[Operation::Write], Effect::Error));
        site.run("hotplate check");
        site.run("hotplate drain");
        assert!(site.read("origin.img").starts_with(&data));
        site.serve(ALONE).connect("disk0").assert_starts_with(&data);
    }
}

#[test]
fn a_rotten_dirty_block_is_never_passed_on_and_does_not_hold_up_the_drain() {
    let (site, mut data) = (Site::new(), noise(1, 2 * MIB));
    let flags = leave_dirty(&site, "flash.img", &data);
    let (at, range) = (MIB as usize, "1048576-1052671");
    rot(&site, &data[at..]);
    site.refuses(
        "hotplate check",
        &format!("lost: bytes {range} of volume disk0"),
    );

    let server = site.serve(&flags);
    assert!(server.connect("disk0").read(MIB, 4096).is_err());
    wait_until("it is listed", || {
        site.run("hotplate volume lost disk0").trim() == range
    });
    server.kill();
    assert_has(&site.expect(1, "hotplate drain"), range);
    data[at..at + 4096].fill(0);
    assert!(site.read("origin.img").starts_with(&data));
    site.refuses(&format!("hotplate serve {ALONE}"), "hotplate abandon");
    assert_has(
        &site.run("hotplate abandon disk0 --flash flash.img --yes"),
        "4.0 KiB",
    );
    site.serve(&flags)
        .connect("disk0")
        .assert_starts_with(&data);
}

#[test]
fn the_scrub_finds_a_rotten_clean_block_and_the_origin_replaces_it() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let flags = format!("{SMALL} --mode write-through {LAZY} --scrub-rate 64M");
    let server = site.serve(&flags);
    server.connect("disk0").put(&data);
    server.stop();
    rot(&site, &data[MIB as usize..]);
    assert_has(&site.run("hotplate check"), "1 bad clean block");
    let server = site.serve(&flags);
    wait_until("the scrub has found it", || {
        site.status()["checksum_errors"] == 1
    });
    server.connect("disk0").assert_starts_with(&data);
}

#[test]
fn damage_to_one_page_of_metadata_is_repaired_and_to_two_is_repaired_or_named() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let server = site.serve(&format!(
        "{ORIGIN} --flash flash.img --flash-size 8M {LAZY}"
    ));
    let mut client = server.connect("disk0");
    for (piece, bytes) in data.chunks(MIB as usize / 4).enumerate() {
        client.write(piece as u64 * MIB / 4, bytes, true).unwrap();
    }
    // Damage to the very end of the log looks like a write that a power cut tore.
    for later in [8 * MIB, 9 * MIB] {
        client.write(later, &data[..4096], true).unwrap();
    }
    server.kill();
    let files = ["flash.img", "origin.img", "hotplate-data/state.json"];
    let saved = files.map(|name| site.read(name));
    let is_metadata =
        |page: &[u8]| page != [0; 4096] && !data.chunks(4096).any(|block| block == page);
    let pages = saved[0].chunks(4096).enumerate();
    let pages: Vec<usize> = pages
        .filter_map(|(at, page)| is_metadata(page).then_some(at))
        .collect();
    let drain_without = |pages: &[usize]| {
        files
            .iter()
            .zip(&saved)
            .for_each(|(name, bytes)| site.write(name, bytes));
        let mut flash = saved[0].clone();
        pages
            .iter()
            .for_each(|page| flash[page * 4096..][..4096].fill(0x55));
        site.write("flash.img", flash);
        let (status, text) = site.attempt("hotplate drain", "");
        assert!(
            status != 0 || site.read("origin.img").starts_with(&data),
            "pages {pages:?}"
        );
        (status != 0).then_some(text)
    };
    for page in pages.chunks(1) {
        assert_eq!(drain_without(page), None, "page {page:?}");
    }
    let refusal = pages.windows(2).rev().find_map(drain_without);
    assert_has(&refusal.expect("no damage was noticed"), "--accept-damage");
    site.refuses("hotplate check", "damage: ");
    site.run("hotplate drain --accept-damage");
    assert!(site.read("origin.img").starts_with(&data[..4096]));
}

#[test]
fn devices_that_swap_names_never_get_each_others_data() {
    let site = Site::new();
    let volume = |name: &str, origin: &str| {
        format!(
            "[[volume]]\nname = '{name}'\norigin = '{origin}'\norigin_size = '8M'\nmax_destage_rate = 0.1\n"
        )
    };
    site.configure(&(volume("a", "sdb") + &volume("b", "sdc")));
    let (server, a, b) = (
        site.serve("--config hotplate.toml"),
        noise(1, MIB),
        noise(2, MIB),
    );
    server.connect("a").put(&a);
    server.connect("b").put(&b);
    server.kill();
    for line in ["mv sdb swap", "mv sdc sdb", "mv swap sdc"] {
        site.run(line);
    }
    site.refuses("hotplate serve --config hotplate.toml", "another origin");
    assert_has(&site.expect(1, "hotplate drain"), "another origin");
    site.configure(&(volume("a", "sdc") + &volume("b", "sdb")));
    site.run("hotplate drain --config hotplate.toml");
    assert!(site.read("sdc").starts_with(&a) && site.read("sdb").starts_with(&b));
}

#[test]
fn an_origin_that_was_changed_or_copied_takes_the_operators_word() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let flags = leave_dirty(&site, "flash.img", &data);
    site.write(
        "origin.img",
        [
            site.read("origin.img")[..MIB as usize].to_vec(),
            noise(2, 31 * MIB),
        ]
        .concat(),
    );
    site.refuses(
        &format!("hotplate serve {flags}"),
        "was changed while the cache was stopped",
    );
    site.refuses(&format!("hotplate serve {flags}"), "--accept-origin disk0");
    let server = site.serve(&format!("{flags} --accept-origin disk0"));
    let expected = [data, noise(2, 31 * MIB)].concat();
    server
        .connect("disk0")
        .assert_starts_with(&expected[..2 * MIB as usize]);
    let id = site.volume("disk0")["id"].take();
    server.stop();

    site.run("cp origin.img copy.img");
    site.run("mv copy.img origin.img");
    site.refuses(&format!("hotplate serve {flags}"), "--accept-origin disk0");
    site.run("hotplate drain --accept-origin disk0");
    assert!(site.read("origin.img") == expected);
    let _server = site.serve(ALONE);
    assert_eq!(site.volume("disk0")["id"], id);
}

#[test]
fn clean_copies_of_an_origin_that_was_changed_are_dropped() {
    let (site, flags) = (Site::new(), format!("{SMALL} --mode write-through"));
    let server = site.serve(&flags);
    server.connect("disk0").put(&noise(1, MIB));
    server.stop();
    let changed = noise(2, 32 * MIB);
    site.write("origin.img", &changed);
    site.serve(&flags)
        .connect("disk0")
        .assert_starts_with(&changed[..MIB as usize]);
}

#[test]
fn an_origin_that_appears_late_is_attached_when_it_does() {
    let (site, data) = (Site::new(), noise(1, MIB));
    site.run("truncate -s 8M late.img early.img");
    let volume = |name| {
        format!("[[volume]]\nname = '{name}'\norigin = '{name}.img'\nmax_destage_rate = 0.1\n")
    };
    site.configure(&["late", "early"].map(volume).concat());
    site.serve("--config hotplate.toml")
        .connect("late")
        .put(&data);
    site.run("mv late.img away.img");
    let server = site.serve("--config hotplate.toml");
    assert_eq!(site.volume_names(), ["early"]);
    assert_eq!(site.status()["failed_volumes"][0]["name"], "late");
    for command in ["status late", "volume show late"] {
        assert_has(
            &site.expect(1, &format!("hotplate {command}")),
            "does not exist",
        );
    }
    site.run("mv away.img late.img");
    wait_until("it is attached", || server.log().contains("has appeared"));
    server.connect("late").assert_starts_with(&data);
    assert_eq!(site.status()["failed_volumes"], json!([]));
    server.stop();

    site.configure(&["late", "early", "misspelt"].map(volume).concat());
    site.refuses(
        "hotplate serve --config hotplate.toml",
        "misspelt.img does not exist",
    );
}

#[test]
fn an_origin_that_is_full_or_away_costs_no_data_and_hits_are_served_meanwhile() {
    let (site, origin, data) = (Site::new(), RemoteDisk::new(32 * MIB), noise(1, MIB));
    let flags = format!(
        "--origin {} --flash flash.img --flash-size 16M {LAZY}",
        origin.url()
    );
    let server = site.serve(&flags);
    let mut client = server.connect("disk0");
    origin.media.set_dead(true);
    client.put(&data);
    client.assert_starts_with(&data);
    assert!(client.read(8 * MIB, 4096).is_err());
    assert_has(
        &site.expect(1, "hotplate drain"),
        "still dirty at bytes 0-1048575",
    );
    origin.media.set_dead(false);
    site.run("hotplate drain");
    origin.media.power_cut(1);
    assert!(origin.media.peek(0, data.len()) == data);
}
