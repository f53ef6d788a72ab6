//! CVSL (Jia, Zhu and Gu): the disk time that each cache costs, beside the real dm-cache.
//!
//! An emulated guest is too slow to be timed. So every contender gets the same requests, no faster
//! than the guest can make them, and what each sends to its origin is timed afterwards.

mod dm_cache;
mod workload;

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, fs, thread};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use futures::{StreamExt, TryStreamExt, stream};
use hotplate_cache::CacheStatus;
use hotplate_device::{Buf, Device, Media, Simulation, Timing};
use tempfile::NamedTempFile;

use self::dm_cache::{DmCache, Guest};
use self::workload::{
    CACHE, DATA_MIB, DEPTH, HOT_PERCENT, HOT_SET_MIB, MEASURED_REQUESTS, ORIGIN_BYTES,
    PHASE_REQUESTS, READ_PERCENT, TAIL_REQUESTS,
};
use super::latency_log::percent_over;
use super::setting::{MIB, array, power_of_two};
use crate::bench::Bench;
use crate::chart::{Bar, Chart, Tone};
use crate::clients::fio_replay;
use crate::comparison::verdict;
use crate::process::output;
use crate::servers::{ModelledDisk, Transfer};

/// The paper has 9% for reads and 10.5% for writes.
const PUBLISHED_GAIN: f64 = 10.0;

#[derive(Args)]
pub struct Settings {
    /// The size of the pieces that a hot set is made of
    #[arg(long, default_value_t = 1024, value_parser = power_of_two::<4, 4096>)]
    extent_kib: u64,
    /// The block sizes to try dm-cache with; the best one counts
    #[arg(long, value_delimiter = ',', default_value = "32,256,1024", value_parser = power_of_two::<32, 1024>)]
    dm_block_kib: Vec<u64>,
    /// The most requests a second; fewer give dm-cache more time to migrate
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u64).range(100..))]
    pace: u64,
    /// Chooses the hot sets and the requests
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Draw the speeds, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy)]
enum Contender {
    Hotplate,
    CvslPolicy,
    DmCache { block_kib: u64 },
}

impl Contender {
    fn is_peer(self) -> bool {
        matches!(self, Self::DmCache { .. })
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hotplate => f.pad("hotplate"),
            Self::CvslPolicy => f.pad("--policy cvsl"),
            Self::DmCache { block_kib } => f.pad(&format!("dm-cache, {block_kib} KiB")),
        }
    }
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let (extent_kib, pace) = (settings.extent_kib, settings.pace);
    println!(
        "\nCVSL: random 4 KiB in {DATA_MIB} MiB of a modelled array, {READ_PERCENT}% reads, \
         up to {pace} a second, {CACHE}.\n{HOT_PERCENT}% go to a hot set of {HOT_SET_MIB} \
         MiB in pieces of {extent_kib} KiB, which changes every {PHASE_REQUESTS} requests; one run"
    );
    let requests = workload::generate(extent_kib << 10, settings.seed);
    let guest = Guest::build(bench)?;
    let dm_caches = settings.dm_block_kib.iter();
    let mut contenders = vec![Contender::Hotplate, Contender::CvslPolicy];
    contenders.extend(dm_caches.map(|&block_kib| Contender::DmCache { block_kib }));

    let cost = |contender| {
        let traffic = origin_traffic(bench, &guest, contender, &requests, pace);
        Cost::of(&traffic.with_context(|| format!("measuring {contender}"))?)
    };
    // Side by side: each has a disk of its own, and none needs much of a core.
    let costs: Result<Vec<_>> = thread::scope(|scope| {
        let start = |&contender| scope.spawn(move || cost(contender));
        let threads: Vec<_> = contenders.iter().map(start).collect();
        let costs = threads.into_iter().map(|thread| thread.join());
        costs.map(|cost| cost.expect("it did not panic")).collect()
    });
    let costs = costs?;
    report(&contenders, &costs, &Cost::of(&requests)?);
    let bar = |(contender, cost): (&Contender, &Cost)| Bar {
        label: contender.to_string(),
        value: cost.iops(),
        mark: None,
        tone: if contender.is_peer() {
            Tone::Plain
        } else {
            Tone::Good
        },
    };
    let chart = Chart {
        title: "CVSL's experiment, on a modelled array",
        legend: "requests served for each second of disk time, with the cache full",
        bars: contenders.iter().zip(&costs).map(bar).collect(),
    };
    chart.save(settings.chart.as_deref())
}

fn report(contenders: &[Contender], costs: &[Cost], uncached: &Cost) {
    println!(
        "\n{:<20}{:<51}from cold to drained\n{:<20}   reads     MiB  writes     MiB  disk s    IOPS{:>23}",
        "the origin's traffic", "   with the cache full", "", "disk s"
    );
    let names = contenders.iter().map(Contender::to_string);
    for (name, cost) in names.zip(costs).chain([("no cache".to_owned(), uncached)]) {
        print!("{name:<20}");
        for (requests, bytes) in [cost.reads, cost.writes] {
            print!("{requests:>8}{:>8}", bytes / MIB);
        }
        let [steady, whole] = [cost.steady, cost.whole].map(|time| time.as_secs_f64());
        let iops = cost.iops();
        println!("{steady:>8.1}{iops:>8.0}{whole:>23.1}");
    }
    let gain = |time: fn(&Cost) -> Duration| {
        let theirs = contenders.iter().zip(costs);
        let theirs = theirs.filter(|(contender, _)| contender.is_peer());
        let best = theirs.map(|(_, cost)| time(cost)).min().unwrap_or_default();
        percent_over(best.as_secs_f64(), time(&costs[0]).as_secs_f64())
    };
    let (steady, whole) = (gain(|cost| cost.steady), gain(|cost| cost.whole));
    println!(
        "against the best dm-cache: {steady:+.0}% with the cache full, {whole:+.0}% from cold to \
         drained; published {PUBLISHED_GAIN:+}%: {}",
        verdict(steady.min(whole) > PUBLISHED_GAIN)
    );
}

/// From an empty cache until nothing is dirty. The origin takes its modelled time, so that misses,
/// migrations and destaging get in each other's way as they would on real disks.
fn origin_traffic(
    bench: &Bench,
    guest: &Guest,
    contender: Contender,
    requests: &[Transfer],
    pace: u64,
) -> Result<Vec<Transfer>> {
    let disk = ModelledDisk::start(array(), ORIGIN_BYTES)?;
    disk.record(|| match contender {
        Contender::Hotplate => through_hotplate(bench, &disk, "", requests, pace),
        // Its default period is for hot sets that last minutes, and its warm tier for a smaller cache.
        Contender::CvslPolicy => {
            let flags = "--policy cvsl --cvsl-period 1s --cvsl-warm-share 40%";
            through_hotplate(bench, &disk, flags, requests, pace)
        }
        Contender::DmCache { block_kib } => {
            let cache = DmCache {
                origin_url: &disk.url,
                bytes: CACHE.bytes(),
                block_kib,
                requests_per_second: pace,
            };
            guest.run(bench, &cache, requests)
        }
    })
}

fn through_hotplate(
    bench: &Bench,
    disk: &ModelledDisk,
    flags: &str,
    requests: &[Transfer],
    pace: u64,
) -> Result<()> {
    let log = NamedTempFile::new()?;
    fs::write(&log, workload::iolog(requests, "nbd", pace))?;
    let server = CACHE.serve(bench, disk, &format!("--write-cache on {flags}"))?;
    fio_replay(&server.nbd_url, log.path(), DEPTH)?;
    let status: CacheStatus = serde_json::from_value(server.status()?)?;
    let volume = &status.volumes[0];
    let served = volume.reads + volume.writes;
    ensure!(
        served as usize + TAIL_REQUESTS >= requests.len(),
        "fio made {served} requests of {}",
        requests.len()
    );
    ensure!(
        status.flash_written_bytes > status.flash_bytes && volume.destaged_bytes > 0,
        "the cache never filled"
    );
    output(&mut server.admin("drain")).map(drop)
}

/// What a contender asked of its origin.
struct Cost {
    /// Requests and bytes, in the measured phases.
    reads: (usize, u64),
    writes: (usize, u64),
    /// The measured phases begin and end with dirty data, so no final write-back counts.
    steady: Duration,
    /// With the warm-up and the final write-back.
    whole: Duration,
}

impl Cost {
    fn iops(&self) -> f64 {
        MEASURED_REQUESTS as f64 / self.steady.as_secs_f64()
    }

    fn of(traffic: &[Transfer]) -> Result<Self> {
        let measured = workload::measured(traffic).context("the load did not run to its end")?;
        let [reads, writes] = [false, true].map(|write| {
            let sent = measured.iter().filter(|sent| sent.write == write);
            (sent.clone().count(), sent.map(|sent| sent.len).sum())
        });
        Ok(Self {
            reads,
            writes,
            steady: disk_time(measured)?,
            whole: disk_time(traffic)?,
        })
    }
}

/// How long the array takes over the traffic, in its order and with no pauses.
fn disk_time(traffic: &[Transfer]) -> Result<Duration> {
    let simulation = Simulation::new(0);
    let media = Media::new("model", ORIGIN_BYTES);
    let disk = media.open(simulation.runtime(), Timing::Disks(array()));
    // The model takes as long over a write as over a read.
    let send = |sent: &Transfer| disk.read(sent.offset, Buf::spanning(sent.len as usize));
    let replies = stream::iter(traffic).map(send).buffer_unordered(DEPTH);
    simulation.block_on(replies.try_for_each(async |_| Ok(())))?;
    Ok(simulation.now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_writes_take_less_disk_time_when_they_are_sorted() {
        let mut writes = workload::generate(workload::BLOCK, 1);
        writes.truncate(4000);
        let scattered = disk_time(&writes).unwrap().as_secs_f64();
        // Six disks, each good for about 80 random requests a second.
        assert!(
            (400.0..500.0).contains(&(4000.0 / scattered)),
            "{scattered}"
        );
        writes.sort_by_key(|write| write.offset);
        assert!(disk_time(&writes).unwrap().as_secs_f64() < scattered / 5.0);
    }
}
