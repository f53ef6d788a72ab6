//! What is cached, what reaches the origin, and when.

use futures::future::join_all;
use hotplate_cache::{CacheOptions, Mode};
use hotplate_device::{Effect, Extent, Fault, Media, Operation, Zeroing};
use hotplate_export::WriteCache;

use crate::rig::{BLOCK, MIB, Rig, pattern};

#[test]
fn each_mode_sends_writes_and_keeps_blocks_as_it_says() {
    // Whether a write is on the origin at once, is then a hit, and whether a read is kept.
    let modes = [
        (Mode::WriteBack, false, true, true),
        (Mode::WriteThrough, true, true, true),
        (Mode::WriteAround, true, false, true),
        (Mode::PassThrough, true, false, false),
    ];
    for (mode, at_once, keeps_writes, keeps_reads) in modes {
        let rig = Rig::new();
        let running = rig.start_in(mode);
        running.write([5], 1);
        assert_eq!(rig.origin_block(5) == pattern(5, 1), at_once, "{mode:?}");
        for hit in [keeps_writes, keeps_reads] {
            let before = rig.origin.counters().reads;
            running.expect([5], 1);
            assert_eq!(rig.origin.counters().reads == before, hit, "{mode:?}");
        }
    }
}

#[test]
fn auto_makes_writes_durable_also_after_a_flush() {
    let rig = Rig::new();
    let mut spec = rig.spec();
    spec.settings.write_cache = WriteCache::Auto;
    let running = rig.open(rig.options(), spec).unwrap();
    let commits = || running.cache.status().commits;
    running.write([1, 2], 1);
    assert_eq!(commits(), 2);
    running.flush();
    running.write([3, 4], 1);
    assert_eq!(commits(), 4);
}

#[test]
fn durable_writes_that_arrive_together_share_a_commit() {
    let rig = Rig::new();
    let running = rig.start();
    let (before, data) = (rig.flash.counters().flushes, pattern(0, 1));
    let writes = (0..32).map(|n| {
        running
            .client
            .write_slice(n * 9 * BLOCK as u64, &data, true)
    });
    assert!(rig.run(join_all(writes)).iter().all(Result::is_ok));
    assert_eq!(rig.flash.counters().flushes - before, 1);
}

#[test]
fn reads_that_overlap_a_miss_share_it() {
    let rig = Rig::new();
    let running = rig.start();
    let before = rig.origin.counters().reads;
    let reads = rig.run(join_all((0..8).map(|n| running.client.read(n * 512, 512))));
    assert_eq!(
        reads
            .into_iter()
            .flat_map(|read| read.unwrap().concat())
            .collect::<Vec<_>>(),
        pattern(0, 0)
    );
    assert_eq!(rig.origin.counters().reads - before, 1);
}

#[test]
fn a_partial_write_and_its_flush_do_not_wait_for_the_origin() {
    let rig = Rig::new();
    let running = rig.start();
    rig.origin.inject(Fault::new(
        &[Operation::Read, Operation::Write, Operation::Flush],
        Effect::Hold,
    ));
    rig.run(running.client.write_slice(1024, &[9; 512], false))
        .unwrap();
    running.flush();
    rig.cut_power();
    rig.origin.clear_faults();
    let mut expected = pattern(0, 0);
    expected[1024..1536].fill(9);
    assert_eq!(rig.start().read(0).unwrap(), expected);
}

#[test]
fn a_restart_is_warm_with_exact_dirty_state() {
    for crash in [false, true] {
        let rig = Rig::new();
        let running = rig.start();
        running.write(0..300, 1);
        running.drain().unwrap();
        running.write(100..110, 2);
        running.flush();
        running.expect(1000..1020, 0);
        if crash {
            rig.cut_power()
        } else {
            running.stop()
        }

        let running = rig.start();
        assert_eq!(running.dirty_blocks(), 10);
        running.expect((0..100).chain(110..300), 1);
        running.expect(100..110, 2);
        running.expect(1000..1020, 0);
        // Only a crash loses the clean blocks that were in DRAM alone.
        assert_eq!(
            running.volume.status().read_misses,
            if crash { 20 } else { 0 }
        );
    }
}

#[test]
fn destaging_merges_neighbours_and_leaves_clean_data_alone() {
    let rig = Rig::new();
    let running = rig.start();
    running.expect(0..200, 0);
    running.write((0..64).map(|n| 64 + n * 37 % 64), 1);
    running.drain().unwrap();
    running.drain().unwrap();
    let counters = rig.origin.counters();
    assert_eq!(
        (counters.writes, counters.written_bytes),
        (1, 64 * BLOCK as u64)
    );
    assert_eq!(rig.origin.unflushed_writes(), 0);
}

#[test]
fn any_byte_range_works_on_an_origin_of_any_size() {
    for (size, mode, flash) in [
        (50_001, Mode::WriteBack, true),
        (50_001, Mode::WriteThrough, true),
        (12_800, Mode::WriteBack, false),
    ] {
        let rig = Rig {
            origin: Media::new("origin", size as u64),
            ..Rig::new()
        };
        let mut spec = rig.spec();
        spec.settings.mode = mode;
        let options = if flash {
            rig.options()
        } else {
            CacheOptions::new(None, MIB)
        };
        let running = rig.open(options, spec).unwrap();
        let (mut model, mut rng) = (vec![0; size], fastrand::Rng::with_seed(3));
        for step in 0..600 {
            let start = rng.usize(..size);
            let range = start..size.min(start + rng.usize(..=[3, 700, 9000][step % 3]));
            let (offset, len) = (start as u64, range.len());
            if step % 7 == 0 {
                model[range].fill(0);
                rig.run(running.client.write_zeroes(
                    offset,
                    len as u64,
                    Zeroing::Deallocate,
                    false,
                ))
                .unwrap();
            } else {
                rng.fill(&mut model[range.clone()]);
                rig.run(
                    running
                        .client
                        .write_slice(offset, &model[range], step % 5 == 0),
                )
                .unwrap();
            }
            let start = rng.usize(..size);
            let read = rig
                .run(running.client.read(start as u64, size - start))
                .unwrap();
            assert!(read.concat() == model[start..], "step {step}");
        }
        running.drain().unwrap();
        assert!(rig.origin.peek(0, size) == model);
        assert_eq!(rig.origin.size(), size as u64);
    }
}

#[test]
fn changes_to_one_sector_never_undo_each_other() {
    for mode in [Mode::WriteBack, Mode::WriteAround] {
        let rig = Rig::new();
        let running = rig.start_in(mode);
        let increment = |counter: &mut [u8]| {
            counter[0] += 1;
            true
        };
        let counting = join_all((0..50).map(|_| running.client.modify(0, 1, false, increment)));
        let bytes = join_all((1..200).map(|at| running.client.write_slice(at, &[7], false)));
        rig.run(futures::future::join(counting, bytes));
        let block = running.read(0).unwrap();
        assert_eq!((block[0], &block[1..200]), (51, &[7; 199][..]));
    }
}

#[test]
fn a_discard_frees_the_cache_and_costs_what_is_cached() {
    let rig = Rig {
        origin: Media::new("origin", 1 << 40),
        ..Rig::new()
    };
    let running = rig.start();
    running.write((0..500).map(|n| n << 19), 1);
    let extent = |offset| rig.run(running.client.extent(offset, MIB)).unwrap();
    assert_eq!(
        extent(0),
        Extent {
            len: 4096,
            hole: false
        }
    );
    rig.run(running.client.discard(0, 1 << 40, false)).unwrap();
    assert_eq!(running.volume.status().cached_bytes, 0);
    assert_eq!(running.read(1 << 19).unwrap(), [0; BLOCK]);
    assert_eq!(rig.origin.stored_bytes(), 0);
}

#[test]
fn dirty_data_reaches_the_origin_by_its_maximum_age_and_at_logout() {
    for (key, value) in [("max_dirty_age", "2s"), ("destage_on_logout", "on")] {
        let rig = Rig::new();
        let mut spec = rig.spec();
        // Any request makes the volume busy, which keeps the watermarks from acting.
        [("busy_iops", "0"), (key, value)]
            .iter()
            .for_each(|(key, value)| spec.settings.policy.set(key, value).unwrap());
        let running = rig.open(rig.options(), spec).unwrap();
        running.write([3], 1);
        let stay_busy = |rounds| {
            (0..rounds).for_each(|_| {
                running.expect([9], 0);
                rig.wait(0.05);
            })
        };
        stay_busy(20);
        assert_eq!(running.dirty_blocks(), 1, "{key}");
        running.client.logout();
        stay_busy(60);
        assert!(
            running.dirty_blocks() == 0 && rig.origin_block(3) == pattern(3, 1),
            "{key}"
        );
    }
}

#[test]
fn a_cached_block_does_not_split_a_miss_unless_the_origin_cannot_read_it() {
    for is_bad in [false, true] {
        let rig = Rig::new();
        let running = rig.start();
        running.write([3, 9], 1);
        if is_bad {
            let bytes = 9 * BLOCK as u64..10 * BLOCK as u64;
            (rig.origin).inject(Fault::new(&[Operation::Read], Effect::Error).within(bytes));
        }
        let before = rig.origin.counters().reads;
        let read = rig.run(running.client.read(0, 16 * BLOCK)).unwrap();
        let version = |block| u8::from([3, 9].contains(&block));
        let expected = (0..16).flat_map(|block| pattern(block, version(block)));
        assert!(read.concat().into_iter().eq(expected));
        assert!(is_bad || rig.origin.counters().reads == before + 1);
    }
}
