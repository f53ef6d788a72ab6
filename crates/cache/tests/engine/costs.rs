//! What commits, checkpoints and the removal of a volume write.

use std::time::Duration;

use hotplate_cache::CacheOptions;
use hotplate_device::{Effect, Fault, Leftovers, Media, Operation};
use hotplate_flash::{MirrorState, OnMirrorLoss};

use crate::mirror::{mirrored, state};
use crate::rig::{BLOCK, MIB, Rig, Running, pattern, patterned};

/// 256 MiB of flash, and an origin of 64 MiB.
fn large() -> Rig {
    Rig {
        flash: Media::new("flash", 256 * MIB).with_volatile_cache(),
        origin: patterned("origin", 16_384),
        ..Rig::new()
    }
}

fn unchecked(rig: &Rig) -> CacheOptions {
    CacheOptions {
        check_every: None,
        ..rig.options()
    }
}

fn write_durably(rig: &Rig, running: &Running, block: u64, version: u8) {
    let data = pattern(block, version);
    rig.run(
        running
            .client
            .write_slice(block * BLOCK as u64, &data, true),
    )
    .unwrap();
}

#[test]
fn a_lone_durable_write_is_one_write_to_the_flash() {
    let rig = large();
    let running = rig.start();
    (0..10).for_each(|block| write_durably(&rig, &running, block, 1));
    let before = rig.flash.counters();
    (10..50).for_each(|block| write_durably(&rig, &running, block, 1));
    let after = rig.flash.counters();
    assert_eq!(after.writes - before.writes, 40);
    assert_eq!(
        after.written_bytes - before.written_bytes,
        40 * 2 * BLOCK as u64
    );
    drop(running);
    rig.cut_power();
    rig.start().expect(0..50, 1);
}

#[test]
fn a_checkpoint_writes_what_has_changed() {
    let rig = Rig {
        flash: Media::new("flash", 64 * MIB).with_volatile_cache(),
        ..large()
    };
    // Small chunks make many segments.
    let options = || CacheOptions {
        chunk_size: 16 << 10,
        ..unchecked(&rig)
    };
    let running = rig.open(options(), rig.spec()).unwrap();
    running.expect(0..12_000, 0);
    running.stop();
    // After a start, the first checkpoint is written in full.
    let running = rig.open(options(), rig.spec()).unwrap();
    // What the next checkpoint adds to the commits of one block.
    let next_checkpoint = || {
        let (before, mut most) = (running.cache.status().checkpoints, 0);
        while running.cache.status().checkpoints == before {
            let written = rig.flash.counters().written_bytes;
            write_durably(&rig, &running, 0, 1);
            rig.wait(1.0);
            most = most.max(rig.flash.counters().written_bytes - written);
        }
        most
    };
    let written = [(); 4].map(|()| next_checkpoint());
    assert!(
        written[1..].iter().all(|later| later * 3 < written[0]),
        "{written:?}"
    );
    drop(running);
    rig.cut_power();
    let running = rig.open(options(), rig.spec()).unwrap();
    assert!(running.volume.status().flash_bytes > 40 * MIB);
    running.expect(0..1, 1);
    running.expect(1..12_000, 0);
}

#[test]
fn a_full_volume_is_removed_in_a_few_commits_and_its_space_is_trimmed() {
    let mut rig = large();
    rig.flash = rig.flash.with_discard(Leftovers::Junk);
    let running = rig.open(unchecked(&rig), rig.spec()).unwrap();
    running.expect(0..16_384, 0);
    rig.wait(1.0);
    let (before, block) = (
        running.cache.status(),
        crate::rig::locate(&rig.flash, 12_000, 0),
    );
    assert!(before.flash_used_bytes > 60 * MIB);
    rig.run(running.cache.remove(&running.volume)).unwrap();
    rig.wait(1.0);
    let after = running.cache.status();
    assert_eq!(after.flash_used_bytes, 0);
    assert!(after.commits - before.commits < 8, "{after:?}");
    assert!(rig.flash.peek(block, BLOCK) != pattern(12_000, 0));
}

#[test]
fn commits_go_on_while_a_mirror_is_filled() {
    let (rig, mirror) = (large(), Media::new("mirror", 256 * MIB));
    let options = mirrored(&rig, &mirror, OnMirrorLoss::Unmirrored);
    let mut spec = rig.spec();
    spec.settings.policy.set("max_destage_rate", "0.1").unwrap();
    let running = rig
        .open(
            CacheOptions {
                check_every: None,
                ..options
            },
            spec,
        )
        .unwrap();
    mirror.set_dead(true);
    running.write(0..8192, 1);
    running.flush();
    // Only the copying reads the flash.
    rig.flash.inject(Fault::new(
        &[Operation::Read],
        Effect::Stall(Duration::from_secs(1)),
    ));
    mirror.set_dead(false);
    while state(&running) != MirrorState::Syncing {
        rig.wait(0.1);
    }
    let (began, mut block) = (rig.simulation.now(), 9000);
    while state(&running) == MirrorState::Syncing {
        let before = rig.simulation.now();
        write_durably(&rig, &running, block, 2);
        assert!(rig.simulation.now() - before < Duration::from_millis(10));
        rig.wait(0.2);
        block += 1;
    }
    assert!(rig.simulation.now() - began > Duration::from_secs(10));
    assert_eq!(state(&running), MirrorState::Current);
}
