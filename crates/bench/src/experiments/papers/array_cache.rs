//! The array cache (Tian, Ma and Wang, 2011): write-back beside write-through.

use anyhow::Result;
use clap::{Args, value_parser};

use super::setting::{CacheSize, MIB, Runs, array};
use super::steady::{Load, Run};
use crate::bench::Bench;
use crate::comparison::verdict;
use crate::servers::ModelledDisk;

const CACHE: CacheSize = CacheSize::of(128);
const ORIGIN_MIB: u64 = 640;
/// It fits in the cache, but is more than may be dirty.
const FITTING_MIB: u64 = 80;
const JOB: &str = "--rw=randrw --rwmixread=50 --bs=4k --iodepth=32";
const MODES: [&str; 2] = ["write-back", "write-through"];
const MIN_SECONDS: u64 = 10;

const PUBLISHED_RATIO: f64 = 10.0;
const PUBLISHED_SWING: f64 = 20.0;

#[derive(Args)]
pub struct Settings {
    /// The sizes of the data set
    #[arg(long, value_delimiter = ',', default_values_t = [FITTING_MIB, ORIGIN_MIB], value_parser = value_parser!(u64).range(FITTING_MIB..))]
    data_mib: Vec<u64>,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let seconds = bench.duration.as_secs().max(MIN_SECONDS);
    println!(
        "\nThe array cache: uniform 4 KiB over NBD, half reads and half durable writes, depth 32, \
         {CACHE} before a modelled array; the median of {} runs of {seconds}s",
        bench.rounds
    );
    for &data_mib in &settings.data_mib {
        let all = Runs::alternate(bench, MODES, |mode| {
            let disk = ModelledDisk::start(array(), ORIGIN_MIB.max(data_mib) * MIB)?;
            let server = CACHE.serve(bench, &disk, &format!("--mode {mode} --write-cache off"))?;
            let load = Load {
                url: &server.nbd_url,
                job: JOB,
                data_bytes: data_mib * MIB,
                seconds,
                disk: &disk,
                cache_bytes: CACHE.bytes(),
                hotplate: Some(&server),
            };
            load.measure()
        })?;
        report(data_mib, &all);
    }
    Ok(())
}

fn report(data_mib: u64, all: &[Runs; 2]) {
    println!(
        "\n{:<18}   IOPS        range  p99 ms{}",
        format!("{data_mib} MiB of data"),
        Run::CACHE_HEADING
    );
    for (mode, runs) in MODES.iter().zip(all) {
        println!(
            "{mode:<18}{:>7.0}{:>13}{:>8.1}{}",
            runs.iops(),
            runs.range(),
            runs.median().served.p99_latency.as_secs_f64() * 1e3,
            runs.median().cache_columns()
        );
    }
    let [back, through] = all;
    let mut swing = 0f64;
    for Run { served, stolen, .. } in &back.0 {
        println!(
            "write-back, each second: {:?}; up to {stolen}% of the CPU was stolen",
            served.per_second
        );
        swing = swing.max(served.swing());
    }
    let ratio = back.iops() / through.iops();
    println!(
        "write-back is {ratio:.1} times write-through; published {PUBLISHED_RATIO}: {}",
        verdict(ratio >= PUBLISHED_RATIO)
    );
    println!(
        "every second is within {swing:.0}% of its run's mean; published {PUBLISHED_SWING}%: {}",
        verdict(swing <= PUBLISHED_SWING)
    );
}
