//! A second copy of the log: losing it, mending from it, and taking it over.

use std::sync::Arc;

use futures::FutureExt;
use hotplate_cache::{Cache, CacheOptions, Error};
use hotplate_device::{Device, Effect, Fault, IoFuture, Media, Operation, PowerSupply};
use hotplate_export::IoError;
use hotplate_flash::{MirrorOptions, MirrorSource, MirrorState, OnMirrorLoss};

use crate::rig::{MIB, Rig, Running, locate, pattern};

struct Source(Arc<dyn Device>);

impl MirrorSource for Source {
    fn name(&self) -> String {
        self.0.info().name
    }

    fn open(&self) -> IoFuture<'_, Vec<Arc<dyn Device>>> {
        Box::pin(async { Ok(vec![self.0.clone()]) })
    }
}

pub fn pair() -> (Rig, Media) {
    (
        Rig::new(),
        Media::new("mirror", 8 * MIB).with_volatile_cache(),
    )
}

pub fn mirrored(rig: &Rig, mirror: &Media, on_loss: OnMirrorLoss) -> CacheOptions {
    let source = Arc::new(Source(rig.device(mirror)));
    CacheOptions {
        mirror: Some(MirrorOptions { source, on_loss }),
        scrub_bytes_per_second: Some(MIB),
        ..rig.options()
    }
}

pub fn start<'a>(rig: &'a Rig, mirror: &Media) -> Running<'a> {
    rig.open(
        mirrored(rig, mirror, OnMirrorLoss::WriteThrough),
        rig.spec(),
    )
    .unwrap()
}

pub fn take_over<'a>(rig: &'a Rig, copy: &Media) -> Result<Running<'a>, Error> {
    rig.open(
        CacheOptions {
            take_over: true,
            ..CacheOptions::new(Some(rig.device(copy)), MIB)
        },
        rig.spec(),
    )
}

pub fn state(running: &Running) -> MirrorState {
    running.cache.status().mirror.unwrap().state
}

#[test]
fn either_copy_alone_has_every_flushed_write_and_the_volumes_identity() {
    for use_mirror in [false, true] {
        let (rig, mirror) = pair();
        let running = start(&rig, &mirror);
        running.expect(500..1000, 0);
        running.write(0..50, 1);
        running.flush();
        rig.run(
            running
                .volume
                .set_attribute("reservation", Some("held".into())),
        )
        .unwrap();
        let id = running.volume.info().id;
        assert!(
            mirror.counters().written_bytes < MIB,
            "clean data is not mirrored"
        );
        rig.cut_power();
        mirror.power_cut(1);

        let copy = if use_mirror { &mirror } else { &rig.flash };
        let running = take_over(&rig, copy).unwrap();
        running.expect(0..50, 1);
        running.expect(500..1000, 0);
        let status = running.cache.status();
        assert_eq!((status.epoch, status.checksum_errors), (2, 0));
        assert_eq!(
            (
                running.volume.info().id,
                running.volume.attribute("reservation")
            ),
            (id, Some("held".into()))
        );
    }
}

#[test]
fn a_bad_block_on_either_copy_is_mended_from_the_other() {
    for on_mirror in [false, true] {
        let (rig, mirror) = pair();
        let running = start(&rig, &mirror);
        running.write([1], 1);
        running.stop();
        let (bad, good) = if on_mirror {
            (&mirror, &rig.flash)
        } else {
            (&rig.flash, &mirror)
        };
        bad.flip_bit(locate(bad, 1, 1) + 100, 3);
        let running = start(&rig, &mirror);
        rig.origin.set_dead(true);
        rig.wait(5.0);
        assert_eq!(running.cache.status().mended_blocks, 1);
        rig.cut_power();
        rig.origin.set_dead(false);
        good.set_dead(true);
        take_over(&rig, bad).unwrap().expect([1], 1);
    }
}

#[test]
fn without_its_mirror_a_volume_writes_through_until_that_is_current_again() {
    for (on_loss, writes_through) in [
        (OnMirrorLoss::WriteThrough, true),
        (OnMirrorLoss::Unmirrored, false),
    ] {
        let (rig, mirror) = pair();
        let running = rig
            .open(mirrored(&rig, &mirror, on_loss), rig.spec())
            .unwrap();
        let recorded_current = || rig.ledger.pairing.lock().unwrap().mirror_is_current;
        assert!(recorded_current());
        mirror.set_dead(true);
        running.write(0..10, 1);
        running.flush();
        assert_eq!(
            (state(&running), recorded_current()),
            (MirrorState::Lost, false)
        );
        running.write(5..15, 2);
        running.flush();
        assert_eq!(rig.origin_block(14) == pattern(14, 2), writes_through);

        rig.origin.set_dead(true);
        mirror.set_dead(false);
        rig.wait(3.0);
        assert_eq!(
            (state(&running), recorded_current()),
            (MirrorState::Current, true)
        );
        running.write([20], 3);
        running.flush();
        rig.cut_power();
        rig.origin.set_dead(false);
        let running = take_over(&rig, &mirror).unwrap();
        [(0..5, 1), (5..15, 2), (20..21, 3)]
            .into_iter()
            .for_each(|(blocks, version)| running.expect(blocks, version));
    }
}

#[test]
fn a_stale_mirror_is_refused_beside_the_copy_that_went_on() {
    let (rig, mirror) = pair();
    let running = start(&rig, &mirror);
    mirror.set_dead(true);
    running.write([1], 1);
    running.stop();
    mirror.set_dead(false);
    let swapped = CacheOptions {
        flash: vec![rig.device(&mirror)],
        take_over: true,
        ..mirrored(&rig, &rig.flash, OnMirrorLoss::WriteThrough)
    };
    assert!(matches!(
        rig.open(swapped, rig.spec()),
        Err(Error::Flash(hotplate_flash::Error::Superseded { .. }))
    ));
}

#[test]
fn what_a_copy_wrote_alone_does_not_haunt_it_once_it_is_the_other_ones_mirror() {
    let (rig, mirror) = pair();
    start(&rig, &mirror).stop();
    let given_up = take_over(&rig, &mirror).unwrap();
    for block in 0..20 {
        given_up.write([block], 1);
        given_up.flush();
    }
    given_up.stop();
    let blank = CacheOptions::new(Some(rig.device(&mirror)), MIB);
    rig.run(Cache::format(rig.simulation.runtime(), &blank))
        .unwrap();

    let options = CacheOptions {
        take_over: true,
        ..mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough)
    };
    let kept = rig.open(options, rig.spec()).unwrap();
    kept.write([0], 2);
    kept.stop();
    let running = take_over(&rig, &mirror).unwrap();
    running.expect([0], 2);
    running.expect(1..20, 0);
}

fn take_over_and_let_it_be_seen(rig: &Rig, mirror: &Media) {
    let options = CacheOptions {
        take_over: true,
        ..CacheOptions::new(Some(rig.device(mirror)), MIB)
    };
    rig.run(Cache::open(rig.simulation.runtime(), options, Vec::new()))
        .unwrap();
    rig.wait(2.0);
}

#[test]
fn the_old_primary_stops_when_it_sees_the_take_over_and_cannot_start_again() {
    let (rig, mirror) = pair();
    let old = start(&rig, &mirror);
    take_over_and_let_it_be_seen(&rig, &mirror);
    assert_eq!(state(&old), MirrorState::TakenOver);
    assert!(matches!(old.read(0), Err(IoError::Closed)));
    assert!(matches!(
        rig.run(old.client.write_slice(0, &[1; 512], true)),
        Err(IoError::Closed)
    ));
    let again = rig.open(
        mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough),
        rig.spec(),
    );
    assert!(matches!(
        again,
        Err(Error::Flash(hotplate_flash::Error::Superseded { .. }))
    ));
}

#[test]
fn work_that_needs_the_flash_ends_once_the_mirror_is_taken_over() {
    let (rig, mirror) = pair();
    let old = start(&rig, &mirror);
    old.write([1], 1);
    rig.run(old.cache.detach(&old.volume)).unwrap();
    take_over_and_let_it_be_seen(&rig, &mirror);
    assert!(matches!(
        rig.run(old.cache.abandon("disk")),
        Err(Error::Io(IoError::Closed))
    ));
}

#[test]
fn a_take_over_is_not_forgotten_when_a_commit_to_the_mirror_fails_after_it() {
    let (rig, mirror) = pair();
    let old = start(&rig, &mirror);
    mirror.inject(Fault::new(&[Operation::Write], Effect::Hold).times(1));
    old.write([1], 1);
    assert!(old.client.flush().now_or_never().is_none());
    rig.wait(0.1);
    take_over_and_let_it_be_seen(&rig, &mirror);
    assert_eq!(state(&old), MirrorState::TakenOver);
    mirror.clear_faults();
    mirror.set_dead(true);
    rig.wait(2.0);
    assert_eq!(state(&old), MirrorState::TakenOver);
}

#[test]
fn a_journal_whose_end_is_gone_is_mended_by_the_mirror_or_noticed_in_time_by_the_superblock() {
    for (idle, mirrored_too) in [(0.5, true), (15.0, false)] {
        let (rig, mirror) = pair();
        let running = if mirrored_too {
            start(&rig, &mirror)
        } else {
            rig.start()
        };
        running.write([1], 1);
        running.flush();
        rig.origin.set_dead(true);
        rig.wait(idle);
        rig.cut_power();
        rig.origin.set_dead(false);
        // The first two pages of the journal: the commit and its seal.
        rig.flash.poke(18 * 4096, &[0; 8192]);
        if mirrored_too {
            start(&rig, &mirror).expect([1], 1);
        } else {
            let opened = rig.open(rig.options(), rig.spec());
            assert!(matches!(
                opened,
                Err(Error::Flash(hotplate_flash::Error::Damaged { .. }))
            ));
        }
    }
}

#[test]
fn a_power_cut_while_the_journal_is_mended_leaves_the_mirror_of_use() {
    for nth in 1..24 {
        let ((mut rig, mirror), power) = (pair(), PowerSupply::default());
        rig.flash = rig.flash.with_power(&power);
        rig.origin
            .inject(Fault::new(&[Operation::Write], Effect::Error));
        let running = start(&rig, &mirror);
        for block in 0..6 {
            running.write([block], 1);
            running.flush();
        }
        rig.cut_power();
        rig.flash.poke(21 * 4096, &[0; 4 * 4096]);

        power.cut_at_write(nth);
        let options = mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough);
        let opening = Cache::open(rig.simulation.runtime(), options, vec![rig.spec()]);
        rig.simulation.block_on_until(opening, || power.is_cut());
        rig.cut_power();
        power.restore();
        start(&rig, &mirror).expect(0..6, 1);
    }
}

#[test]
fn a_write_that_waited_while_the_mirror_was_lost_is_written_through() {
    let (rig, mirror) = pair();
    let running = start(&rig, &mirror);
    let mut payload = running.client.payload(0, 300 * 4096).unwrap();
    (0..300).for_each(|block| _ = payload.push(&pattern(block, 1)));
    // Too long for the fast path, which has chosen its way by then.
    let payload = running.client.try_write(payload, false).unwrap_err();
    mirror.set_dead(true);
    rig.wait(2.0);
    rig.run(running.client.write(payload, true)).unwrap();
    assert_eq!(rig.origin_block(299), pattern(299, 1));
}

#[test]
fn a_mirror_that_lost_the_data_of_its_last_record_and_the_whole_next_commit_gets_both_back() {
    let (rig, mirror) = pair();
    let running = start(&rig, &mirror);
    running.write([1], 1);
    running.flush();
    let torn = mirror.duplicate();
    torn.poke(locate(&torn, 1, 1), &[0; 4096]);
    running.write([2], 1);
    running.flush();
    rig.cut_power();
    assert_eq!(state(&start(&rig, &torn)), MirrorState::Current);
    rig.cut_power();
    take_over(&rig, &torn).unwrap().expect([1, 2], 1);
}

#[test]
fn a_dirty_block_that_cannot_be_read_keeps_no_mirror_from_becoming_current_and_follows_later() {
    let (rig, mirror) = pair();
    let running = rig.start();
    running.write(0..10, 1);
    running.stop();
    let bad = locate(&rig.flash, 5, 1);
    (rig.flash).inject(Fault::new(&[Operation::Read], Effect::Error).within(bad..bad + 1));
    (rig.origin).inject(Fault::new(&[Operation::Write], Effect::Error));
    let options = CacheOptions {
        scrub_bytes_per_second: Some(0),
        ..mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough)
    };
    let running = rig.open(options, rig.spec()).unwrap();
    assert_eq!(state(&running), MirrorState::Current);
    rig.flash.clear_faults();
    rig.wait(2.0);
    rig.cut_power();
    take_over(&rig, &mirror).unwrap().expect(0..10, 1);
}
