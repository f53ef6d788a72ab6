//! FusionCache (Meng, Zeng, Chen and Ye, 2017): throughput and latency by request size.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::latency_log::percent_over;
use super::setting::{CacheSize, MIB, Runs, array, power_of_two};
use super::steady::{Load, Run};
use crate::bench::Bench;
use crate::chart::{Bar, Chart, Tone};
use crate::comparison::verdict;
use crate::process::command;
use crate::servers::{FuseFile, Hotplate, ModelledDisk, Peer};

const DATA_MIB: u64 = 320;
const CACHE: CacheSize = CacheSize::of(DATA_MIB / 5);
/// qemu-nbd takes no more than 16 requests at a time.
const JOB: &str = "--rw=randrw --rwmixread=70 --random_distribution=zipf:0.99 --iodepth=16";
const MIN_SECONDS: u64 = 5;

/// Percent more throughput, and percent more latency.
type Gain = [f64; 2];
const OVER_NO_CACHE: Gain = [54.0, -60.0];
const OVER_DRAM_ALONE: Gain = [25.0, -33.0];
const OVER_FLASHCACHE: Gain = [18.0, -27.0];

#[derive(Args)]
pub struct Settings {
    /// The sizes of the requests
    #[arg(long, value_delimiter = ',', default_value = "4,32,256", value_parser = power_of_two::<4, 1024>)]
    request_kib: Vec<u64>,
    /// Draw the gains in throughput, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy)]
enum Contender {
    Hotplate,
    DramAlone,
    Nbdkit,
    Tgt,
    /// Shows what FUSE costs tgt.
    BareArray,
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hotplate => "hotplate",
            Self::DramAlone => "--flash none",
            Self::Nbdkit => "nbdkit's cache",
            Self::Tgt => "tgt, direct I/O",
            Self::BareArray => "the bare array",
        })
    }
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    use Contender::{BareArray, DramAlone, Hotplate, Nbdkit, Tgt};
    let contenders = [Hotplate, DramAlone, Nbdkit, Tgt, BareArray];
    let seconds = bench.duration.as_secs().max(MIN_SECONDS);
    println!(
        "\nFusionCache: 70% reads, Zipf 0.99 over {DATA_MIB} MiB of a modelled array, depth 16, \
         {CACHE}; the median of {} runs of {seconds}s",
        bench.rounds
    );
    let mut bars = Vec::new();
    for &kib in &settings.request_kib {
        let all = Runs::alternate(bench, contenders, |one| measure(bench, one, kib, seconds))?;
        println!(
            "\n{:<18}   IOPS        range   MiB/s  mean ms  p99 ms{}",
            format!("{kib} KiB"),
            Run::CACHE_HEADING
        );
        for (contender, runs) in contenders.iter().zip(&all) {
            let (run, iops) = (runs.median(), runs.iops());
            println!(
                "{contender:<18}{iops:>7.0}{:>13}{:>8.1}{:>9.2}{:>8.1}{}",
                runs.range(),
                iops * kib as f64 / 1024.0,
                run.served.mean_latency.as_secs_f64() * 1e3,
                run.served.p99_latency.as_secs_f64() * 1e3,
                run.cache_columns()
            );
        }
        let [ours, dram_alone, nbdkit, tgt, bare] = &all;
        for (peer, theirs, published, whom) in [
            (Tgt, tgt, OVER_NO_CACHE, "no cache"),
            (BareArray, bare, OVER_NO_CACHE, "no cache"),
            (DramAlone, dram_alone, OVER_DRAM_ALONE, "DRAM alone"),
            (Nbdkit, nbdkit, OVER_FLASHCACHE, "Flashcache"),
        ] {
            let latency = |runs: &Runs| runs.median().served.mean_latency.as_secs_f64();
            let throughput = percent_over(ours.iops(), theirs.iops());
            let latency = percent_over(latency(ours), latency(theirs));
            println!(
                "against {peer}: throughput {throughput:+.0}%, latency {latency:+.0}%; \
                 published against {whom} {:+}% and {:+}%: {}",
                published[0],
                published[1],
                verdict(throughput > published[0] && latency < published[1])
            );
            bars.push(Bar {
                label: format!("{kib} KiB, against {peer}"),
                value: ours.iops() / theirs.iops(),
                mark: Some(1.0 + published[0] / 100.0),
                tone: if throughput > published[0] {
                    Tone::Good
                } else {
                    Tone::Bad
                },
            });
        }
    }
    let chart = Chart {
        title: "FusionCache's experiment, on a modelled array",
        legend: "hotplate's throughput as a multiple of the other's; the stroke is the published gain",
        bars,
    };
    chart.save(settings.chart.as_deref())
}

fn measure(bench: &Bench, contender: Contender, kib: u64, seconds: u64) -> Result<Run> {
    let job = &format!("{JOB} --bs={kib}k");
    let disk = ModelledDisk::start(array(), DATA_MIB * MIB)?;
    // fio speaks no iSCSI. Those that speak NBD get the same hop.
    let through_bridge = |url: &str, cache_bytes, hotplate: Option<&Hotplate>| {
        let bridge = Peer::qemu_nbd(Path::new(url))?;
        let load = Load {
            url: &bridge.url,
            job,
            data_bytes: DATA_MIB * MIB,
            seconds,
            disk: &disk,
            cache_bytes,
            hotplate,
        };
        load.measure()
    };
    let hotplate = |cache: CacheSize| {
        // Without it, DRAM alone would have to write through.
        let server = cache.serve(bench, &disk, "--write-cache on")?;
        through_bridge(&server.iscsi_url, cache.bytes(), Some(&server))
    };
    match contender {
        Contender::Hotplate => hotplate(CACHE),
        Contender::DramAlone => hotplate(CACHE.without_flash()),
        Contender::Nbdkit => through_bridge(&nbdkit(&disk, kib)?.url, CACHE.bytes(), None),
        Contender::Tgt => {
            let file = FuseFile::mount(&disk.url)?;
            // aio always uses O_DIRECT. FUSE would take the default store's direct writes in turn.
            let tgt = Peer::tgt_with(&file.path, " --bstype=aio")?;
            through_bridge(&tgt.url, 0, None)
        }
        Contender::BareArray => through_bridge(&disk.url, 0, None),
    }
}

/// Its cache is a file in memory, as large as our DRAM and flash together.
fn nbdkit(disk: &ModelledDisk, request_kib: u64) -> Result<Peer> {
    let mut nbdkit = command("nbdkit");
    nbdkit.env("TMPDIR", "/dev/shm").args([
        "--foreground",
        "--ipaddr=127.0.0.1",
        "--filter=cache",
        "nbd",
        &format!("uri={}", disk.url),
        // In writeback, nbdkit 1.32 drops dirty blocks when it reaches its size.
        "cache=writethrough",
        "cache-on-read=true",
        // It writes block by block, so it does best with one block for a request.
        &format!("cache-min-block-size={request_kib}K"),
        &format!("cache-max-size={}", CACHE.bytes()),
        "cache-high-threshold=99",
        "cache-low-threshold=95",
    ]);
    Peer::nbd(&mut nbdkit)
}
