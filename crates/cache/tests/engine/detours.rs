//! A write on its way around the cache meets an origin that fails or hangs.

use std::time::Duration;

use hotplate_cache::Mode;
use hotplate_device::Operation::{Flush, Write, Zero};
use hotplate_device::{Effect, Fault, Media, Timing, Zeroing};

use crate::rig::{BLOCK, MIB, Rig, Running, pattern};

const TROUBLES: [Effect; 3] = [Effect::Error, Effect::NoSpace, Effect::Hold];

/// Sequential writes go around the cache.
fn streaming(rig: &Rig) -> Running<'_> {
    let mut spec = rig.spec();
    spec.settings.policy.set("sequential_cutoff", "8K").unwrap();
    rig.open(rig.options(), spec).unwrap()
}

/// `blocks` are at `version` after a power cut, and on the origin after a drain.
#[track_caller]
fn expect_durable(rig: &Rig, blocks: std::ops::Range<u64>, version: u8) {
    rig.cut_power();
    rig.origin.clear_faults();
    let running = rig.start();
    running.expect(blocks.clone(), version);
    running.drain().unwrap();
    for block in blocks {
        assert!(rig.origin_block(block) == pattern(block, version));
    }
}

#[test]
fn a_write_that_the_origin_does_not_take_goes_into_the_cache() {
    for effect in TROUBLES {
        let rig = Rig::new();
        let running = streaming(&rig);
        running.write(0..10, 1);
        running.flush();
        let dirty = running.dirty_blocks();
        assert!(dirty < 5, "the stream does not go around");
        rig.origin.inject(Fault::new(&[Write, Flush], effect));
        running.write(10..100, 1);
        running.flush();
        assert_eq!(running.dirty_blocks(), dirty + 90, "{effect:?}");
        running.write([1000], 1);
        running.flush();
        expect_durable(&rig, 0..100, 1);
    }
}

#[test]
fn acknowledged_writes_that_the_origin_cannot_flush_are_saved_on_flash() {
    for effect in [Effect::LoseUnflushed, Effect::Error, Effect::Hold] {
        let rig = Rig::new();
        let running = streaming(&rig);
        running.write(0..100, 1);
        assert!(running.dirty_blocks() < 5, "the stream does not go around");
        rig.origin.inject(Fault::new(&[Flush], effect));
        running.flush();
        assert_eq!(running.dirty_blocks(), 100, "{effect:?}");
        expect_durable(&rig, 0..100, 1);
    }
}

#[test]
fn a_write_that_was_given_up_does_not_land_on_a_newer_one() {
    let rig = Rig::new();
    let running = streaming(&rig);
    running.write(0..10, 1);
    let late = Effect::Stall(Duration::from_secs(600));
    rig.origin.inject(Fault::new(&[Write], late).times(1));
    running.write([10], 1);
    running.write([10], 2);
    running.flush();
    assert_eq!(rig.origin_block(10), pattern(10, 0), "it was waited for");
    running.drain().unwrap();
    rig.wait(1000.0);
    assert_eq!(rig.origin_block(10), pattern(10, 2));
}

#[test]
fn where_the_origin_is_promised_the_write_fails_but_no_later_flush() {
    for mode in [Mode::WriteThrough, Mode::WriteAround, Mode::PassThrough] {
        let rig = Rig::new();
        let running = rig.start_in(mode);
        rig.origin.set_dead(true);
        let data = pattern(0, 1);
        assert!(
            rig.run(running.client.write_slice(0, &data, false))
                .is_err()
        );
        running.flush();
        assert_eq!(running.dirty_blocks(), 0, "{mode:?}");
    }
}

#[test]
fn a_drain_is_not_content_with_flash() {
    let rig = Rig::new();
    let running = streaming(&rig);
    running.write(0..10, 1);
    running.drain().unwrap();
    running.write(10..20, 1);
    assert_eq!(running.dirty_blocks(), 0);
    rig.origin.inject(Fault::new(&[Flush], Effect::Error));
    assert!(running.drain().is_err());
}

#[test]
fn a_stop_saves_on_flash_what_fits_and_otherwise_fails() {
    for (blocks, fits) in [(800, true), (2048, false)] {
        let rig = Rig::new();
        let running = streaming(&rig);
        running.write(0..blocks, 1);
        rig.origin.inject(Fault::new(&[Flush], Effect::Error));
        assert_eq!(rig.run(running.cache.stop()).is_ok(), fits);
        if fits {
            expect_durable(&rig, 0..blocks, 1);
        }
    }
}

#[test]
fn a_zeroing_that_the_origin_does_not_take_is_cached_and_leaves_a_hole_later() {
    for effect in TROUBLES {
        let rig = Rig::new();
        let running = rig.start();
        rig.origin.inject(Fault::new(&[Zero, Write], effect));
        let zero = (running.client).write_zeroes(0, MIB, Zeroing::Deallocate, true);
        rig.run(zero).unwrap();
        assert_eq!(running.dirty_blocks(), 256, "{effect:?}");
        assert_eq!(running.read(255).unwrap(), [0; BLOCK]);
        rig.origin.clear_faults();
        let written = rig.origin.counters().written_bytes;
        running.drain().unwrap();
        assert_eq!(rig.origin.counters().written_bytes, written);
        assert_eq!(rig.origin_block(255), [0; BLOCK]);
    }
}

#[test]
fn writers_that_outrun_the_flash_wait_for_it_while_the_origin_is_dead() {
    let rig = Rig {
        flash: Media::new("flash", 32 * MIB).with_volatile_cache(),
        ..Rig::new()
    };
    let mut options = rig.options();
    let max = Duration::from_millis(300);
    options.flash = vec![(rig.flash).open(rig.simulation.runtime(), Timing::Random { max })];
    let running = rig.open(options, rig.spec()).unwrap();
    rig.origin.set_dead(true);
    running.write([0], 1);
    assert!(running.drain().is_err());
    running.write(0..2048, 2);
    running.flush();
    rig.origin.set_dead(false);
    expect_durable(&rig, 0..2048, 2);
}
