//! A mirror on a second file, and the commands that work on a pair while no server does.

use super::*;
use crate::support::model::Model;

fn pair() -> String {
    format!("{SMALL} {LAZY} --flash-mirror copy.img")
}

#[test]
fn either_copy_alone_has_every_flushed_write() {
    for (kept, gone) in [("flash.img", "copy.img"), ("copy.img", "flash.img")] {
        let (site, mut model) = (Site::new(), Model::new(32 * MIB));
        for _ in 0..2 {
            model.kill_under_load(site.serve(&pair()), "disk0", |load| load.advance(400));
            model.check_served(&site.serve(&pair()), "disk0");
        }
        site.run(&format!("rm {gone}"));
        model.check_served(&site.serve(&taking_over(kept)), "disk0");
    }
}

#[test]
fn a_pair_is_checked_drained_and_formatted_as_one() {
    let (site, data) = (Site::new(), noise(1, MIB));
    site.serve(&pair()).connect("disk0").put(&data);
    let checked = site.run("hotplate check");
    assert_has(&checked, "the primary copy of a mirrored pair");
    assert_has(&checked, "copy.img holds cache");
    let format = "hotplate format --flash flash.img --flash-mirror copy.img";
    site.refuses(format, "dirty data");
    site.run("hotplate drain");
    assert!(site.read("origin.img").starts_with(&data));
    site.run(format);
    let server = site.serve(&pair());
    assert_eq!(site.status()["mirror"]["state"], "current");
    server.connect("disk0").assert_starts_with(&data);
}

#[test]
fn either_copy_alone_can_be_drained() {
    for (gone, flags) in [
        ("copy.img", ""),
        ("flash.img", "--flash copy.img --state-dir new --take-over"),
    ] {
        let (site, data) = (Site::new(), noise(1, MIB));
        site.serve(&pair()).connect("disk0").put(&data);
        assert!(!site.read("origin.img").starts_with(&data));
        site.run(&format!("mv {gone} away.img"));
        site.run(&format!("hotplate drain {flags}"));
        assert!(site.read("origin.img").starts_with(&data));
        // Its dirty data must not come back over whatever the origin is used for next.
        site.refuses(
            &format!("hotplate serve {}", taking_over("away.img")),
            "stale copy",
        );
    }
}

#[test]
fn the_file_names_the_mirror_and_mistakes_are_refused() {
    let site = Site::new();
    for (flags, why) in [
        ("--flash-mirror flash.img", "the same device"),
        ("--flash-mirror origin.img", "the same device"),
        ("--flash-mirror missing/copy.img", "cannot use the mirror"),
        ("--take-over", "nothing to take over"),
    ] {
        site.refuses(&format!("hotplate serve {SMALL} {flags}"), why);
    }
    site.expect(2, &format!("hotplate serve {SMALL} --assume-fenced"));
    site.expect(
        2,
        &format!("hotplate serve {SMALL} --take-over --fence-command="),
    );
    site.write(
        "hotplate.toml",
        "[cache]\nflash = 'flash.img'\nflash_size = '16M'\nflash_mirror = 'copy.img'\n\
         flash_mirror_size = '20M'\non_mirror_loss = 'unmirrored'\ndram = '2M'\n\
         [[volume]]\nname = 'db'\norigin = 'origin.img'\norigin_size = '32M'",
    );
    let server = site.serve("--config hotplate.toml");
    assert_has(&site.run("hotplate status"), "copy.img, current, epoch 1");
    assert_eq!(site.read("copy.img").len() as u64, 20 * MIB);
    server.stop();
    let other = "hotplate serve --flash f.img --flash-size 16M --origin o.img --origin-size 1M";
    site.refuses(
        &format!("{other} --flash-mirror origin.img"),
        "origin of volume db",
    );
    let forgotten = "hotplate serve --config hotplate.toml --flash-mirror none";
    site.refuses(forgotten, "its mirror is missing");
}

#[test]
fn formatting_a_stale_copy_does_not_free_the_origin_from_the_current_one() {
    let (site, data) = (Site::new(), noise(1, MIB));
    site.serve(&pair()).stop();
    let alone = format!("--origin origin.img --flash copy.img {LAZY}");
    site.serve(&format!("{alone} --take-over"))
        .connect("disk0")
        .put(&data);
    site.write(
        "hotplate.toml",
        "[cache]\nflash = 'flash.img'\nflash_mirror = 'copy.img'",
    );
    site.refuses(
        "hotplate format --config hotplate.toml --force",
        "the only copy",
    );
    assert_has(
        &site.run("hotplate format --flash flash.img"),
        "still needs",
    );
    site.refuses(
        "hotplate serve --origin origin.img --flash none",
        "copy.img",
    );
    site.serve(&alone)
        .connect("disk0")
        .assert_starts_with(&data);
}

#[test]
fn formatting_a_replaced_flash_by_force_spares_the_mirror_in_the_file() {
    let (site, data) = (Site::new(), noise(1, MIB));
    site.serve(&pair()).connect("disk0").put(&data);
    site.write(
        "hotplate.toml",
        "[cache]\nflash = 'flash.img'\nflash_mirror = 'copy.img'",
    );
    site.write("flash.img", noise(2, 16 * MIB));
    let format = "hotplate format --config hotplate.toml --force";
    site.refuses(format, "copy.img --take-over");
    site.run(&format!("{format} --flash flash.img"));
    site.serve(&taking_over("copy.img"))
        .connect("disk0")
        .assert_starts_with(&data);
}
