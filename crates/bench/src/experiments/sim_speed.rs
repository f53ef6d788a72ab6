//! How fast `sim` replays.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use hotplate_sim::Trace;

use crate::bench::Bench;
use crate::comparison::Spread;
use crate::traces::{cache_flags, sim, traces_in};

const GENERATED_REQUESTS: u64 = 1_000_000;
const GENERATED_BLOCKS: u64 = 1 << 18;

#[derive(Args)]
pub struct Settings {
    /// A trace, or a folder of traces, to replay after the generated ones
    traces: Option<PathBuf>,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let folder = bench.scratch()?;
    let mut paths = Vec::new();
    for (name, write_percent) in [("skewed-reads", 0), ("skewed-30%-writes", 30)] {
        paths.push(folder.path().join(name));
        generate(&folder.path().join(name), write_percent)?;
    }
    if let Some(given) = &settings.traces {
        paths.extend(traces_in(given)?);
    }
    println!(
        "\nThe whole `hotplate sim` command for one cache of a fifth of the footprint; {} runs\n\
         {:<22}{:>12}{:>10}{:>10}{:>16}",
        bench.rounds, "", "requests/s", "least", "most", "4 KiB blocks/s"
    );
    for path in paths {
        let trace = Trace::open(&path, &|_| ())?;
        let (summary, flags) = (trace.summary(), cache_flags(&trace));
        let mut rates = Vec::new();
        for _ in 0..bench.rounds {
            let started = Instant::now();
            sim(bench, &path, &flags)?;
            rates.push(summary.requests as f64 / started.elapsed().as_secs_f64());
        }
        let Spread {
            least,
            median,
            most,
        } = Spread::of(rates.into_iter());
        let bytes = summary.read_bytes + summary.written_bytes;
        let blocks = median * (bytes / 4096) as f64 / summary.requests as f64;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        println!("{name:<22}{median:>12.0}{least:>10.0}{most:>10.0}{blocks:>16.0}");
    }
    Ok(())
}

/// Requests of 4 KiB, a millisecond apart. About 70% go to a scattered fifth of the blocks.
fn generate(path: &Path, write_percent: u8) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    let mut rng = fastrand::Rng::with_seed(1);
    for number in 0..GENERATED_REQUESTS {
        let rank = (rng.f64().powf(4.5) * GENERATED_BLOCKS as f64) as u64;
        let offset = rank * 2_654_435_761 % GENERATED_BLOCKS * 4096;
        let kind = if rng.u8(..100) < write_percent {
            "Write"
        } else {
            "Read"
        };
        writeln!(file, "{},host,0,{kind},{offset},4096,0", number * 10_000)?;
    }
    Ok(file.flush()?)
}
