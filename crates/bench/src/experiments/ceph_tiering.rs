//! The contenders do not alternate here: a cache goes on working on the slow pool after its run,
//! which would be charged to the next. They use the same image, one after the other.

use std::io;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, value_parser};
use hotplate_device::DiskArray;

use crate::bench::Bench;
use crate::clients::{Load, fio_rbd, run_fio};
use crate::servers::{Ceph, Hotplate};

/// Yang, Wu and Zhang, 2021, doi:10.11959/j.issn.2096-0271.2021018.
const PAPERS_RATIO: f64 = 3.48;
const DRAM_MIB: u32 = 16;
const OBJECT_BYTES: u64 = 4 << 20;
/// The tier starts to evict at 80%.
const WARM_PERCENT: u64 = 65;
const MAX_WARMING_RUNS: usize = 30;
/// Small writes come last, since what they leave dirty takes longest to destage.
const JOBS: [(&str, u64); 6] = [
    ("randread", 4 << 10),
    ("randread", 1 << 20),
    ("randread", 4 << 20),
    ("randwrite", 4 << 20),
    ("randwrite", 1 << 20),
    SMALL_WRITES,
];
const SMALL_WRITES: (&str, u64) = ("randwrite", 4 << 10);

/// As in Ceph's manual, except for the recency: its 2 promotes nothing in the first four hours,
/// and after those every object of a uniform load, as 1 does from the start.
const TIER_SETTINGS: [&str; 8] = [
    "hit_set_type bloom",
    "hit_set_count 12",
    "hit_set_period 14400",
    "min_read_recency_for_promote 1",
    "min_write_recency_for_promote 1",
    "cache_target_dirty_ratio 0.4",
    "cache_target_dirty_high_ratio 0.6",
    "cache_target_full_ratio 0.8",
];

#[derive(Args)]
pub struct Settings {
    /// The size of the image; each cache has a fifth of it
    #[arg(long, default_value_t = 1280, value_parser = value_parser!(u32).range(1280..=6144))]
    data_mib: u32,
    /// Seconds of 4 KiB writes that are measured, after as many that are not
    #[arg(long, default_value_t = 25, value_parser = value_parser!(u64).range(2..))]
    small_write_seconds: u64,
    /// Send 80% of the requests to a tenth of the image. The paper's load is uniform
    #[arg(long)]
    skewed: bool,
    /// hotplate's policy
    #[arg(long, default_value = "hotplate")]
    policy: String,
    /// Wait for Enter before measuring each contender
    #[arg(long)]
    pause: bool,
}

enum Contender<'a> {
    Plain,
    Hotplate(&'a Hotplate<'a>),
    Tier,
}

struct Experiment<'a> {
    bench: &'a Bench,
    settings: &'a Settings,
    ceph: Ceph,
    cache_bytes: u64,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let cache_mib = settings.data_mib / 5;
    let experiment = Experiment {
        bench,
        settings,
        ceph: Ceph::start(bench, Some(DiskArray::new(1)))?,
        cache_bytes: u64::from(cache_mib) << 20,
    };
    let ceph = &experiment.ceph;
    let origin = ceph.create("hdd/data", settings.data_mib)?;
    experiment.fio(&Contender::Plain, "--rw=write --bs=4m --iodepth=4")?;
    let plain = experiment.measure("plain RBD", &Contender::Plain)?;

    let flash = ceph.create("ssd/flash", cache_mib - DRAM_MIB)?;
    let policy = &settings.policy;
    let flags = format!("--flash {flash} --dram {DRAM_MIB}M --write-cache off --policy {policy}");
    let server = Hotplate::start(bench, origin, &flags)?;
    let ours = experiment.measure("hotplate", &Contender::Hotplate(&server))?;
    server.process.stop()?;

    experiment.add_tier()?;
    let tier = experiment.measure("cache tiering", &Contender::Tier)?;

    println!(
        "\nIOPS at depth 128 over {} MiB on a modelled disk, with {cache_mib} MiB of cache",
        settings.data_mib
    );
    report(&ours, &tier, &plain);
    Ok(())
}

impl Experiment<'_> {
    fn add_tier(&self) -> Result<()> {
        // Few placement groups: each gets its part of the room, and blocks writes when that is full.
        let steps = [
            "pool create tier 4 4 replicated ssd".to_owned(),
            "tier add hdd tier".to_owned(),
            "tier cache-mode tier writeback".to_owned(),
            "tier set-overlay hdd tier".to_owned(),
            format!("pool set tier target_max_bytes {}", self.cache_bytes),
        ];
        let settings = TIER_SETTINGS.map(|setting| format!("pool set tier {setting}"));
        (steps.iter().chain(&settings))
            .try_for_each(|step| self.ceph.run("ceph", &format!("osd {step}")).map(drop))
    }

    fn fio(&self, contender: &Contender, job: &str) -> Result<Load> {
        match contender {
            Contender::Hotplate(server) => run_fio(&server.nbd_url, job),
            _ => fio_rbd(&self.ceph.conf()?, "hdd", "data", job),
        }
    }

    fn load(&self, contender: &Contender, job: (&str, u64), time: Duration) -> Result<Load> {
        let ((rw, size), seconds) = (job, time.as_secs());
        let random = "--time_based --norandommap --randrepeat=0 --iodepth=128";
        // The hot addresses lie together, and stay the same for every size and every run.
        let skew = match self.settings.skewed {
            true => "--random_distribution=zoned:50/2:30/8:15/30:5/60",
            false => "",
        };
        let job = format!("{random} {skew} --rw={rw} --bs={size} --runtime={seconds}");
        self.fio(contender, &job)
    }

    fn warm(&self, contender: &Contender) -> Result<()> {
        for _ in 0..MAX_WARMING_RUNS {
            let cached = match contender {
                Contender::Plain => return Ok(()),
                Contender::Hotplate(server) => server.counter("cached_bytes")?,
                Contender::Tier => {
                    let objects = self.ceph.run("rados", "--pool tier ls")?;
                    objects.matches("rbd_data").count() as u64 * OBJECT_BYTES
                }
            };
            if cached * 100 >= self.cache_bytes * WARM_PERCENT {
                return Ok(());
            }
            self.load(contender, ("randread", 1 << 20), Duration::from_secs(4))?;
        }
        bail!("the cache does not fill")
    }

    /// The rate in each of `JOBS`.
    fn measure(&self, name: &str, contender: &Contender) -> Result<Vec<f64>> {
        self.warm(contender)?;
        println!("ready to measure {name}");
        if self.settings.pause {
            io::stdin().read_line(&mut String::new())?;
        }
        let rates = JOBS.into_iter().map(|job| self.sustained(contender, job));
        let rates = rates.collect::<Result<Vec<_>>>()?;
        println!("measured {name}: {rates:.1?}");
        Ok(rates)
    }

    /// Writes that only add to hotplate's dirty data are a burst, and do not count.
    fn sustained(&self, contender: &Contender, job: (&str, u64)) -> Result<f64> {
        let dirty = || match contender {
            Contender::Hotplate(server) => server.counter("dirty_bytes"),
            _ => Ok(0),
        };
        let mut time = self.bench.duration;
        if job == SMALL_WRITES && !matches!(contender, Contender::Plain) {
            time = Duration::from_secs(self.settings.small_write_seconds);
            self.load(contender, job, time)?;
        }
        let before = dirty()?;
        let load = self.load(contender, job, time)?;
        let piled_up = dirty()?.saturating_sub(before) as f64 / job.1 as f64;
        Ok(load.per_second * (1.0 - piled_up / load.requests))
    }
}

fn report(ours: &[f64], tier: &[f64], plain: &[f64]) {
    println!(
        "{:>30}{:>16}{:>12}",
        "hotplate", "cache tiering", "plain RBD"
    );
    for (n, (rw, size)) in JOBS.into_iter().enumerate() {
        println!(
            "{rw:<10}{:>5} KiB{:>11.1}{:>16.1}{:>12.1}",
            size >> 10,
            ours[n],
            tier[n],
            plain[n]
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
