//! What `sim` predicts for traces, beside what the running server does.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use hotplate_sim::{Kind, Trace};
use serde_json::Value;

use crate::bench::Bench;
use crate::clients::fio_replay;
use crate::process::output;
use crate::servers::Hotplate;
use crate::traces::{cache_flags, sim, traces_in};

const FIGURES: [&str; 2] = ["origin_read_bytes", "flash_written_bytes"];
/// What the server gets here: fast devices and no pauses.
const AS_RUN: &str = "--origin-model ssd --no-pauses";

#[derive(Args)]
pub struct Settings {
    /// A trace, or a folder of traces
    traces: PathBuf,
    /// More flags for both `serve` and `sim`, such as "--write-cache on"
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    println!(
        "\nfio replays each trace over NBD, one request at a time, through a cache of a fifth of \
         its footprint.\nThe server's MiB, and the error of `sim {AS_RUN}` and of plain `sim`\n\
         {:<22}{:>14}{:>9}{:>9}{:>14}{:>9}{:>9}",
        "", "origin read", "as run", "plain", "flash written", "as run", "plain"
    );
    let mut worst = 0f64;
    for path in traces_in(&settings.traces)? {
        let trace = Trace::open(&path, &|_| ())?;
        let flags = format!("{} {}", cache_flags(&trace), settings.flags);
        let served = serve(bench, &trace, &flags)?;
        let as_run = sim(bench, &path, &format!("{flags} {AS_RUN}"))?;
        let plain = sim(bench, &path, &flags)?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        print!("{name:<22}");
        for (name, real) in FIGURES.into_iter().zip(served) {
            let error = |run| Ok::<_, anyhow::Error>((figure(run, name)? / real - 1.0) * 100.0);
            let (as_run, plain) = (error(&as_run)?, error(&plain)?);
            worst = worst.max(as_run.abs());
            let mebibytes = real / f64::from(1 << 20);
            print!("{mebibytes:>14.1}{as_run:>+8.1}%{plain:>+8.1}%");
        }
        println!();
    }
    println!("largest error as run {worst:.1}%");
    Ok(())
}

fn figure(object: &Value, name: &str) -> Result<f64> {
    let figure = object[name].as_f64();
    figure.with_context(|| format!("there is no {name} in {object}"))
}

/// The `FIGURES` of the real server, after a drain.
fn serve(bench: &Bench, trace: &Trace, flags: &str) -> Result<[f64; 2]> {
    let (folder, summary) = (bench.scratch()?, trace.summary());
    let log = folder.path().join("iolog");
    write_iolog(trace, &log)?;
    let flags = format!(
        "{flags} --flash flash --origin-size {}",
        summary.volume_bytes
    );
    let server = Hotplate::start(bench, "origin", &flags)?;
    fio_replay(&server.nbd_url, &log, 1)?;
    output(&mut server.admin("drain"))?;
    let status = server.status()?;
    let volume = &status["volumes"][0];
    let served = figure(volume, "read_bytes")? + figure(volume, "written_bytes")?;
    let expected = (summary.read_bytes + summary.written_bytes) as f64;
    ensure!(served == expected, "fio moved {served} bytes of {expected}");
    Ok([figure(volume, FIGURES[0])?, figure(&status, FIGURES[1])?])
}

fn write_iolog(trace: &Trace, path: &Path) -> Result<()> {
    let mut log = BufWriter::new(File::create(path)?);
    writeln!(log, "fio version 2 iolog\nnbd add\nnbd open")?;
    for request in trace.requests() {
        let request = request?;
        let action = match request.kind {
            Kind::Read => "read",
            Kind::Write | Kind::DurableWrite => "write",
            Kind::Flush => "sync",
            Kind::Discard => "trim",
        };
        writeln!(log, "nbd {action} {} {}", request.offset, request.len)?;
        if request.kind == Kind::DurableWrite {
            writeln!(log, "nbd sync 0 0")?;
        }
    }
    writeln!(log, "nbd close")?;
    Ok(log.flush()?)
}
