//! Several volumes on one cache.

use futures::future::join;
use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSettings};
use hotplate_device::Operation::{Flush, Write};
use hotplate_device::{Effect, Fault, Media};
use hotplate_export::Client;

use crate::rig::{BLOCK, MIB, Rig, pattern};

/// Volumes of 1 GiB on 32 MiB of flash and 4 MiB of DRAM.
fn open(
    rig: &Rig,
    origins: &[Media],
    tune: impl Fn(usize, &mut VolumeSettings),
) -> (Cache, Vec<Volume>) {
    let specs = origins.iter().enumerate().map(|(n, origin)| {
        let mut spec = rig.spec_for(&format!("volume{n}"), origin);
        tune(n, &mut spec.settings);
        spec
    });
    let options = CacheOptions {
        dram_bytes: 4 * MIB,
        ..rig.options()
    };
    rig.run(Cache::open(
        rig.simulation.runtime(),
        options,
        specs.collect(),
    ))
    .unwrap()
}

fn rig_with(volumes: usize) -> (Rig, Vec<Media>) {
    let origins = (0..volumes).map(|n| Media::new(&format!("origin{n}"), 1 << 30));
    (
        Rig {
            flash: Media::new("flash", 32 * MIB),
            ..Rig::new()
        },
        origins.collect(),
    )
}

/// Each volume reads 64 KiB at random from 48 MiB, in turn.
fn read_evenly(rig: &Rig, volumes: &[Volume], rounds: usize) {
    let clients: Vec<Client> = volumes.iter().map(|volume| volume.client("test")).collect();
    let mut rng = fastrand::Rng::with_seed(5);
    for client in clients.iter().cycle().take(rounds * clients.len()) {
        rig.run(client.read(rng.u64(..768) << 16, 1 << 16)).unwrap();
    }
}

#[test]
fn the_higher_priority_gets_more_of_both_tiers_and_an_idle_volume_gives_way() {
    let (rig, origins) = rig_with(2);
    let (_cache, volumes) = open(&rig, &origins, |n, settings| settings.priority = [8, 1][n]);
    read_evenly(&rig, &volumes, 2000);
    let [high, low] = [0, 1].map(|n| volumes[n].status());
    assert!(
        high.flash_bytes > 3 * low.flash_bytes && high.dram_bytes > 3 * low.dram_bytes,
        "{high:?} {low:?}"
    );
    read_evenly(&rig, &volumes[1..], 60_000);
    assert!(volumes[1].status().cached_bytes > 24 * MIB);
}

#[test]
fn minimum_and_maximum_shares_hold() {
    let (rig, origins) = rig_with(3);
    let (_cache, volumes) = open(&rig, &origins, |n, settings| {
        (settings.priority, settings.min_share, settings.max_share) =
            [(8, 0, 20), (1, 40, 100), (8, 0, 100)][n];
    });
    read_evenly(&rig, &volumes[..1], 1000);
    // Blocks on their way to flash count as in DRAM.
    rig.wait(0.1);
    let capped = volumes[0].status();
    assert!(
        capped.flash_bytes <= 32 * MIB / 5 && capped.dram_bytes < 4 * MIB / 5 + MIB / 2,
        "{capped:?}"
    );
    read_evenly(&rig, &volumes, 2000);
    let guaranteed = volumes[1].status();
    assert!(
        guaranteed.flash_bytes > 10 * MIB && guaranteed.dram_bytes > 3 * MIB / 2,
        "{guaranteed:?}"
    );
}

#[test]
fn dead_origins_neither_fill_the_cache_nor_hold_up_the_rest() {
    let (rig, origins) = rig_with(3);
    let (cache, volumes) = open(&rig, &origins, |_, _| {});
    let data = vec![1; 1 << 16];
    for (origin, volume) in origins.iter().zip(&volumes).take(2) {
        origin.inject(Fault::new(&[Write, Flush], Effect::Hold));
        let (client, data) = (volume.client("stuck"), data.clone());
        rig.simulation.runtime().spawn(Box::pin(async move {
            for n in 0..2000 {
                client.write_slice(n << 17, &data, true).await.unwrap();
            }
        }));
    }
    rig.wait(600.0);
    let stuck: u64 = cache
        .status()
        .volumes
        .iter()
        .map(|volume| volume.dirty_bytes)
        .sum();
    assert!((8 * MIB..20 * MIB).contains(&stuck), "{stuck}");

    let (client, started) = (volumes[2].client("healthy"), rig.simulation.now());
    (0..2000).for_each(|n| rig.run(client.write_slice(n << 17, &data, true)).unwrap());
    assert!(
        rig.simulation.now() - started < std::time::Duration::from_secs(20),
        "in virtual time"
    );
}

#[test]
fn more_writing_volumes_than_chunks_still_make_progress() {
    let (rig, origins) = rig_with(100);
    let (_cache, volumes) = open(&rig, &origins, |_, _| {});
    let clients: Vec<Client> = volumes.iter().map(|volume| volume.client("test")).collect();
    for (round, (n, client)) in (1..=3).flat_map(|round| {
        clients
            .iter()
            .enumerate()
            .map(move |client| (round, client))
    }) {
        rig.run(client.write_slice(0, &pattern(n as u64, round), true))
            .unwrap();
    }
    for (n, client) in clients.iter().enumerate() {
        assert_eq!(
            rig.run(client.read(0, BLOCK)).unwrap().concat(),
            pattern(n as u64, 3)
        );
    }
}

#[test]
fn an_absent_volume_keeps_its_dirty_data_however_busy_the_others_are() {
    let (rig, origins) = rig_with(2);
    let (cache, volumes) = open(&rig, &origins, |_, _| {});
    rig.run(
        volumes[1]
            .client("test")
            .write_slice(0, &pattern(0, 1), false),
    )
    .unwrap();
    rig.run(cache.stop()).unwrap();
    rig.simulation.kill_tasks();

    let (cache, volumes) = open(&rig, &origins[..1], |_, _| {});
    read_evenly(&rig, &volumes, 3000);
    let absent = cache.status().absent_volumes;
    assert_eq!(
        (absent[0].name.as_str(), absent[0].dirty_bytes),
        ("volume1", 4096)
    );
    let back = rig
        .run(cache.attach(rig.spec_for("volume1", &origins[1])))
        .unwrap();
    rig.run(cache.remove(&back)).unwrap();
    assert_eq!(origins[1].peek(0, BLOCK), pattern(0, 1));
    assert!(cache.status().absent_volumes.is_empty());
}

#[test]
fn dirty_data_stranded_on_a_failed_flash_does_not_count_against_the_others() {
    let (rig, origins) = rig_with(2);
    let (cache, volumes) = open(&rig, &origins, |_, _| {});
    origins[1].inject(Fault::new(&[Write], Effect::Hold));
    rig.run(
        volumes[1]
            .client("test")
            .write_slice(0, &vec![1; 6 << 20], true),
    )
    .unwrap();
    rig.flash.set_dead(true);
    let client = volumes[0].client("test");
    rig.run(client.write_slice(0, &[1; BLOCK], true)).unwrap();
    assert!(cache.status().flash_failed);
    origins[0].inject(Fault::new(&[Write], Effect::Hold));
    (0..50).for_each(|n| {
        rig.run(client.write_slice(n << 20, &[1; BLOCK], false))
            .unwrap()
    });
}

#[test]
fn of_two_removals_or_stops_at_once_one_does_the_work() {
    let (rig, origins) = rig_with(2);
    let (cache, volumes) = open(&rig, &origins, |_, _| {});
    rig.run(
        volumes[0]
            .client("test")
            .write_slice(0, &pattern(0, 1), false),
    )
    .unwrap();
    let (removed, detached) = rig.run(join(cache.remove(&volumes[0]), cache.detach(&volumes[0])));
    assert!(removed.is_ok() && detached.is_err());
    let (first, second) = rig.run(join(cache.stop(), cache.stop()));
    assert!(first.is_ok() && second.is_err());
}
