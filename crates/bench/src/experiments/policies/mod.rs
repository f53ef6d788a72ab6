//! Every policy on real traces, through the real engine in virtual time.

mod ideal;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use hotplate_export::WriteCache;
use hotplate_policy::{Limit, PolicyName, Prefetch};
use hotplate_sim::{CacheSetup, Rig, Run, Trace, replay};
use ideal::Ideal;

use crate::traces::find;

const MIB: u64 = 1 << 20;

/// Of dm-cache and bcache: the bytes read from the origin for each that the client read, and the
/// MiB written to flash.
type Peers = ([f64; 2], [f64; 2]);
/// Traces on which Linux 6.1's drivers were run in write-back mode, in a QEMU guest, with no
/// pauses. With the cache in MiB.
const MEASURED: [(&str, u64, Peers); 6] = [
    ("vm", 208, ([0.896, 0.836], [410.0, 789.0])),
    ("finance", 64, ([0.836, 0.498], [389.0, 473.0])),
    ("desktop", 168, ([1.125, 0.414], [357.0, 641.0])),
    ("p2", 96, ([0.523, 0.366], [192.0, 1217.0])),
    ("p3", 80, ([0.646, 0.543], [80.0, 430.0])),
    ("oltp", 144, ([0.802, 0.350], [263.0, 698.0])),
];

#[derive(Args)]
pub struct Options {
    /// A folder of traces in any format that `hotplate sim` reads
    traces: PathBuf,
    /// The traces to use, by file name up to the first dot
    #[arg(long, value_delimiter = ',', default_values_t = MEASURED.map(|(name, ..)| name.to_owned()))]
    only: Vec<String>,
    /// Multiplies the size of each cache, which is otherwise a fifth of the trace's footprint
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Acknowledge writes from DRAM, as `--write-cache on` does
    #[arg(long)]
    write_cache: bool,
}

/// One trace's results.
struct Row {
    name: String,
    cache_bytes: u64,
    read_bytes: u64,
    ideal: Ideal,
    peers: Option<Peers>,
    uncached: Run,
    /// The default policy with prefetch and bypass off.
    plain: Run,
    /// In the order of `PolicyName::ALL`, with everything on.
    runs: Vec<Run>,
}

impl Row {
    fn of(&self, policy: PolicyName) -> &Run {
        let run = self.runs.iter().find(|run| run.policy == policy.as_str());
        run.expect("every policy was run")
    }
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(
        (0.01..=100.0).contains(&options.scale),
        "--scale must be from 0.01 to 100"
    );
    let paths = options.only.iter().map(|name| find(&options.traces, name));
    let paths: Vec<PathBuf> = paths.collect::<Result<_>>()?;
    let rows = options.only.iter().zip(paths).map(|(name, path)| {
        eprintln!("replaying {}", path.display());
        measure(name, &Trace::open(&path, &|_| ())?, options)
    });
    report(&rows.collect::<Result<Vec<Row>>>()?);
    Ok(())
}

fn measure(name: &str, trace: &Trace, options: &Options) -> Result<Row> {
    let measured = MEASURED.iter().find(|(known, ..)| *known == name);
    let usual = measured.map_or(trace.summary().footprint_bytes / 5, |(_, mib, _)| mib * MIB);
    let cache_bytes = (usual as f64 * options.scale) as u64 / MIB * MIB;
    let mut setup = CacheSetup::new(cache_bytes / 8, cache_bytes / 8 * 7);
    if options.write_cache {
        setup.settings.write_cache = WriteCache::On;
    }
    let rig = Rig {
        bare_write_cache: setup.settings.write_cache,
        ..Rig::default()
    };
    let play = |setup: Option<&CacheSetup>| {
        replay(trace, &rig, setup, &|_| ()).with_context(|| format!("replaying {name}"))
    };
    let under = |policy| {
        let mut setup = setup.clone();
        setup.settings.policy.policy = policy;
        play(Some(&setup))
    };
    let mut plain = setup.clone();
    plain.settings.policy.prefetch = Prefetch::Off;
    plain.settings.policy.sequential_cutoff = Limit(None);
    Ok(Row {
        name: name.to_owned(),
        cache_bytes,
        read_bytes: trace.summary().read_bytes,
        ideal: Ideal::of(trace, cache_bytes)?,
        peers: measured
            .filter(|_| cache_bytes == usual)
            .map(|&(_, _, peers)| peers),
        uncached: play(None)?,
        plain: play(Some(&plain))?,
        runs: PolicyName::ALL
            .iter()
            .copied()
            .map(under)
            .collect::<Result<_>>()?,
    })
}

fn report(rows: &[Row]) {
    let policies = Vec::from_iter(PolicyName::ALL.iter().map(|name| name.as_str()));
    table(
        "Read miss ratio, with prefetch and bypass off",
        &[
            "cache MiB",
            "hotplate",
            "ideal ARC",
            "ideal LRU",
            "over ARC",
            "over LRU",
        ],
        rows,
        |row| {
            let (ours, Ideal { arc, lru }) = (row.plain.read_miss_ratio, &row.ideal);
            vec![
                (row.cache_bytes / MIB) as f64,
                ours,
                *arc,
                *lru,
                ours / arc,
                ours / lru,
            ]
        },
    );
    table(
        "Modelled mean latency in µs",
        &[&policies[..], &["no cache"]].concat(),
        rows,
        |row| {
            row.runs
                .iter()
                .chain([&row.uncached])
                .map(|run| run.mean_latency_us)
                .collect()
        },
    );
    let with_peers = rows.iter().all(|row| row.peers.is_some());
    let peers: &[&str] = if with_peers {
        &["dm-cache", "bcache"]
    } else {
        &[]
    };
    let recorded = |row: &Row, pick: fn(Peers) -> [f64; 2]| {
        row.peers.filter(|_| with_peers).into_iter().flat_map(pick)
    };
    table(
        "MiB written to flash",
        &[&policies[..], &["over lru"], peers].concat(),
        rows,
        |row| {
            let wear = |run: &Run| run.flash_written_bytes as f64 / MIB as f64;
            let ratio = wear(row.of(PolicyName::HOTPLATE)) / wear(row.of(PolicyName::LRU));
            row.runs
                .iter()
                .map(wear)
                .chain([ratio])
                .chain(recorded(row, |peers| peers.1))
                .collect()
        },
    );
    table(
        "Bytes read from the origin for each byte read",
        &[&policies, peers].concat(),
        rows,
        |row| {
            let ours = row
                .runs
                .iter()
                .map(|run| run.origin_read_bytes as f64 / row.read_bytes as f64);
            ours.chain(recorded(row, |peers| peers.0)).collect()
        },
    );
    if with_peers {
        println!(
            "\nThe figures of dm-cache and bcache were recorded separately, with no pauses, one \
             run each. Both are built for far larger caches and longer runs, so these short \
             traces are hard on them."
        );
    }
}

/// In Markdown, with the geometric mean of each column.
fn table(title: &str, columns: &[&str], rows: &[Row], values: impl Fn(&Row) -> Vec<f64>) {
    let print = |name: &str, values: &[f64]| {
        let decimals = |value: f64| if value < 10.0 { 4 } else { 0 };
        let cells: String = values
            .iter()
            .map(|&v| format!(" {v:.*} |", decimals(v)))
            .collect();
        println!("| {name} |{cells}");
    };
    println!(
        "\n{title}\n\n| trace | {} |\n|---|{}",
        columns.join(" | "),
        "--:|".repeat(columns.len())
    );
    let mut means = vec![1.0; columns.len()];
    for row in rows {
        let values = values(row);
        print(&row.name, &values);
        for (mean, value) in means.iter_mut().zip(values) {
            *mean *= value.powf(1.0 / rows.len() as f64);
        }
    }
    print("geometric mean", &means);
}
