use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use hotplate_device::Operation::{Flush, Read, Write};
use hotplate_device::*;

const RANDOM: Timing = Timing::Random {
    max: Duration::from_millis(1),
};

fn open(media: &Media, simulation: &Simulation, timing: Timing) -> Arc<dyn Device> {
    media.open(simulation.runtime(), timing)
}

fn volatile() -> Media {
    Media::new("disk", 1 << 20).with_volatile_cache()
}

#[test]
fn any_mix_of_requests_matches_a_plain_array_and_survives_once_flushed() {
    const SIZE: usize = 70_001;
    let (simulation, mut rng) = (Simulation::new(1), fastrand::Rng::with_seed(1));
    let media = Media::new("disk", SIZE as u64).with_volatile_cache();
    let disk = open(&media, &simulation, RANDOM);
    let mut model = vec![0; SIZE];
    simulation.block_on(async {
        for _ in 0..2000 {
            let start = rng.usize(..SIZE);
            let part = &mut model[start..SIZE.min(start + rng.usize(..10_000))];
            let (offset, len) = (start as u64, part.len());
            match rng.u8(..4) {
                0 => {
                    rng.fill(part);
                    disk.write_slice(offset, part).await.unwrap();
                }
                1 => {
                    part.fill(0);
                    let zeroing = disk.zero(offset, len as u64, Zeroing::Deallocate);
                    zeroing.await.unwrap();
                }
                2 => {
                    let extent = disk.extent(offset, len as u64).await.unwrap();
                    assert!(extent.len > 0 || len == 0);
                    assert!(!extent.hole || part[..extent.len as usize].iter().all(|&b| b == 0));
                }
                _ => assert_eq!(disk.read_vec(offset, len).await.unwrap(), part),
            }
        }
        assert!(disk.read_vec(SIZE as u64, 1).await.is_err());
        disk.flush().await.unwrap();
    });
    media.power_cut(1);
    assert_eq!(media.peek(0, SIZE), model);
    assert!(simulation.block_on(disk.flush()).is_err());
}

#[test]
fn zeroes_take_no_memory() {
    let media = Media::new("disk", 1 << 50);
    let disk: Arc<dyn Device> = media.open_instant();
    Simulation::new(1).block_on(async {
        disk.write_slice(1 << 40, &[0; 50_000]).await.unwrap();
        disk.write_slice(8192, &[1]).await.unwrap();
        assert_eq!(media.stored_bytes(), 4096);
        let hole = disk.extent(1, 1 << 49).await.unwrap();
        assert_eq!((hole.hole, hole.len), (true, 8191));
        disk.zero(0, 1 << 50, Zeroing::Deallocate).await.unwrap();
    });
    assert_eq!(media.stored_bytes(), 0);
    let counters = media.counters();
    assert_eq!((counters.writes, counters.written_bytes), (2, 50_001));
}

#[test]
fn a_power_cut_leaves_each_sector_at_any_version_since_the_flush() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..2000 {
        let (simulation, media) = (Simulation::new(seed), volatile());
        let disk = open(&media, &simulation, RANDOM);
        simulation.block_on(async {
            disk.write_slice(0, &[1; 1024]).await.unwrap();
            disk.flush().await.unwrap();
            disk.write_slice(0, &[2; 1024]).await.unwrap();
            let mut in_flight = Box::pin(disk.write_slice(0, &[3; 1024]));
            assert!(futures::poll!(&mut in_flight).is_pending());
            media.power_cut(seed);
        });
        let bytes = media.peek(0, 1024);
        assert!(bytes.chunks(512).all(|s| s == [s[0]; 512]));
        outcomes.insert((bytes[0], bytes[512]));
    }
    let all = (1..=3).flat_map(|a| (1..=3).map(move |b| (a, b)));
    assert_eq!(outcomes, all.collect());
}

#[test]
fn a_flush_does_not_cover_a_write_in_flight_and_requests_reorder() {
    let (mut survivors, mut winners) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..100 {
        let (simulation, media) = (Simulation::new(seed), volatile());
        let disk = open(&media, &simulation, RANDOM);
        simulation.block_on(async {
            let writes = [&[1], &[2]].map(|byte| disk.write_slice(512, byte));
            join_all(writes).await;
            winners.insert(media.peek(512, 1));
            let _ = join(disk.write_slice(0, &[1]), disk.flush()).await;
        });
        let winner = media.peek(512, 1);
        media.power_cut(seed);
        assert_eq!(media.peek(512, 1), winner);
        survivors.insert(media.peek(0, 1));
    }
    assert_eq!((survivors.len(), winners.len()), (2, 2));
}

#[test]
fn a_shared_supply_stops_both_disks_at_the_chosen_write() {
    let (simulation, power) = (Simulation::new(1), PowerSupply::default());
    let media = [(); 2].map(|()| volatile().with_power(&power));
    let disks = media.each_ref().map(|m| open(m, &simulation, RANDOM));
    power.cut_at_write(4);
    let mut acknowledged = 0;
    let writer = async {
        for disk in disks.iter().cycle().take(9) {
            disk.write_slice(0, &[1]).await.unwrap();
            acknowledged += 1;
        }
    };
    assert_eq!(simulation.block_on_until(writer, || power.is_cut()), None);
    assert_eq!(acknowledged, 3);
}

#[test]
fn faults_strike_where_and_as_often_as_told() {
    let (simulation, media) = (Simulation::new(1), volatile());
    let disk = open(&media, &simulation, Timing::Instant);
    simulation.block_on(async {
        let bad_sector = Fault::new(&[Read], Effect::Error).within(512..1024);
        media.inject(bad_sector.after(1).times(1));
        let mut failures = Vec::new();
        for offset in [512, 0, 1024, 1, 512] {
            failures.push(disk.read_vec(offset, 512).await.is_err());
        }
        assert_eq!(failures, [false, false, false, true, false]);

        media.inject(Fault::new(&[Write], Effect::NoSpace).times(1));
        let full = disk.write_slice(0, &[1]).await.unwrap_err();
        assert_eq!(full.kind(), ErrorKind::StorageFull);

        media.inject(Fault::new(&[Write], Effect::Misdirect { to: 9 }).times(1));
        disk.write_slice(8, &[7]).await.unwrap();
        disk.flush().await.unwrap();
        media.flip_bit(9, 3);
        assert_eq!(media.peek(8, 2), [0, 15]);

        media.inject(Fault::new(&[Flush], Effect::LoseUnflushed).times(1));
        disk.write_slice(9, &[1]).await.unwrap();
        disk.flush().await.unwrap_err();
        disk.flush().await.unwrap();
        assert_eq!(media.peek(9, 1), [15]);

        let stall = Duration::from_secs(90);
        media.inject(Fault::new(&[Flush], Effect::Stall(stall)).times(1));
        disk.flush().await.unwrap();
        assert_eq!(simulation.now(), stall);

        media.inject(Fault::new(&[Flush], Effect::Hold));
        let mut held = disk.flush();
        assert!(futures::poll!(&mut held).is_pending());
        media.clear_faults();
        held.await.unwrap();

        media.set_dead(true);
        disk.read_vec(0, 1).await.unwrap_err();
    });
}

/// Reads of 4 KiB a second, by `depth` clients.
async fn read_rate(runtime: Arc<dyn Runtime>, spindles: u32, depth: u64, random: bool) -> f64 {
    let timing = Timing::Disks(DiskArray::new(spindles));
    let disk: &dyn Device = &*Media::new("disk", 1 << 40).open(runtime.clone(), timing);
    let client = |seed| async move {
        let mut rng = fastrand::Rng::with_seed(seed);
        for next in 0..500 {
            let block = if random { rng.u64(..1 << 28) } else { next };
            disk.read(block << 12, Buf::spanning(4096)).await.unwrap();
        }
    };
    let start = runtime.now();
    join_all((0..depth).map(client)).await;
    (500 * depth) as f64 / (runtime.now() - start).as_secs_f64()
}

#[test]
fn hard_disks_have_the_rates_of_their_data_sheet() {
    let simulation = Simulation::new(1);
    let rate = |spindles, depth, random| {
        simulation.block_on(read_rate(simulation.runtime(), spindles, depth, random))
    };
    // A mean seek of 0.8 + 14.2 * 8/15 ms, half a turn, transfer and overhead: 12.7 ms.
    assert!((76.0..82.0).contains(&rate(1, 1, true)));
    assert!((76.0..82.0).contains(&rate(6, 1, true)));
    assert!((420.0..480.0).contains(&rate(6, 64, true)));
    // 27.3 us of transfer and 100 us of overhead.
    assert!((7850.0..7860.0).contains(&rate(1, 1, false)));
}

#[test]
fn a_coarse_timer_does_not_lower_the_rate() {
    struct Coarse(Arc<dyn Runtime>);
    impl Runtime for Coarse {
        fn now(&self) -> Duration {
            self.0.now()
        }
        fn sleep(&self, duration: Duration) -> futures::future::BoxFuture<'static, ()> {
            let millis = duration.as_millis() as u64 + 2;
            self.0.sleep(Duration::from_millis(millis))
        }
        fn spawn(&self, task: futures::future::BoxFuture<'static, ()>) {
            self.0.spawn(task);
        }
        fn random(&self) -> u64 {
            self.0.random()
        }
    }
    let simulation = Simulation::new(1);
    for random in [false, true] {
        let exact = simulation.block_on(read_rate(simulation.runtime(), 1, 1, random));
        let runtime = Arc::new(Coarse(simulation.runtime()));
        let coarse = simulation.block_on(read_rate(runtime, 1, 1, random));
        assert!((0.96..=1.0).contains(&(coarse / exact)), "{coarse} {exact}");
    }
}
