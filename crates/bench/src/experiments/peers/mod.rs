//! hotplate beside its peers, case by case, and a summary of the ratios.

mod ceilings;
mod destaging;
mod dram;
mod flash;
mod larger;
mod loads;
mod sequential;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::bench::Bench;
use crate::chart::{Bar, Chart, Tone};
use crate::comparison::Verdict;

#[derive(Args)]
pub struct Settings {
    /// [default: all]
    cases: Vec<Case>,
    /// Draw the ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// What each client reaches against volumes that do no work
    Ceilings,
    /// 4 KiB random reads from DRAM at depths 32 and 1, beside tgt
    IscsiReads,
    /// 4 KiB writes with the write cache on, beside tgt
    IscsiWrites,
    /// 4 KiB random reads and writes in DRAM, beside nbdkit and qemu-nbd
    Nbd,
    /// 1 MiB reads and writes in memory, beside tgt and nbdkit
    Sequential,
    /// 1 MiB reads and writes of the disk, beside tgt and nbdkit
    Streams,
    /// 4 KiB random reads from flash at depths 32 and 1, beside the bare disk
    FlashReads,
    /// Durable 4 KiB random writes at depths 1 and 32, beside nbdkit
    DurableWrites,
    /// 4 KiB iSCSI writes by default at depths 1 and 32, beside those with the write cache on
    WriteCache,
    /// Uniform random misses, beside pass-through mode
    Misses,
    /// The latency of hits during a drain, beside that with nothing to destage
    Destaging,
    /// A cache ten times larger, beside the smaller
    Larger,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let cases = match &settings.cases[..] {
        [] => Case::value_variants(),
        chosen => chosen,
    };
    let mut verdicts = Vec::new();
    for case in cases {
        verdicts.extend(match case {
            Case::Ceilings => ceilings::run(bench).map(|()| Vec::new()),
            Case::IscsiReads => dram::iscsi_reads(bench),
            Case::IscsiWrites => dram::iscsi_writes(bench),
            Case::Nbd => dram::nbd(bench),
            Case::Sequential => sequential::in_memory(bench),
            Case::Streams => sequential::on_disk(bench),
            Case::FlashReads => flash::reads(bench),
            Case::DurableWrites => flash::durable_writes(bench),
            Case::WriteCache => flash::write_cache(bench),
            Case::Misses => flash::misses(bench),
            Case::Destaging => destaging::run(bench),
            Case::Larger => larger::run(bench),
        }?);
    }
    println!();
    for verdict in &verdicts {
        println!("{}: {verdict}", verdict.work);
    }
    chart(&verdicts).save(settings.chart.as_deref())
}

fn chart(verdicts: &[Verdict]) -> Chart<'static> {
    let bar = |verdict: &Verdict| Bar {
        label: verdict.work.clone(),
        value: verdict.ratio,
        mark: Some(1.0),
        tone: if verdict.ratio >= 1.0 {
            Tone::Good
        } else {
            Tone::Bad
        },
    };
    Chart {
        title: "hotplate as a multiple of what it is measured beside",
        legend: "Longer is better. The stroke marks the same speed.",
        bars: verdicts.iter().map(bar).collect(),
    }
}
