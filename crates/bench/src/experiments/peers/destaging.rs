//! What a drain, which destages as fast as it can, does to the latency of hits.

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};
use hotplate_device::DiskArray;

use super::flash::Flash;
use super::loads::{ALL_FROM_DRAM, RANDOM_READS, measure_reads};
use crate::bench::Bench;
use crate::clients::{fio, run_fio};
use crate::comparison::{Contender, Sample, Verdict, alternate};
use crate::process::Process;
use crate::servers::{Hotplate, ModelledDisk, random_file};

const ORIGIN_MIB: u32 = 4096;
const HOT_MIB: u32 = 16;

pub fn run(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let flash = Flash::new(folder.path(), 4 << 30)?;
    let file = random_file(folder.path(), u64::from(ORIGIN_MIB) << 20)?;
    let array = ModelledDisk::start(DiskArray::new(6), u64::from(ORIGIN_MIB) << 20)?;
    let run = |(name, origin, mib_each_second): (_, &OsStr, u64)| {
        let with_dirty = |mib| hits(bench, &flash.serve(bench, origin, "--write-cache on")?, mib);
        let contenders: [Contender; _] = [
            ("while destaging", &|| {
                with_dirty(mib_each_second * (bench.duration.as_secs() + 1))
            }),
            ("with nothing dirty", &|| with_dirty(0)),
        ];
        let work = format!("NBD hits while destaging, {name}");
        let rows = alternate(bench, &work, &contenders)?;
        let p99s = rows[0].p99.zip(rows[1].p99);
        let (busy, idle) = p99s.context("fio gave no percentiles")?;
        Ok(Verdict {
            work: format!("{work}: 1/p99"),
            ratio: idle / busy,
            of: "that with nothing dirty".into(),
        })
    };
    let origins = [
        ("modelled array", array.url.as_ref(), 32),
        ("origin on the flash's disk", file.as_ref(), 256),
    ];
    origins.into_iter().map(run).collect()
}

fn hits(bench: &Bench, server: &Hotplate, dirty_mib: u64) -> Result<Sample> {
    let url = &server.nbd_url;
    let hot = format!("--size={HOT_MIB}M");
    if dirty_mib > 0 {
        let cold = format!("--offset={HOT_MIB}M --io_size={dirty_mib}M --end_fsync=1");
        run_fio(url, &format!("--rw=randwrite --bs=4k --iodepth=32 {cold}"))?;
    }
    run_fio(
        url,
        &format!("--rw=randread --bs=64k --iodepth=32 --loops=3 {hot}"),
    )?;
    let _drain = Process::spawn(&mut server.admin("drain"))?;
    let before = server.counter("destaged_bytes")?;
    let job = format!("{RANDOM_READS} {hot} --io_size=1T");
    let sample = measure_reads(server, ALL_FROM_DRAM, || fio(url, &job, bench.duration))?;
    if dirty_mib > 0 {
        let destaged = server.counter("destaged_bytes")? - before;
        ensure!(
            server.counter("dirty_bytes")? > 0,
            "the drain ended before the run did"
        );
        ensure!(destaged > 0, "nothing was destaged");
        println!("  (destaged {} MiB meanwhile)", destaged >> 20);
    }
    Ok(sample)
}
