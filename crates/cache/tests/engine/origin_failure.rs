//! The origin fails, fills up or goes away, and no data is lost.

use std::time::Duration;

use futures::FutureExt;
use hotplate_cache::{Error, Mode};
use hotplate_device::Operation::{Flush, Read, Write};
use hotplate_device::{Effect, Fault, Media};

use crate::rig::{BLOCK, Rig, pattern};

#[test]
fn a_drain_writes_around_bad_sectors_and_names_them() {
    let rig = Rig::new();
    let running = rig.start();
    running.write(0..300, 1);
    rig.origin
        .inject(Fault::new(&[Write], Effect::Error).within(50 * 4096..52 * 4096));
    let Err(Error::Undrained { ranges, cause, .. }) = running.drain() else {
        panic!("the drain does not fail")
    };
    assert_eq!((ranges.len(), &ranges[0]), (1, &(50 * 4096..52 * 4096)));
    assert!(cause.to_string().contains("writing at byte"), "{cause}");
    rig.origin.clear_faults();
    running.drain().unwrap();
    assert!((0..300).all(|block| rig.origin_block(block) == pattern(block, 1)));
}

#[test]
fn hits_and_flushes_go_on_while_the_origin_is_away() {
    for effect in [Effect::Hold, Effect::Error] {
        let rig = Rig::new();
        let running = rig.start();
        running.expect(1000..1400, 0);
        rig.origin.inject(Fault::new(&[Read, Write, Flush], effect));
        for round in 1..=10 {
            running.write(0..100, round);
            running.flush();
            running.expect(1000..1400, 0);
            rig.wait(60.0);
        }
        rig.origin.clear_faults();
        running.drain().unwrap();
        assert!((0..100).all(|block| rig.origin_block(block) == pattern(block, 10)));
    }
}

#[test]
fn a_full_origin_fails_writes_once_the_cache_is_full_too() {
    let rig = Rig::new();
    let running = rig.start();
    rig.origin.inject(Fault::new(&[Write], Effect::NoSpace));
    let write = |block| {
        rig.run(
            running
                .client
                .write_slice(block * BLOCK as u64, &pattern(block, 1), true),
        )
    };
    let (accepted, error) = (0..2048)
        .find_map(|block| Some((block, write(block).err()?)))
        .unwrap();
    assert!(
        error.is_no_space() && accepted > 500,
        "{error} at block {accepted}"
    );
    running.expect(0..accepted, 1);
    rig.origin.clear_faults();
    running.drain().unwrap();
    assert!((0..accepted).all(|block| rig.origin_block(block) == pattern(block, 1)));
}

#[test]
fn writes_that_a_failed_flush_dropped_are_written_again() {
    for mode in [Mode::WriteBack, Mode::WriteAround] {
        let rig = Rig::new();
        let running = rig.start_in(mode);
        running.write(0..10, 1);
        rig.origin
            .inject(Fault::new(&[Flush], Effect::LoseUnflushed).times(1));
        assert_eq!(running.drain().is_err(), mode == Mode::WriteAround);
        running.expect(0..10, 1);
        running.drain().unwrap();
        rig.cut_power();
        assert!(
            (0..10).all(|block| rig.origin_block(block) == pattern(block, 1)),
            "{mode:?}"
        );
    }
}

#[test]
fn a_flush_that_its_client_gave_up_on_still_counts_as_failed() {
    let rig = Rig::new();
    let running = rig.start_in(Mode::WriteAround);
    running.write([1], 1);
    rig.origin
        .inject(Fault::new(&[Flush], Effect::LoseUnflushed).times(1));
    let struck = || rig.origin.counters().faults > 0;
    assert!(
        rig.simulation
            .block_on_until(running.client.flush(), struck)
            .is_none()
    );
    rig.wait(0.01);
    assert_eq!(running.volume.status().origin_health.errors, 1);
    running.flush();
    rig.cut_power();
    assert_eq!(rig.origin_block(1), pattern(1, 1));
}

#[test]
fn abandoned_reads_of_a_hung_origin_do_not_pile_up() {
    let rig = Rig {
        origin: Media::new("origin", 1 << 30),
        ..Rig::new()
    };
    let running = rig.start();
    running.write([0], 1);
    rig.origin.inject(Fault::new(&[Read], Effect::Hold));
    for n in 1..1000 {
        assert!(
            running
                .client
                .read(n << 20, 1 << 20)
                .now_or_never()
                .is_none()
        );
    }
    assert!(running.volume.status().dram_bytes < 130 << 20);
    running.expect([0], 1);
    rig.origin.clear_faults();
    assert_eq!(running.read(999 << 8).unwrap(), [0; BLOCK]);
}

#[test]
fn abandoned_flushes_of_a_hung_origin_do_not_pile_up() {
    let rig = Rig::new();
    let running = rig.start_in(Mode::WriteAround);
    running.write([1], 1);
    rig.origin.inject(Fault::new(&[Flush], Effect::Hold));
    for _ in 0..1000 {
        assert!(running.client.flush().now_or_never().is_none());
    }
    rig.wait(1.0);
    assert!(rig.simulation.live_tasks() < 10);
    rig.origin.clear_faults();
    running.flush();
}

#[test]
fn a_removal_flushes_a_write_that_lands_late_or_else_fails_and_serves_on() {
    for flush_fails in [false, true] {
        let rig = Rig::new();
        let running = rig.start_in(Mode::WriteAround);
        rig.origin.inject(Fault::new(&[Write], Effect::Hold));
        let data = pattern(0, 1);
        let pause = |seconds| rig.simulation.runtime().sleep(Duration::from_secs(seconds));
        let (_, removed, ()) = rig.run(futures::future::join3(
            running.client.write_slice(0, &data, false),
            pause(1).then(|()| running.cache.remove(&running.volume)),
            pause(60).map(|()| {
                rig.origin.clear_faults();
                if flush_fails {
                    rig.origin.inject(Fault::new(&[Flush], Effect::Error));
                }
            }),
        ));
        assert_eq!(removed.is_err(), flush_fails);
        rig.origin.clear_faults();
        match flush_fails {
            true => running.expect([1], 0),
            false => assert_eq!(
                (rig.origin.unflushed_writes(), rig.origin_block(0)),
                (0, data)
            ),
        }
    }
}
