//! The flash dies, and the volume goes on.

use hotplate_cache::{Cache, CacheOptions, IoError};
use hotplate_device::{Effect, Fault, Media, Operation};

use crate::rig::{MIB, Rig, pattern};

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
                flash: None,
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
    assert_eq!(*rig.ledger.loss.lock(), Default::default());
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
    rig.run(running.cache.attach_flash(rig.device(&new)))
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
