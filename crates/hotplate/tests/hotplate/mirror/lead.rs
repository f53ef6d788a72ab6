//! The flash fails, and its mirror takes the lead.

use hotplate_device::{Effect, Fault, Operation};

use super::*;
use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;

fn pair_on(flash: &str, mirror: &str) -> String {
    format!("{SMALL} {LAZY} --flash-mirror {mirror}").replace("flash.img", flash)
}

fn is_led_by_mirror(site: &Site) -> bool {
    site.status()["mirror"]["leads"] == true
}

#[test]
fn clients_go_on_from_the_standby_and_a_new_ssd_restores_the_pair() {
    let (site, flash, mut model) = (
        certified_site(),
        RemoteDisk::new(16 * MIB),
        Model::new(32 * MIB),
    );
    let standby = start_standby(&site, "copy.img", "");
    let flags =
        |flash: &str| format!("{SMALL} {LAZY} {}", mirror_on(&standby)).replace("flash.img", flash);
    let server = site.serve(&flags(&flash.url()));
    model.kill_under_load(server, "disk0", |load| {
        load.advance(400);
        flash.media.set_dead(true);
        wait_until("the mirror leads", || is_led_by_mirror(&site));
        load.advance(200);
        assert_has(&site.run("hotplate status"), "hotplate flash attach");
        site.run("hotplate flash attach new.img --flash-size 16M");
        wait_until("the new flash leads", || !is_led_by_mirror(&site));
        assert_eq!(site.status()["mirror"]["state"], "current");
        load.advance(200);
    });
    flash.media.set_dead(false);
    standby.stop();
    site.refuses(
        &format!("hotplate serve {} {WORDS}", taking_over(&flash.url())),
        "stale copy",
    );
    site.run("cp copy.img spare.img");
    model.check_served(&site.serve(&taking_over("spare.img")), "disk0");
}

#[test]
fn damage_in_the_journal_is_mended_from_the_mirror() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let flags = pair_on("flash.img", "copy.img");
    let server = site.serve(&flags);
    let mut client = server.connect("disk0");
    for (at, piece) in (0..).step_by(1 << 16).zip(data.chunks(1 << 16)) {
        client.write(at, piece, true).unwrap();
    }
    server.kill();
    let mut flash = site.read("flash.img");
    let records = flash
        .chunks_mut(4096)
        .filter(|page| page.starts_with(b"HPJ2"));
    assert_eq!(
        records.skip(4).take(6).map(|page| page.fill(0x55)).count(),
        6
    );
    site.write("flash.img", flash);

    site.run("mv copy.img away.img");
    let refused = site.expect(
        1,
        &format!("hotplate serve {flags}").replace("--flash-size 16M", ""),
    );
    assert!(
        refused.find("copy.img back") < refused.find("--accept-damage"),
        "{refused}"
    );
    assert_has(&refused, "copy.img back");
    site.run("mv away.img copy.img");
    site.serve(&flags)
        .connect("disk0")
        .assert_starts_with(&data);
}

#[test]
fn a_bad_dirty_block_is_not_given_up_while_the_mirror_is_away() {
    let (site, copy, data) = (Site::new(), RemoteDisk::new(16 * MIB), noise(1, 4096));
    let flags = format!(
        "{} --on-mirror-loss unmirrored --stall-timeout 1s",
        pair_on("flash.img", &copy.url())
    );
    let server = site.serve(&flags);
    server.connect("disk0").put(&data);
    server.stop();
    let mut flash = site.read("flash.img");
    flash.chunks_mut(4096).find(|page| *page == data).unwrap()[7] ^= 1;
    site.write("flash.img", flash);

    copy.media.set_dead(true);
    let server = site.serve(&flags);
    assert!(server.connect("disk0").read(0, 4096).is_err());
    copy.media.set_dead(false);
    wait_for_mirror(&site, "current");
    server.connect("disk0").assert_starts_with(&data);
}

#[test]
fn a_mirror_that_was_away_when_the_flash_died_still_gives_its_data_back() {
    let (site, data) = (Site::new(), noise(1, 4 * MIB));
    let (flash, copy) = (RemoteDisk::new(16 * MIB), RemoteDisk::new(16 * MIB));
    let server = site.serve(&pair_on(&flash.url(), &copy.url()));
    server.connect("disk0").put(&data);
    for disk in [&flash, &copy] {
        let all = [Operation::Read, Operation::Write, Operation::Flush];
        disk.media.inject(Fault::new(&all, Effect::Error));
    }
    server.connect("disk0").write(0, &[2; 4096], true).unwrap();
    assert_has(
        &site.expect(1, "hotplate drain"),
        &format!("its mirror {} works again", copy.url()),
    );
    server.stop();

    copy.media.clear_faults();
    site.refuses("hotplate abandon disk0 --yes", "still holds the writes");
    site.run(&format!(
        "hotplate drain --flash {} --take-over",
        copy.url()
    ));
    assert!(
        site.read("origin.img")
            .starts_with(&[&[2; 4096], &data[4096..]].concat())
    );
}

#[test]
fn nothing_is_abandoned_while_the_mirror_has_it() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let flags = pair_on("flash.img", "copy.img");
    site.serve(&flags).connect("disk0").put(&data);
    site.run("rm flash.img");
    site.refuses(
        "hotplate abandon disk0 --yes",
        "copy.img still holds the writes",
    );
    let server = site.serve(&flags);
    server.connect("disk0").assert_starts_with(&data);
    wait_until("the new flash leads", || !is_led_by_mirror(&site));
}

#[test]
fn a_drain_finds_the_mirror_of_a_blank_flash_under_any_name() {
    let (site, data) = (Site::new(), noise(1, MIB));
    let volume = "name = 'db'\norigin = 'origin.img'\norigin_size = '8M'\nmax_destage_rate = 0.1";
    let cache = "flash = 'flash.img'\nflash_size = '16M'\nflash_mirror = 'copy.img'";
    site.write(
        "hotplate.toml",
        format!("[cache]\n{cache}\n[[volume]]\n{volume}"),
    );
    site.serve("--config hotplate.toml")
        .connect("db")
        .put(&data);
    site.write("flash.img", vec![0; 16 * MIB as usize]);
    site.run("ln -s flash.img alias");
    site.run("hotplate drain --config hotplate.toml --flash alias");
    assert!(site.read("origin.img").starts_with(&data));
}
