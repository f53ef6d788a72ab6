//! Whether a cache slows down as it grows. All data is zeroes, and the files are sparse.

use std::fs::File;

use anyhow::{Result, ensure};

use super::loads::{ALL_FROM_DRAM, NEARLY_ALL_FROM_FLASH, measure_reads, race};
use crate::bench::Bench;
use crate::clients::{iscsi_perf, run_fio};
use crate::comparison::Verdict;
use crate::servers::{Hotplate, hollow};

pub fn run(bench: &Bench) -> Result<Vec<Verdict>> {
    Ok(vec![in_dram(bench)?, on_flash(bench)?])
}

fn compare(
    bench: &Bench,
    work: &str,
    [small, large]: [Hotplate; 2],
    source: (&str, f64),
) -> Result<Verdict> {
    let read = |server: &Hotplate| {
        measure_reads(server, source, || {
            iscsi_perf(&server.iscsi_url, 8, 32, bench.duration)
        })
    };
    race(
        bench,
        work,
        &[
            ("the larger", &|| read(&large)),
            ("the smaller", &|| read(&small)),
        ],
    )
}

/// The frames and the index of the larger take 200 MB, which no CPU's cache holds.
fn in_dram(bench: &Bench) -> Result<Verdict> {
    let folder = bench.scratch()?;
    let start = |mib: u64| {
        let origin = folder.path().canonicalize()?.join(mib.to_string());
        File::create(&origin)?.set_len(mib << 20)?;
        let flags = format!(
            "--flash none --dram {}M --sequential-cutoff off",
            mib * 5 / 4
        );
        let server = Hotplate::start(bench, origin, &flags)?;
        run_fio(&server.nbd_url, "--rw=randread --bs=256k --iodepth=8")?;
        ensure!(
            server.counter("cached_bytes")? == mib << 20,
            "not all is cached"
        );
        Ok(server)
    };
    let work = "iSCSI reads from 4,000 MiB of DRAM, beside 400";
    compare(bench, work, [start(400)?, start(4000)?], ALL_FROM_DRAM)
}

/// The flash is all holes, so that no device's time hides that of the index.
fn on_flash(bench: &Bench) -> Result<Verdict> {
    let folder = bench.scratch()?;
    let start = |blocks: u64| {
        let path = |kind| {
            anyhow::Ok(
                folder
                    .path()
                    .canonicalize()?
                    .join(format!("{kind}{blocks}")),
            )
        };
        let (origin, flash) = (path("origin")?, path("flash")?);
        hollow::cache_everything(&origin, &flash, blocks)?;
        Hotplate::start(
            bench,
            origin,
            &format!("--flash {} --dram 16M", flash.display()),
        )
    };
    let work = "iSCSI reads from 10 million blocks on flash, beside 1";
    compare(
        bench,
        work,
        [start(1_000_000)?, start(10_000_000)?],
        NEARLY_ALL_FROM_FLASH,
    )
}
