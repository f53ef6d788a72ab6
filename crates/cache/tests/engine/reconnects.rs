//! A client gives up on its writes, and goes on by another way, under seeded faults and delays.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::{join, join_all};
use hotplate_cache::{Cache, CacheOptions, Mode, VolumeSpec};
use hotplate_device::Operation::{Flush, Read, Write};
use hotplate_device::{Device, Effect, Fault, Media, Simulation, Timing};
use hotplate_export::{Client, Export, Intent};

const SECTORS: u64 = 48;
const SEEDS: u64 = 300;

fn draw_range(rng: &mut Rng) -> Range<u64> {
    let first = rng.u64(..SECTORS);
    first * 512..SECTORS.min(first + rng.u64(1..24)) * 512
}

/// Takes its place at once, as a protocol does when the write arrives.
fn write(
    export: &Arc<Export>,
    author: &str,
    bytes: Range<u64>,
    value: u8,
) -> impl Future<Output = bool> + use<> {
    let data = vec![value; bytes.clone().count()];
    let (offset, client) = (bytes.start, Client::new(export, author, Duration::MAX));
    let place = export.pending().enter(Intent {
        author: author.into(),
        tag: None,
        bytes,
        held: 0,
    });
    async move {
        place.turn().await
            && client
                .at(&place)
                .write_slice(offset, &data, false)
                .await
                .is_ok()
    }
}

async fn live(simulation: &Simulation, rng: &mut Rng) {
    let runtime = simulation.runtime();
    let (origin, flash) = (Media::new("origin", 1 << 20), Media::new("flash", 16 << 20));
    let open = |media: &Media| -> Arc<dyn Device> { media.open(runtime.clone(), Timing::Instant) };
    let mut spec = VolumeSpec::new("disk", open(&origin));
    spec.settings.mode = rng
        .choice([
            Mode::WriteBack,
            Mode::WriteThrough,
            Mode::WriteAround,
            Mode::PassThrough,
        ])
        .unwrap();
    let options = CacheOptions::new(rng.bool().then(|| open(&flash)), 1 << 20);
    let (_cache, volumes) = Cache::open(runtime.clone(), options, vec![spec])
        .await
        .unwrap();
    let export = &Export::new(volumes[0].clone());
    let stall = Effect::Stall(Duration::from_millis(rng.u64(..4000)));
    let effect = rng
        .choice([stall, Effect::Hold, Effect::Unreachable])
        .unwrap();
    origin.inject(Fault::new(&[Read, Write, Flush], effect).times(rng.u64(1..12)));

    let old = join_all((0..4).map(|_| write(export, "old", draw_range(rng), 1)));
    let (pause, trouble) = (rng.u64(..3000), rng.u64(..20_000));
    let (is_noticed, range) = (rng.bool(), draw_range(rng));
    let read_all = async || {
        let reader = Client::new(export, "reader", Duration::MAX);
        reader
            .read(0, SECTORS as usize * 512)
            .await
            .unwrap()
            .concat()
    };
    let new = async {
        runtime.sleep(Duration::from_millis(pause)).await;
        if is_noticed {
            drop(export.pending().give_up(|_| true));
        }
        assert!(write(export, "new", range.clone(), 2).await);
        read_all().await
    };
    let mend = async {
        runtime.sleep(Duration::from_millis(trouble)).await;
        origin.clear_faults();
    };
    let (_, (seen, ())) = join(old, join(new, mend)).await;
    runtime.sleep(Duration::from_secs(60)).await;
    let last = read_all().await;
    assert!(
        last[range.start as usize..range.end as usize]
            .iter()
            .all(|&byte| byte == 2),
        "an old write came late"
    );
    assert!(!is_noticed || last == seen, "a stray landed after a read");
}

#[test]
fn an_old_write_never_lands_over_a_new_one_nor_after_a_read_that_follows_its_fencing() {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let simulation = Simulation::new(seed).shuffled();
        simulation.block_on(live(&simulation, &mut Rng::with_seed(seed)));
    }
}
