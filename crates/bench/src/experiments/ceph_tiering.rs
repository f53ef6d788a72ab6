//! The contenders do not alternate here: a cache goes on working on the slow pool after its run,
//! which would be charged to the next.

use std::io;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use hotplate_device::DiskArray;

use crate::Bench;
use crate::clients::{Load, fio_rbd, run_fio};
use crate::servers::{Ceph, Hotplate};

/// Yang, Wu and Zhang, 2021, doi:10.11959/j.issn.2096-0271.2021018.
const PAPERS_RATIO: f64 = 3.48;
const DRAM_MIB: u32 = 16;
const RAMP_SECONDS: u64 = 2;
/// Small writes come last, since what they leave dirty takes longest to destage.
const JOBS: [(&str, &str); 6] = [
    ("randread", "4k"),
    ("randread", "1m"),
    ("randread", "4m"),
    ("randwrite", "4m"),
    ("randwrite", "1m"),
    ("randwrite", "4k"),
];

#[derive(Args)]
pub struct Settings {
    /// The size of each image; each cache has a fifth of it
    #[arg(long, default_value_t = 640, value_parser = value_parser!(u32).range(320..=8192))]
    data_mib: u32,
    /// The latency of the slow pool's device
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u64).range(..=100))]
    slow_ms: u64,
    /// Its bandwidth, in megabytes a second
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(10..=10_000))]
    slow_mb: u64,
    /// Seconds of reads that warm each cache; half as long goes unmeasured before small writes
    #[arg(long, default_value_t = 24, value_parser = value_parser!(u64).range(2..))]
    warm_up: u64,
    /// Wait for Enter before measuring each contender
    #[arg(long)]
    pause: bool,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let ceph = Ceph::start(bench, Some(settings.slow_device()))?;
    let (conf, cache_mib) = (ceph.conf()?, settings.data_mib / 5);
    let filled = |image| -> Result<String> {
        let url = ceph.create(&format!("hdd/{image}"), settings.data_mib)?;
        fio_rbd(&conf, "hdd", image, "--rw=write --bs=4m --iodepth=4")?;
        Ok(url)
    };
    let measure = |name, fio: &dyn Fn(&str) -> Result<Load>| settings.measure(bench, name, fio);

    filled("plain")?;
    let plain = measure("plain RBD", &|job| fio_rbd(&conf, "hdd", "plain", job))?;

    let flash = ceph.create("ssd/flash", cache_mib - DRAM_MIB)?;
    let flags = format!("--flash {flash} --dram {DRAM_MIB}M --write-cache off");
    let server = Hotplate::start(bench, filled("origin")?, &flags)?;
    let ours = measure("hotplate", &|job| run_fio(&server.nbd_url, job))?;
    drop(server);

    filled("tiered")?;
    // Few placement groups, because the tier divides its room among them in whole objects.
    ceph.run("ceph", "osd pool create tier 4 4 replicated ssd")?;
    let bytes = u64::from(cache_mib) << 20;
    ceph.run("ceph", &format!("osd tier add-cache hdd tier {bytes}"))?;
    let tier = measure("cache tiering", &|job| fio_rbd(&conf, "hdd", "tiered", job))?;

    println!(
        "\nIOPS at depth 128 over {} MiB on a device throttled to {} ms and {} MB/s, {cache_mib} MiB of cache, one run of {:?}",
        settings.data_mib, settings.slow_ms, settings.slow_mb, bench.duration
    );
    report(&ours, &tier, &plain);
    Ok(())
}

impl Settings {
    /// No seeks: FUSE cuts a large request into pieces and interleaves them, so each piece would
    /// pay for one, and the tier's promotions of whole objects would suffer most.
    fn slow_device(&self) -> DiskArray {
        DiskArray {
            shortest_seek: Duration::ZERO,
            longest_seek: Duration::ZERO,
            rotation: Duration::ZERO,
            bytes_per_second: self.slow_mb * 1_000_000,
            overhead: Duration::from_millis(self.slow_ms),
            ..DiskArray::new(1)
        }
    }

    /// The rate in each of `JOBS`.
    fn measure(
        &self,
        bench: &Bench,
        name: &str,
        fio: &dyn Fn(&str) -> Result<Load>,
    ) -> Result<Vec<f64>> {
        let random = "--time_based --norandommap --randrepeat=0";
        let warm_up = self.warm_up;
        fio(&format!(
            "{random} --rw=randread --bs=256k --iodepth=8 --runtime={warm_up}"
        ))?;
        println!("ready to measure {name}");
        if self.pause {
            io::stdin().read_line(&mut String::new())?;
        }
        let seconds = bench.duration.as_secs();
        let rates = JOBS.into_iter().map(|(rw, size)| {
            let ramp = match (rw, size) {
                ("randwrite", "4k") => warm_up / 2,
                ("randwrite", _) => RAMP_SECONDS,
                _ => 0,
            };
            let job = format!("--rw={rw} --bs={size} --ramp_time={ramp} --runtime={seconds}");
            Ok(fio(&format!("{random} --iodepth=128 {job}"))?.per_second)
        });
        let rates = rates.collect::<Result<Vec<_>>>()?;
        println!("measured {name}: {rates:.1?}");
        Ok(rates)
    }
}

fn report(ours: &[f64], tier: &[f64], plain: &[f64]) {
    println!(
        "{:>24}{:>16}{:>12}",
        "hotplate", "cache tiering", "plain RBD"
    );
    for (n, (rw, size)) in JOBS.into_iter().enumerate() {
        println!(
            "{rw:<10}{size:<4}{:>10.1}{:>16.1}{:>12.1}",
            ours[n], tier[n], plain[n]
        );
    }
    let times = |theirs: &[f64]| {
        let product: f64 = ours.iter().zip(theirs).map(|(a, b)| a / b).product();
        product.powf(1.0 / ours.len() as f64)
    };
    println!(
        "geometric mean: {:.2} times cache tiering (HOSD's paper: {PAPERS_RATIO}), {:.2} times plain RBD",
        times(tier),
        times(plain)
    );
}
