//! SSDs that share a cache, join it, leave it, die and grow.

use hotplate_cache::{Cache, CacheOptions, Error};
use hotplate_device::{Media, PowerSupply};
use hotplate_export::IoError;
use hotplate_flash::{MemberState, MemberStatus, MirrorState, OnMirrorLoss};

use crate::mirror::{mirrored, pair, state};
use crate::rig::{BLOCK, MIB, Rig, Running, pattern, patterned};

const DIRTY: u64 = 900;

fn ssd(name: &str, mebibytes: u64) -> Media {
    Media::new(name, mebibytes * MIB).with_volatile_cache()
}

fn open<'a>(rig: &'a Rig, ssds: &[&Media], options: CacheOptions) -> Result<Running<'a>, Error> {
    let flash = ssds.iter().map(|ssd| rig.device(ssd)).collect();
    let mut spec = rig.spec();
    spec.settings.policy.set("max_destage_rate", "0.1").unwrap();
    rig.open(CacheOptions { flash, ..options }, spec)
}

fn start<'a>(rig: &'a Rig, ssds: &[&Media]) -> Running<'a> {
    open(rig, ssds, rig.options()).unwrap()
}

/// Leaves dirty data on every SSD, and none of it in DRAM.
fn dirty(running: &Running) {
    running.write(0..DIRTY, 1);
    running.flush();
    running.expect(1500..2048, 0);
    let members = running.cache.status().flash_devices;
    assert!(
        members.iter().all(|member| member.dirty_bytes > 0),
        "{members:?}"
    );
}

fn member(running: &Running, name: &str) -> Option<MemberStatus> {
    let mut members = running.cache.status().flash_devices.into_iter();
    members.find(|member| member.device == name)
}

fn cut_power(rig: &Rig, ssds: &[&Media], seed: u64) {
    rig.simulation.kill_tasks();
    ssds.iter()
        .chain([&&rig.origin])
        .for_each(|media| media.power_cut(seed));
}

#[test]
fn each_takes_its_share_and_their_order_does_not_matter() {
    let (rig, a, b) = (Rig::new(), ssd("a", 16), ssd("b", 48));
    let running = start(&rig, &[&a, &b]);
    dirty(&running);
    let [small, large] = ["a", "b"].map(|name| member(&running, name).unwrap().used_bytes);
    assert!(large > small, "{small} and {large}");
    drop(running);
    cut_power(&rig, &[&a, &b], 1);
    let running = start(&rig, &[&b, &a]);
    running.expect(0..DIRTY, 1);
    assert!(running.dirty_blocks() > DIRTY / 2);
}

#[test]
fn replacing_one_loses_nothing_wherever_the_power_is_cut() {
    for nth in 1.. {
        let (rig, power) = (Rig::new(), PowerSupply::default());
        let [a, b] = ["a", "b"].map(|name| ssd(name, 16).with_power(&power));
        let running = start(&rig, &[&a]);
        running.write(0..300, 1);
        running.flush();
        power.cut_at_write(nth);
        let replace = async {
            running.cache.add_flash(&rig.device(&b)).await.unwrap();
            running.cache.remove_flash("a", false).await.unwrap();
        };
        let is_done = rig
            .simulation
            .block_on_until(replace, || power.is_cut())
            .is_some();
        drop(running);
        cut_power(&rig, &[&a, &b], nth);
        power.restore();
        let running = start(&rig, &[&b, &a][..if is_done { 1 } else { 2 }]);
        running.expect(0..300, 1);
        if is_done {
            assert!(nth > 20 && running.dirty_blocks() > 200, "{nth}");
            return;
        }
    }
}

#[test]
fn one_that_dies_takes_only_its_own_dirty_data_which_returns_with_it() {
    let (rig, a, b) = (Rig::new(), ssd("a", 16), ssd("b", 16));
    let running = start(&rig, &[&a, &b]);
    dirty(&running);
    let on_b = member(&running, "b").unwrap().dirty_bytes / BLOCK as u64;
    b.set_dead(true);
    running.write(1000..1100, 2);
    running.flush();
    rig.wait(5.0);
    assert_eq!(member(&running, "b").unwrap().state, MemberState::Failed);
    assert!(!running.cache.status().flash_failed);
    let is_unreadable = |&block: &u64| match running.read(block) {
        Ok(data) => {
            assert!(data == pattern(block, 1), "block {block} is stale");
            false
        }
        Err(_) => true,
    };
    let unreadable = (0..DIRTY).filter(is_unreadable).count() as u64;
    assert!((1..=on_b).contains(&unreadable), "{unreadable} of {on_b}");
    let refusal = rig.run(running.cache.remove_flash("b", false)).unwrap_err();
    assert!(
        refusal
            .to_string()
            .contains("dirty data that cannot be read")
    );

    b.set_dead(false);
    rig.wait(30.0);
    assert!(member(&running, "b").is_none());
    drop(running);
    cut_power(&rig, &[&a], 1);
    let running = start(&rig, &[&a]);
    running.expect(0..DIRTY, 1);
    running.expect(1000..1100, 2);
}

#[test]
fn dirty_data_that_is_given_up_fails_and_never_reads_as_old() {
    let (rig, a, b) = (Rig::new(), ssd("a", 16), ssd("b", 16));
    let running = start(&rig, &[&a, &b]);
    dirty(&running);
    b.set_dead(true);
    rig.run(running.cache.remove_flash("b", true)).unwrap();
    drop(running);
    cut_power(&rig, &[&a], 1);
    let (running, mut lost) = (start(&rig, &[&a]), 0);
    for block in 0..DIRTY {
        match running.read(block) {
            Err(IoError::Lost { .. }) => lost += 1,
            read => assert!(read.unwrap() == pattern(block, 1), "block {block} is stale"),
        }
    }
    assert!((1..DIRTY * 3 / 4).contains(&lost), "{lost}");
}

#[test]
fn with_a_mirror_one_that_dies_costs_nothing() {
    let (rig, a, b, mirror) = (Rig::new(), ssd("a", 16), ssd("b", 16), ssd("mirror", 40));
    let options = || mirrored(&rig, &mirror, OnMirrorLoss::WriteThrough);
    let running = open(&rig, &[&a, &b], options()).unwrap();
    dirty(&running);
    b.set_dead(true);
    running.write(1000..1100, 2);
    running.flush();
    running.expect(0..DIRTY, 1);
    rig.wait(30.0);
    assert!(member(&running, "b").is_none());
    assert_eq!(state(&running), MirrorState::Current);
    drop(running);
    cut_power(&rig, &[&mirror], 1);
    let options = CacheOptions {
        take_over: true,
        ..rig.options()
    };
    let running = open(&rig, &[&mirror], options).unwrap();
    running.expect(0..DIRTY, 1);
    running.expect(1000..1100, 2);
}

#[test]
fn a_start_without_one_is_refused() {
    let (rig, a, b) = (Rig::new(), ssd("a", 16), ssd("b", 16));
    dirty(&start(&rig, &[&a, &b]));
    cut_power(&rig, &[&a, &b], 1);
    let refusal = open(&rig, &[&a], rig.options()).err().unwrap();
    assert!(refusal.to_string().contains("lacks b"), "{refusal}");
    start(&rig, &[&a, &b]).expect(0..DIRTY, 1);
}

#[test]
fn one_that_has_grown_is_used_in_full_and_keeps_its_dirty_data() {
    let (rig, a) = (Rig::new(), ssd("a", 8));
    let running = start(&rig, &[&a]);
    running.write(0..300, 1);
    running.flush();
    drop(running);
    cut_power(&rig, &[&a], 1);
    a.resize(32 * MIB);
    let running = start(&rig, &[&a]);
    assert!(running.dirty_blocks() > 200);
    running.expect(0..300, 1);
    running.expect(300..2048, 0);
    rig.wait(1.0);
    let status = running.cache.status();
    assert_eq!(status.flash_bytes, 32 * MIB);
    assert!(status.flash_used_bytes > 7 * MIB, "{status:?}");
}

#[test]
fn a_loss_too_large_for_the_others_is_named_and_given_up_once_there_is_room() {
    let (a, b) = (ssd("a", 8), ssd("b", 64));
    let rig = Rig {
        origin: patterned("origin", 8192),
        ..Rig::new()
    };
    let running = start(&rig, &[&a, &b]);
    running.write(0..4000, 1);
    running.flush();
    b.set_dead(true);
    let refusal = rig.run(running.cache.remove_flash("b", true)).unwrap_err();
    assert!(
        refusal.to_string().contains("no room to note the loss"),
        "{refusal}"
    );
    assert!(running.volume.status().lost_bytes > 10 * MIB);
    rig.run(running.cache.add_flash(&rig.device(&ssd("c", 64))))
        .unwrap();
    rig.run(running.cache.remove_flash("b", true)).unwrap();
    assert!(running.volume.status().lost_bytes > 10 * MIB);
}

#[test]
fn a_mirror_that_was_away_when_one_died_gives_its_data_later() {
    let (rig, a, b, mirror) = (Rig::new(), ssd("a", 16), ssd("b", 16), ssd("mirror", 40));
    let options = mirrored(&rig, &mirror, OnMirrorLoss::Unmirrored);
    let running = open(&rig, &[&a, &b], options).unwrap();
    dirty(&running);
    [&b, &mirror].iter().for_each(|media| media.set_dead(true));
    running.write(1000..1001, 2);
    running.flush();
    rig.wait(5.0);
    assert!(running.volume.status().lost_bytes > 0);
    mirror.set_dead(false);
    rig.wait(60.0);
    assert!(member(&running, "b").is_none());
    assert_eq!(running.cache.status().flash_device_failures, 1);
    running.expect(0..DIRTY, 1);
}

/// The flash's chunks change while the mirror has the only copy of some.
#[test]
fn a_mirror_that_missed_a_new_ssd_keeps_the_data_of_a_dead_one() {
    for nth in 1..12 {
        let (rig, power) = (Rig::new(), PowerSupply::default());
        let [a, b, c] = [("a", 12), ("b", 16), ("c", 48)]
            .map(|(name, size)| ssd(name, size).with_power(&power));
        let mirror = ssd("mirror", 90).with_power(&power);
        let options = || CacheOptions {
            accept_damage: true,
            ..mirrored(&rig, &mirror, OnMirrorLoss::Unmirrored)
        };
        let running = open(&rig, &[&a, &b], options()).unwrap();
        dirty(&running);
        power.cut_at_write(nth);
        let device = rig.device(&c);
        rig.simulation
            .block_on_until(running.cache.add_flash(&device), || power.is_cut());
        drop(running);
        cut_power(&rig, &[&a, &b, &c, &mirror], nth);
        power.restore();
        let running = open(&rig, &[&b, &c], options()).unwrap();
        rig.wait(60.0);
        running.expect(0..DIRTY, 1);
    }
}

#[test]
fn one_that_holds_no_chunks_cannot_stand_in_for_the_others() {
    let (rig, mirror) = pair();
    let running = crate::mirror::start(&rig, &mirror);
    running.write(0..100, 1);
    running.flush();
    rig.flash.set_dead(true);
    running.write(100..101, 1);
    running.flush();
    let new = [ssd("c", 16), ssd("d", 24)].map(|media| rig.device(&media));
    let options = CacheOptions {
        flash: new[..1].to_vec(),
        ..rig.options()
    };
    rig.run(Cache::format(rig.simulation.runtime(), &options))
        .unwrap();
    rig.run(running.cache.attach_flash(&new, rig.ledger.floor()))
        .unwrap();
    rig.wait(10.0);
    assert!(member(&running, "c").unwrap().used_bytes > 0 || running.dirty_blocks() == 0);
    let refusal = rig.run(running.cache.remove_flash("c", false)).unwrap_err();
    assert!(refusal.to_string().contains("only device"), "{refusal}");
    running.expect(0..101, 1);
}

#[test]
fn of_two_with_one_name_the_missing_one_is_removed() {
    let (rig, a, b) = (Rig::new(), ssd("a", 16), ssd("b", 16));
    dirty(&start(&rig, &[&a, &b]));
    cut_power(&rig, &[&a, &b], 1);
    a.edit_info(|info| info.name = "b".into());
    let options = CacheOptions {
        accept_damage: true,
        ..rig.options()
    };
    let running = open(&rig, &[&a], options).unwrap();
    rig.run(running.cache.remove_flash("b", true)).unwrap();
    assert_eq!(member(&running, "b").unwrap().state, MemberState::Working);
}

#[test]
fn one_whose_index_would_not_fit_in_memory_is_refused() {
    let rig = Rig::new();
    let options = CacheOptions {
        memory_limit: Some(2 * MIB),
        ..rig.options()
    };
    let running = rig.open(options, rig.spec()).unwrap();
    let refusal = rig.run(running.cache.add_flash(&rig.device(&ssd("b", 1024))));
    assert!(refusal.unwrap_err().to_string().contains("too little DRAM"));
    rig.run(running.cache.add_flash(&rig.device(&ssd("b", 16))))
        .unwrap();
}
