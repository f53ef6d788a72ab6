//! Whether the speeds of several SSDs add up: the real engine on modelled SSDs, in virtual time.

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{Device, DiskArray, Media, Simulation, Ssd, Timing};

const MIB: u64 = 1 << 20;
const DATA_BYTES: u64 = 512 * MIB;
/// Of all the SSDs together.
const FLASH_BYTES: u64 = 4096 * MIB;
const REQUEST_BYTES: u64 = 64 << 10;
const DEPTH: usize = 128;

pub fn run() -> Result<()> {
    println!(
        "\nRandom 64 KiB at depth {DEPTH} on modelled SSDs, in virtual time; MB/s, and times one \
         SSD\nSSDs    durable writes             reads"
    );
    let mut alone = None;
    for count in [1, 2, 4] {
        let rates = measure(count)?;
        let alone = *alone.get_or_insert(rates);
        print!("{count:>4}");
        for (rate, alone) in rates.into_iter().zip(alone) {
            print!("{rate:>11.0}{:>7.2}", rate / alone);
        }
        println!();
    }
    Ok(())
}

/// Writes every piece of the volume once, and then reads each.
fn measure(count: u64) -> Result<[f64; 2]> {
    let simulation = Simulation::new(1);
    let open = |name: &str, bytes, timing| {
        Media::new(name, bytes).open(simulation.runtime(), timing) as std::sync::Arc<dyn Device>
    };
    let ssd = |n| {
        open(
            &format!("ssd{n}"),
            FLASH_BYTES / count,
            Timing::Ssd(Ssd::default()),
        )
    };
    let options = CacheOptions::new((0..count).map(ssd), 64 * MIB);
    let origin = open("origin", DATA_BYTES, Timing::Disks(DiskArray::new(6)));
    let mut spec = VolumeSpec::new("disk0", origin);
    spec.settings.policy.set("sequential_cutoff", "off")?;
    let (_cache, volumes) =
        simulation.block_on(Cache::open(simulation.runtime(), options, vec![spec]))?;

    let (client, data) = (volumes[0].client("bench"), [0; REQUEST_BYTES as usize]);
    let mut offsets = Vec::from_iter((0..DATA_BYTES).step_by(data.len()));
    let (mut rng, mut rates) = (fastrand::Rng::with_seed(1), [0.0; 2]);
    for (rate, writes) in rates.iter_mut().zip([true, false]) {
        rng.shuffle(&mut offsets);
        let request = async |&offset| match writes {
            true => client.write_slice(offset, &data, true).await,
            false => client.read(offset, data.len()).await.map(drop),
        };
        let (started, replies) = (simulation.now(), stream::iter(&offsets).map(request));
        simulation.block_on(replies.buffer_unordered(DEPTH).try_collect::<()>())?;
        *rate = DATA_BYTES as f64 / 1e6 / (simulation.now() - started).as_secs_f64();
    }
    ensure!(
        volumes[0].status().read_misses == 0,
        "reads went to the origin"
    );
    Ok(rates)
}
