//! The flash dies, and the volume goes on.

use std::time::Duration;

use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{Effect, Fault, Media, Operation};
use hotplate_export::IoError;
use hotplate_flash::{Losses, Mark};

use crate::rig::{BLOCK, MIB, Rig, pattern};

#[test]
fn with_nothing_dirty_clients_see_no_error() {
    let rig = Rig::new();
    let running = rig.start();
    running.expect(0..1000, 0);
    rig.flash.set_dead(true);
    running.expect(0..1000, 0);
    running.write(0..500, 1);
    running.flush();
    assert!(running.cache.status().flash_failed);

    // If it comes back, its copies are known to be out of date.
    rig.cut_power();
    rig.flash.set_dead(false);
    rig.start().expect(0..500, 1);
}

#[test]
fn only_what_no_one_else_has_is_lost_and_comes_back_with_the_flash() {
    let rig = Rig::new();
    let running = rig.start();
    running.write(0..10, 1);
    running.stop();
    let running = rig.start();
    running.expect(0..4, 1);
    rig.flash.set_dead(true);
    running.write([20], 1);
    running.flush();
    assert_eq!(
        rig.run(running.volume.lost_ranges()),
        Vec::from_iter(Some(4 * 4096..10 * 4096))
    );
    running.write([4], 2);

    rig.cut_power();
    let running = rig
        .open(
            CacheOptions {
                flash: Vec::new(),
                ..rig.options()
            },
            rig.spec(),
        )
        .unwrap();
    running.expect((0..4).chain([20]), 1);
    running.expect([4], 2);
    running.expect([10], 0);
    assert!((5..10).all(|block| matches!(running.read(block), Err(IoError::Lost { .. }))));

    rig.cut_power();
    rig.flash.set_dead(false);
    let running = rig.start();
    running.expect([4], 2);
    running.expect(5..10, 1);
    assert_eq!(rig.ledger.losses.lock()["disk"], Default::default());
}

#[test]
fn flash_that_only_refuses_writes_loses_nothing_and_can_be_replaced() {
    let mut rig = Rig::new();
    let running = rig.start();
    running.write(0..400, 1);
    running.flush();
    rig.flash
        .inject(Fault::new(&[Operation::Write], Effect::NoSpace));
    running.write([400], 1);
    running.flush();
    assert!((0..=400).all(|block| rig.origin_block(block) == pattern(block, 1)));

    let new = Media::new("new", 16 * MIB).with_volatile_cache();
    let options = CacheOptions::new(Some(rig.device(&new)), MIB);
    rig.run(Cache::format(rig.simulation.runtime(), &options))
        .unwrap();
    rig.run(
        running
            .cache
            .attach_flash(&[rig.device(&new)], rig.ledger.floor()),
    )
    .unwrap();
    running.write([7], 2);
    running.flush();
    drop(running);
    rig.flash = new;
    rig.cut_power();
    assert_eq!(rig.origin_block(7), pattern(7, 1));
    rig.start().expect([7], 2);
}

#[test]
fn flash_that_has_turned_read_only_can_be_drained() {
    let rig = Rig::new();
    let running = rig.start();
    running.write(0..10, 1);
    running.stop();
    rig.flash.edit_info(|info| info.read_only = true);
    let writes = rig.flash.counters().writes;
    let running = rig
        .open(
            CacheOptions {
                rescue: true,
                ..rig.options()
            },
            rig.spec(),
        )
        .unwrap();
    rig.run(running.cache.remove(&running.volume)).unwrap();
    assert!((0..10).all(|block| rig.origin_block(block) == pattern(block, 1)));
    assert_eq!(rig.flash.counters().writes, writes);
}

/// A volume that an earlier flash has cost every other one of its first `2 * ranges` sectors.
fn with_losses(rig: &Rig, ranges: u64) -> VolumeSpec {
    let mut losses = Losses::default();
    losses.add(
        Mark::default(),
        (0..ranges).map(|n| n * 1024..n * 1024 + 512),
    );
    rig.ledger.losses.lock().insert("disk".into(), losses);
    rig.spec()
}

fn losses_on_flash(rig: &Rig) -> Losses {
    let recovery = rig.run(Cache::recover(rig.simulation.runtime(), rig.options()));
    recovery.unwrap().cache().absent_volumes().remove(0).losses
}

#[test]
fn lost_ranges_and_their_healing_are_on_the_flash_too() {
    // The second number of healings takes the journal through several checkpoints.
    for healed in [1, 100] {
        let rig = Rig::new();
        let running = rig.open(rig.options(), with_losses(&rig, 1000)).unwrap();
        running.write(0..healed, 1);
        rig.cut_power();
        let losses = losses_on_flash(&rig);
        assert_eq!(losses.count() as u64, 1000 - 4 * healed);
        assert_eq!(losses, rig.ledger.losses.lock()["disk"]);

        // The healings that the journal still has are not about a later loss.
        drop(rig.open(rig.options(), with_losses(&rig, 8)).unwrap());
        rig.cut_power();
        assert_eq!(losses_on_flash(&rig).count(), 8);
    }
}

#[test]
fn more_lost_ranges_than_the_catalog_takes_are_joined_and_none_is_left_out() {
    let rig = Rig::new();
    drop(rig.open(rig.options(), with_losses(&rig, 8000)).unwrap());
    rig.cut_power();
    let (mut on_flash, exact) = (
        losses_on_flash(&rig),
        rig.ledger.losses.lock()["disk"].clone(),
    );
    assert!(on_flash.count() < exact.count());
    on_flash.intersect(&exact);
    assert_eq!(on_flash.ranges(), exact.ranges());
}

#[test]
fn healing_writes_as_much_to_flash_however_many_ranges_are_lost() {
    let written = [8, 2000].map(|ranges| {
        let rig = Rig::new();
        let running = rig.open(rig.options(), with_losses(&rig, ranges)).unwrap();
        let before = rig.flash.counters().written_bytes;
        running.write([1], 1);
        rig.flash.counters().written_bytes - before
    });
    assert_eq!(written[0], written[1]);
}

#[test]
fn a_flash_that_does_not_answer_is_not_asked_for_each_dirty_block_in_turn() {
    let rig = Rig::new();
    let running = rig.start();
    running.write((0..200).step_by(2), 1);
    running.stop();
    let timeout = Duration::from_secs(2);
    let flash = crate::lead::Timed::new(&rig, &rig.flash, timeout);
    let options = CacheOptions {
        flash: vec![flash],
        ..rig.options()
    };
    let running = rig.open(options, rig.spec()).unwrap();
    let everything = [Operation::Read, Operation::Write, Operation::Flush];
    rig.flash.inject(Fault::new(&everything, Effect::Hold));
    let began = rig.simulation.now();
    running.write([1000], 1);
    running.flush();
    assert!(rig.simulation.now() - began < 7 * timeout);
    assert_eq!(running.volume.status().lost_bytes, 100 * BLOCK as u64);
}
