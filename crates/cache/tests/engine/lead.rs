//! The flash fails, its mirror takes the lead, and a new flash takes it back.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Either, select};
use hotplate_cache::{Cache, CacheOptions};
use hotplate_device::Operation::{Flush, Read, Write};
use hotplate_device::{Buf, Device, DeviceInfo, Effect, Fault, IoFuture, Media, Runtime, Zeroing};
use hotplate_flash::{MirrorState, OnMirrorLoss};

use crate::mirror::{mirrored, pair, start, state, take_over};
use crate::rig::{MIB, Rig, Running};

/// A device that gives each request up after a while, as a remote one does.
pub struct Timed(Arc<dyn Device>, Arc<dyn Runtime>, Duration);

impl Timed {
    pub fn new(rig: &Rig, media: &Media, timeout: Duration) -> Arc<Self> {
        Arc::new(Self(rig.device(media), rig.simulation.runtime(), timeout))
    }

    fn limit<'a, T: 'a>(&'a self, request: IoFuture<'a, T>) -> IoFuture<'a, T> {
        Box::pin(async move {
            match select(request, self.1.sleep(self.2)).await {
                Either::Left((result, _)) => result,
                Either::Right(_) => Err(io::ErrorKind::TimedOut.into()),
            }
        })
    }
}

impl Device for Timed {
    fn info(&self) -> DeviceInfo {
        self.0.info()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.limit(self.0.read(offset, bufs))
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.limit(self.0.write(offset, data))
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        self.limit(self.0.zero(offset, len, how))
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        self.limit(self.0.flush())
    }
}

/// Blocks 0 to 99 are dirty on both copies and not in DRAM, and the origin takes no writes.
fn with_dirty_data<'a>(rig: &'a Rig, mirror: &Media) -> Running<'a> {
    rig.origin.inject(Fault::new(&[Write], Effect::Error));
    let running = start(rig, mirror);
    running.expect(500..900, 0);
    running.write(0..100, 1);
    running.stop();
    let options = mirrored(rig, mirror, OnMirrorLoss::Unmirrored);
    rig.open(options, rig.spec()).unwrap()
}

#[test]
fn clients_go_on_from_the_mirror_within_seconds_however_the_flash_fails() {
    for (operations, effect) in [
        (&[Read, Write, Flush][..], Effect::Error),
        (&[Write], Effect::Error),
        (&[Flush], Effect::LoseUnflushed),
        (&[Read, Write, Flush], Effect::Hold),
        (&[Write], Effect::Hold),
        (&[Read], Effect::Hold),
    ] {
        let (rig, mirror) = pair();
        let running = with_dirty_data(&rig, &mirror);
        rig.flash.inject(Fault::new(operations, effect));
        let began = rig.simulation.now();
        running.expect(0..100, 1);
        running.write([0], 2);
        running.flush();
        running.expect(500..900, 0);
        let pause = rig.simulation.now() - began;
        assert!(pause < Duration::from_secs(12), "{effect:?}: {pause:?}");
        rig.wait(3.0);
        let status = running.cache.status();
        assert!(status.flash_failed && status.mirror.unwrap().leads);
        assert_eq!((status.epoch, status.checksum_errors), (2, 0));

        rig.cut_power();
        mirror.power_cut(1);
        let running = take_over(&rig, &mirror).unwrap();
        running.expect([0], 2);
        running.expect(1..100, 1);
        running.expect(500..900, 0);
        assert_eq!(running.cache.status().checksum_errors, 0);
    }
}

#[test]
fn a_mirror_that_is_away_for_a_moment_when_it_has_the_only_copy_loses_nothing() {
    for has_the_lead in [false, true] {
        let (rig, mirror) = pair();
        let running = with_dirty_data(&rig, &mirror);
        rig.flash.set_dead(true);
        if has_the_lead {
            running.write([200], 1);
            running.flush();
        }
        mirror.set_dead(true);
        let (runtime, returning) = (rig.simulation.runtime(), mirror.clone());
        let away = runtime.sleep(Duration::from_secs(6));
        runtime.spawn(Box::pin(async move {
            (away.await, returning.set_dead(false)).1
        }));
        running.write([0], 2);
        running.flush();
        running.expect(1..100, 1);
        rig.cut_power();
        take_over(&rig, &mirror).unwrap().expect([0], 2);
    }
}

#[test]
fn one_that_is_away_for_longer_stays_current_and_makes_the_loss_good() {
    let (rig, mirror) = pair();
    let running = with_dirty_data(&rig, &mirror);
    let before = running.cache.mark();
    rig.origin.clear_faults();
    rig.flash.set_dead(true);
    mirror.set_dead(true);
    running.write([0], 2);
    running.flush();
    assert!(running.read(50).is_err());
    assert_eq!(rig.ledger.pairing.lock().map(|p| p.mark), before);
    rig.cut_power();
    mirror.set_dead(false);
    let running = take_over(&rig, &mirror).unwrap();
    running.expect([0], 2);
    running.expect(1..100, 1);
}

#[test]
fn a_new_flash_is_filled_and_takes_the_lead_back() {
    for survivor in 0..2 {
        let (rig, mirror) = pair();
        let running = with_dirty_data(&rig, &mirror);
        rig.flash.set_dead(true);
        running.write([0], 2);
        running.flush();
        let new = Media::new("new", 8 * MIB).with_volatile_cache();
        let options = CacheOptions::new(Some(rig.device(&new)), MIB);
        rig.run(Cache::format(rig.simulation.runtime(), &options))
            .unwrap();
        rig.run(
            running
                .cache
                .attach_flash(&[rig.device(&new)], rig.ledger.floor()),
        )
        .unwrap();
        rig.wait(2.0);
        assert_eq!(state(&running), MirrorState::Current);
        assert!(!running.cache.status().flash_failed);
        running.write([1], 3);
        running.flush();

        rig.cut_power();
        let copy = [&new, &mirror][survivor];
        copy.power_cut(1);
        let running = take_over(&rig, copy).unwrap();
        running.expect([0], 2);
        running.expect([1], 3);
        running.expect(2..100, 1);
    }
}

#[test]
fn a_blank_flash_is_filled_from_its_mirror_at_the_start() {
    let (mut rig, mirror) = pair();
    with_dirty_data(&rig, &mirror).stop();
    rig.flash = Media::new("blank", 8 * MIB);
    let options = CacheOptions {
        mirror_leads: true,
        ..mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough)
    };
    let running = rig.open(options, rig.spec()).unwrap();
    assert_eq!(state(&running), MirrorState::Current);
    assert!(!running.cache.status().flash_failed);
    rig.cut_power();
    take_over(&rig, &rig.flash).unwrap().expect(0..100, 1);
}
