//! Which copy may be taken over, and what becomes of the old primary.

use rustix::process::Signal;

use super::*;
use crate::support::remote_disk::RemoteDisk;

#[test]
fn a_stale_copy_is_refused_whatever_the_operator_says() {
    let site = certified_site();
    let standby = start_standby(&site, "copy.img", "");
    let flags = format!(
        "{SMALL} {LAZY} {} --on-mirror-loss unmirrored",
        mirror_on(&standby)
    );
    let primary = site.serve(&flags);
    primary.connect("disk0").put(&noise(1, MIB));
    standby.kill();
    let data = noise(2, MIB);
    primary.connect("disk0").put(&data);
    assert!(site.counter("disk0", "dirty_bytes") > 0);
    primary.kill();

    let stale = format!("hotplate serve {} {WORDS}", taking_over("copy.img"));
    site.refuses(&stale, "went on without it");
    let drain = format!("hotplate drain --flash copy.img --state-dir new --take-over {WORDS}");
    site.refuses(&drain, "went on without it");
    let blank = "hotplate serve --origin origin.img --flash b.img --flash-size 16M --state-dir new";
    site.refuses(blank, "may lack writes");
    site.serve(&flags)
        .connect("disk0")
        .assert_starts_with(&data);

    // Nor does it become current because another mirror has.
    let primary = site.serve(&format!("{SMALL} --flash-mirror another.img"));
    wait_for_mirror(&site, "current");
    primary.kill();
    site.refuses(&stale, "other copies");
    let current = site.serve(&taking_over("another.img"));
    current.connect("disk0").assert_starts_with(&data);
}

#[test]
fn a_primary_starts_without_its_mirror_only_while_nobody_has_taken_over() {
    let (site, data) = (certified_site(), noise(1, MIB));
    let standby = start_standby(&site, "copy.img", "");
    let flags = format!("{SMALL} {LAZY} {}", mirror_on(&standby));
    site.serve(&flags).connect("disk0").put(&data);
    standby.stop();
    site.run("cp copy.img before.img");
    let alone = site.serve(&flags);
    assert_has(&alone.log(), "is LOST");
    alone.connect("disk0").assert_starts_with(&data);
    alone.stop();
    let stale = format!("hotplate serve {}", taking_over("copy.img"));
    site.refuses(&stale, "went on without it");

    let standby = start_standby(&site, "copy.img", "");
    let flags = format!("{SMALL} {}", mirror_on(&standby));
    site.serve(&flags).stop();
    standby.stop();
    let backup = format!("hotplate serve {}", taking_over("before.img"));
    site.refuses(&backup, "other copies");
    site.serve(&taking_over("copy.img")).stop();
    for line in [
        format!("hotplate serve {flags}"),
        format!("hotplate serve {SMALL}"),
        format!("hotplate serve {SMALL} --take-over {WORDS}"),
        "hotplate drain --flash flash.img".to_owned(),
    ] {
        site.refuses(&line, "taken over");
    }
}

#[test]
fn a_paused_primary_holds_its_file_until_it_is_fenced() {
    let (site, data) = (certified_site(), noise(1, MIB));
    let standby = start_standby(&site, "copy.img", "");
    let primary = site.serve(&format!("{SMALL} {LAZY} {}", mirror_on(&standby)));
    primary.connect("disk0").put(&data);
    site.write("fence", format!("kill -KILL {}", site.status()["pid"]));
    primary.signal(Signal::STOP);
    standby.stop();
    let take_over = taking_over("copy.img");
    site.refuses(&format!("hotplate serve {take_over} {WORDS}"), "is in use");
    let second = site.serve(&format!("{take_over} --fence-command sh<fence"));
    second.connect("disk0").assert_starts_with(&data);
}

#[test]
fn an_origin_with_no_lock_and_no_witness_takes_a_fence_command_and_the_operators_word() {
    let (site, origin, data) = (certified_site(), RemoteDisk::new(32 * MIB), noise(1, MIB));
    let standby = start_standby(&site, "copy.img", "");
    let on_nbd = |flags: &str| flags.replace("origin.img", &origin.url());
    let flags = on_nbd(&format!("{SMALL} {LAZY} {}", mirror_on(&standby)));
    let primary = site.serve(&flags);
    primary.connect("disk0").put(&data);
    site.write("fence", format!("kill -KILL {}", site.status()["pid"]));
    primary.signal(Signal::STOP);
    standby.stop();

    let take_over = on_nbd(&taking_over("copy.img"));
    for (given, why) in [
        ("--assume-current", "--fence-command"),
        ("--assume-fenced", "--assume-current"),
        (
            "--assume-current --fence-command false",
            "fence command failed",
        ),
    ] {
        site.refuses(&format!("hotplate serve {take_over} {given}"), why);
    }
    let second = site.serve(&format!(
        "{take_over} --assume-current --fence-command sh<fence"
    ));
    second.connect("disk0").assert_starts_with(&data);
    second.stop();
    primary.failure();
    site.refuses(
        &format!("hotplate serve {flags}"),
        "may have been taken over",
    );
}

#[test]
fn a_primary_that_sees_its_mirror_taken_over_ends() {
    let (origin, mirror) = (RemoteDisk::new(32 * MIB), RemoteDisk::new(16 * MIB));
    let (site, copy) = (Site::new(), mirror.url());
    let on_nbd = |flags: &str| flags.replace("origin.img", &origin.url());
    let flags = on_nbd(&format!("{SMALL} --flash-mirror {copy} --log-format json"));
    let mut primary = site.start(&format!("hotplate serve {flags}"));
    wait_until("it is ready", || primary.log().contains("Ready."));
    let _second = site.serve(&on_nbd(&format!("{} {WORDS}", taking_over(&copy))));
    assert!(!primary.finish());
    assert_has(&primary.log(), r#""message":"taken over"#);
}

#[test]
fn a_primary_that_lost_its_mirror_before_it_was_fenced_does_not_come_back_by_itself() {
    let (site, origin) = (certified_site(), RemoteDisk::new(32 * MIB));
    let standby = start_standby(&site, "copy.img", "");
    let on_nbd = |flags: &str| flags.replace("origin.img", &origin.url());
    let alone = on_nbd(&format!("{SMALL} {LAZY} --on-mirror-loss unmirrored"));
    let flags = format!("{alone} {}", mirror_on(&standby));
    let primary = site.serve(&flags);
    primary.connect("disk0").put(&noise(1, MIB));
    standby.stop();
    wait_for_mirror(&site, "lost");
    primary.stop();

    for line in [
        format!("hotplate serve {flags}"),
        format!("hotplate serve {alone}"),
        "hotplate drain".to_owned(),
    ] {
        site.refuses(&line, "may have been taken over");
    }
    // The operator's word is needed once.
    site.serve(&format!("{flags} --take-over {WORDS}")).stop();
    let primary = site.serve(&flags);
    primary.connect("disk0").assert_starts_with(&noise(1, MIB));
}
