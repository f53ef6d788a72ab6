//! Clients that keep a modelled array busy get an even speed from it.

use std::cell::RefCell;

use futures::future::join_all;
use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{DiskArray, Media, Simulation, Ssd, Timing};

const MIB: u64 = 1 << 20;
const BLOCK: u64 = 4096;
const CACHE_BYTES: u64 = 128 * MIB;
const DEPTH: u64 = 32;

/// Random durable writes and reads.
struct Load {
    data_mib: u64,
    read_percent: u32,
    seconds: usize,
}

impl Load {
    /// The requests of each second, in virtual time.
    fn per_second(&self) -> Vec<u32> {
        let simulation = Simulation::new(0);
        let runtime = simulation.runtime();
        let disks = Timing::Disks(DiskArray::new(6));
        let origin = Media::new("origin", self.data_mib * MIB).open(runtime.clone(), disks);
        let flash = Media::new("flash", CACHE_BYTES / 8 * 7);
        let flash = flash.open(runtime.clone(), Timing::Ssd(Ssd::default()));
        let options = CacheOptions::new([flash as _], CACHE_BYTES / 8);
        let spec = VolumeSpec::new("disk0", origin);
        let opening = Cache::open(runtime.clone(), options, vec![spec]);
        let (_cache, volumes) = simulation.block_on(opening).unwrap();

        let (client, counts) = (
            volumes[0].client("load"),
            RefCell::new(vec![0; self.seconds]),
        );
        simulation.block_on(join_all((0..DEPTH).map(async |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            loop {
                let offset = rng.u64(..self.data_mib * MIB / BLOCK) * BLOCK;
                if rng.u32(..100) < self.read_percent {
                    client.read(offset, BLOCK as usize).await.unwrap();
                } else {
                    let zeroes = [0; BLOCK as usize];
                    client.write_slice(offset, &zeroes, true).await.unwrap();
                }
                match counts
                    .borrow_mut()
                    .get_mut(runtime.now().as_secs() as usize)
                {
                    Some(count) => *count += 1,
                    None => break,
                }
            }
        })));
        counts.into_inner()
    }
}

#[test]
fn with_the_cache_full_each_second_is_within_a_quarter_of_the_mean() {
    // Misses that fill the origin's queue; mostly writes; and writes too far apart to be merged.
    for (data_mib, read_percent, seconds) in [(640, 50, 120), (640, 10, 40), (64_000, 0, 40)] {
        let load = Load {
            data_mib,
            read_percent,
            seconds,
        };
        let last = &load.per_second()[seconds - 20..];
        let mean = last.iter().sum::<u32>() / 20;
        let is_even = last.iter().all(|count| count.abs_diff(mean) <= mean / 4);
        assert!(is_even, "{read_percent}% reads: {last:?}");
    }
}
