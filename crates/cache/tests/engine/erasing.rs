//! Discards and fast zeroing, on origins that offer more or less of them.

use hotplate_device::{Leftovers, Media};

use crate::rig::{BLOCK, MIB, Rig, Running, patterned};

fn rig_with(fast_zero: bool, leftovers: Option<Leftovers>) -> Rig {
    let mut origin = patterned("origin", 2048);
    origin.edit_info(|info| info.fast_zero = fast_zero);
    if let Some(leftovers) = leftovers {
        origin = origin.with_discard(leftovers);
    }
    Rig {
        origin,
        ..Rig::new()
    }
}

/// Blocks 0 to 9 are dirty, and 10 to 19 cached and clean.
fn warm(rig: &Rig) -> Running<'_> {
    let running = rig.start();
    running.write(0..10, 1);
    running.flush();
    running.expect(10..20, 0);
    running
}

#[test]
fn a_discard_reaches_an_origin_that_does_not_zero_and_promises_no_zeroes() {
    for fast_zero in [false, true] {
        let rig = rig_with(fast_zero, Some(Leftovers::Junk));
        let running = warm(&rig);
        assert!(!running.volume.info().discard_zeroes);
        let discard = running.client.discard(512, 19 * BLOCK as u64, false);
        assert!(rig.run(discard).unwrap());
        assert_eq!(running.dirty_blocks(), 1);
        let left: Vec<_> = (1..19).map(|block| running.read(block).unwrap()).collect();
        assert!(left.iter().all(|block| block[7] == Leftovers::JUNK_MARK));

        rig.cut_power();
        let running = rig.start();
        assert!((1..19).map(|block| running.read(block).unwrap()).eq(left));
        running.expect([0], 1);
        running.expect([19], 0);
    }
}

#[test]
fn an_origin_that_cannot_discard_is_sent_nothing_and_keeps_its_dirty_data() {
    let rig = Rig {
        origin: Media::new("origin", 4 << 30),
        ..Rig::new()
    };
    rig.origin.edit_info(|info| info.fast_zero = false);
    let running = rig.start();
    running.write(0..10, 1);
    running.read(3 << 18).unwrap();
    assert!(!rig.run(running.client.discard(0, 4 << 30, false)).unwrap());
    assert_eq!(rig.origin.stored_bytes(), 0);
    assert_eq!(running.volume.status().cached_bytes, 10 * BLOCK as u64);
    running.expect(0..10, 1);
}

#[test]
fn a_discard_that_promises_zeroes_leaves_them_to_the_byte() {
    let rig = rig_with(true, None);
    let running = warm(&rig);
    assert!(running.volume.info().discard_zeroes);
    let mut model = rig
        .run(running.client.read(0, 20 * BLOCK))
        .unwrap()
        .concat();
    model[100..][..19 * BLOCK].fill(0);
    let discard = running.client.discard(100, 19 * BLOCK as u64, true);
    assert!(rig.run(discard).unwrap());
    rig.cut_power();
    let running = rig.start();
    assert!(
        rig.run(running.client.read(0, 20 * BLOCK))
            .unwrap()
            .concat()
            == model
    );
}

#[test]
fn the_edges_of_a_discard_fill_no_hole() {
    let rig = Rig {
        origin: Media::new("origin", MIB),
        ..Rig::new()
    };
    let running = rig.start();
    assert!(rig.run(running.client.discard(512, 65536, true)).unwrap());
    running.drain().unwrap();
    assert_eq!(rig.origin.counters().written_bytes, 0);
}

#[test]
fn a_fast_zeroing_that_the_origin_declines_changes_nothing() {
    let rig = rig_with(true, None);
    let running = warm(&rig);
    let zero = || rig.run(running.client.write_zeroes_fast(512, MIB, false));
    rig.origin.edit_info(|info| info.fast_zero = false);
    assert!(!zero().unwrap());
    running.expect(0..10, 1);
    running.expect(10..257, 0);
    rig.origin.edit_info(|info| info.fast_zero = true);
    assert!(zero().unwrap());
    assert!((1..256).all(|block| running.read(block).unwrap() == [0; BLOCK]));
}
