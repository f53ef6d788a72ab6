//! How hits in DRAM scale with threads that call the engine directly.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSpec};
use hotplate_device::{Media, Workers};

use crate::bench::Bench;
use crate::clients::Load;
use crate::comparison::{Sample, compare};

const BLOCK: u64 = 4096;
const BLOCKS: u64 = 16 << 10;
/// Between two looks at the clock.
const BATCH: u64 = 1000;

pub fn run(bench: &Bench) -> Result<()> {
    let workers = Workers::start(None)?;
    let mut spec = VolumeSpec::new("disk0", Media::new("origin", BLOCKS * BLOCK).open_instant());
    spec.settings.policy.set("sequential_cutoff", "off")?;
    let options = CacheOptions::new(None, 2 * BLOCKS * BLOCK);
    let (_cache, volumes) =
        workers.block_on(Cache::open(workers.runtime(), options, vec![spec]))?;
    let (volume, client) = (&volumes[0], volumes[0].client("warming"));
    for block in 0..BLOCKS {
        workers.block_on(client.read(block * BLOCK, BLOCK as usize))?;
    }
    let on = |threads| Sample::without_server(|| read_on(threads, volume, bench.duration));
    let title = "4 KiB random reads from 64 MiB of DRAM, in the engine alone";
    compare(
        bench,
        title,
        &[("two threads", &|| on(2)), ("one thread", &|| on(1))],
    )
}

fn read_on(threads: usize, volume: &Volume, duration: Duration) -> Result<Load> {
    let started = Instant::now();
    let read = || {
        let (client, mut rng) = (volume.client("bench"), fastrand::Rng::new());
        let (mut data, mut count) = (Vec::new(), 0);
        while started.elapsed() < duration {
            for _ in 0..BATCH {
                let offset = rng.u64(..BLOCKS) * BLOCK;
                ensure!(
                    client.try_read(offset, BLOCK as usize, &mut data),
                    "a read missed"
                );
                data.clear();
            }
            count += BATCH;
        }
        Ok(count as f64)
    };
    let requests = thread::scope(|scope| {
        let readers = Vec::from_iter((0..threads).map(|_| scope.spawn(read)));
        let counts = readers
            .into_iter()
            .map(|reader| reader.join().expect("it did not panic"));
        counts.sum::<Result<f64>>()
    })?;
    Ok(Load {
        per_second: requests / started.elapsed().as_secs_f64(),
        requests,
        p99_micros: None,
    })
}
