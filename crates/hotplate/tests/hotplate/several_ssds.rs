//! `--flash` given more than once, and `hotplate flash`.

use crate::failures::lost;
use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

fn flags(flash: &[&str]) -> String {
    let flash = String::from_iter(flash.iter().map(|name| format!("--flash {name} ")));
    format!("--origin origin.img --origin-size 32M --dram 2M {flash}{LAZY}")
}

fn devices(site: &Site) -> usize {
    site.status()["flash_devices"].as_array().unwrap().len()
}

#[test]
fn an_ssd_is_replaced_under_load_and_the_new_one_starts_alone() {
    let (site, mut model) = (Site::new(), Model::new(32 * MIB));
    site.run("truncate -s 24M a.img");
    site.run("mke2fs -q -t ext4 foreign.img 16M");
    let server = site.serve(&flags(&["a.img"]));
    model.under_load(&server, "disk0", |load| {
        load.advance(500);
        assert_has(
            &site.expect(1, "hotplate flash remove a.img"),
            "only device",
        );
        assert_has(
            &site.expect(1, "hotplate flash add foreign.img"),
            "not hotplate's",
        );
        site.expect(1, "hotplate flash add origin.img");
        site.expect(1, "hotplate flash add a.img");
        site.run("hotplate flash add b.img --flash-size 48M");
        assert_has(&site.run("hotplate flash list"), "b.img");
        load.advance(500);
        site.run("hotplate flash remove a.img");
        assert_has(
            &site.expect(1, "hotplate flash remove a.img"),
            "not part of the cache",
        );
        load.advance(500);
    });
    assert_eq!(devices(&site), 1);
    server.kill();
    site.expect(1, &format!("hotplate serve {}", flags(&["a.img"])));
    site.run("rm a.img");
    let server = site.serve(&flags(&["b.img"]));
    model.check_served(&server, "disk0");
    server.stop();
    site.run("hotplate drain");
    model.check_image(&site.read("origin.img"));
}

#[test]
fn every_ssd_is_needed_for_a_start_a_check_and_a_drain() {
    let (site, data) = (Site::new(), noise(1, 6 * MIB));
    site.run("truncate -s 16M a.img b.img");
    let both = flags(&["a.img", "b.img"]);
    let server = site.serve(&both);
    server.connect("disk0").put(&data);
    server.kill();
    site.run("mv b.img away.img");
    site.refuses(&format!("hotplate serve {both}"), "b.img");
    site.refuses(&format!("hotplate serve {}", flags(&["a.img"])), "b.img");
    site.refuses("hotplate drain", "b.img");
    site.run("mv away.img b.img");
    assert_has(&site.run("hotplate check"), "Every block has its checksum");
    site.run("hotplate drain");
    assert!(site.read("origin.img").starts_with(&data));
}

#[test]
fn the_others_go_on_when_one_dies() {
    let (site, data, doomed) = (Site::new(), noise(1, 6 * MIB), RemoteDisk::new(16 * MIB));
    site.run("truncate -s 16M a.img");
    let server = site.serve(&flags(&["a.img", &doomed.url()]));
    let mut client = server.connect("disk0");
    client.put(&data);
    doomed.media.set_dead(true);
    client.write(16 * MIB, &data[..4096], true).unwrap();
    wait_until("its dirty data is named", || {
        site.attempt("hotplate status", "")
            .1
            .contains("flash remove --force")
    });
    assert_eq!(site.status()["flash_failed"], false);
    assert_has(
        &site.expect(1, &format!("hotplate flash remove {}", doomed.url())),
        "cannot be read",
    );
    site.run(&format!("hotplate flash remove --force {}", doomed.url()));
    server.kill();

    let server = site.serve(&flags(&["a.img"]));
    let (lost, mut client) = (lost(&site), server.connect("disk0"));
    let lost_bytes: u64 = lost.iter().map(|(start, end)| end - start).sum();
    assert!((1..5 * MIB).contains(&lost_bytes), "{lost:?}");
    for (offset, block) in (0..).step_by(4096).zip(data.chunks(4096)) {
        let is_lost = lost
            .iter()
            .any(|&(start, end)| (start..end).contains(&offset));
        assert!(client.read(offset, 4096).ok().as_deref() == (!is_lost).then_some(block));
    }
}
