use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use super::{IN_DRAM_BYTES, IN_DRAM_FLAGS};
use crate::Bench;
use crate::clients::iscsi_perf;
use crate::comparison::{Sample, compare};
use crate::servers::{Hotplate, Peer, random_file};

#[derive(Args)]
pub struct Settings {
    /// Requests in flight
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(1..))]
    depth: u32,
}

pub fn run(bench: &Bench, &Settings { depth }: &Settings) -> Result<()> {
    let folder = bench.scratch()?;
    let file = random_file(folder.path(), IN_DRAM_BYTES)?;
    let (hotplate, tgt) = (
        Hotplate::start(bench, &file, IN_DRAM_FLAGS)?,
        Peer::tgt(&file)?,
    );
    hotplate.warm()?;
    // Direct I/O may have emptied the page cache.
    std::fs::read(&file)?;

    let read = |url| iscsi_perf(url, 4096, depth, bench.duration);
    let slower_reads =
        || anyhow::Ok(hotplate.counter("read_misses")? + hotplate.counter("flash_read_hits")?);
    let ours = || {
        let before = slower_reads()?;
        let sample = Sample::measure(&hotplate.process, || read(&hotplate.iscsi_url))?;
        ensure!(slower_reads()? == before, "not every read came from DRAM");
        Ok(sample)
    };
    let theirs = || Sample::measure(&tgt.process, || read(&tgt.url));
    let target = match depth {
        1 => Some(1.5),
        32 => Some(3.0),
        _ => None,
    };
    let title = format!("iSCSI 4 KiB random reads from DRAM, depth {depth}");
    compare(
        bench,
        &title,
        &[("hotplate", &ours), ("tgt", &theirs)],
        target,
    )
}
