use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use crate::Bench;
use crate::clients::fio;
use crate::comparison::{Sample, compare};
use crate::servers::Hotplate;

const WRITES_PER_FLUSH: u64 = 32;

#[derive(Args)]
pub struct Settings {
    /// The size of the origin, all of which is written to
    #[arg(long, default_value_t = 1024, value_parser = value_parser!(u32).range(1..))]
    origin_mib: u32,
    /// The size of the flash file
    #[arg(long, default_value_t = 2048)]
    flash_mib: u32,
    /// Seconds of the same load before each run, to reach a steady state
    #[arg(long, default_value_t = 0)]
    warm_up: u64,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let Settings {
        origin_mib,
        flash_mib,
        warm_up,
    } = *settings;
    let job =
        format!("--rw=randwrite --bs=4k --iodepth=32 --fsync={WRITES_PER_FLUSH} --randrepeat=0");
    let in_mode = |mode: &str| {
        let origin = Hotplate::modelled_array(bench, origin_mib)?;
        let flags = format!("--mode {mode} --flash flash --flash-size {flash_mib}M");
        let server = Hotplate::start(bench, &origin.nbd_url, &flags)?;
        if warm_up > 0 {
            fio(
                &server.nbd_url,
                &job,
                std::time::Duration::from_secs(warm_up),
            )?;
        }
        let sample = Sample::measure(&server.process, || {
            fio(&server.nbd_url, &job, bench.duration)
        })?;
        let (writes, flushes) = (server.counter("writes")?, server.counter("flushes")?);
        ensure!(
            (flushes + 4) * WRITES_PER_FLUSH >= writes,
            "only {flushes} flushes came with {writes} writes"
        );
        Ok(sample)
    };
    let title = format!(
        "NBD 4 KiB random writes, depth 32, a flush every {WRITES_PER_FLUSH}, {flash_mib} MiB of flash \
         before a modelled six-spindle origin of {origin_mib} MiB, after {warm_up}s of load"
    );
    let (back, through) = (|| in_mode("write-back"), || in_mode("write-through"));
    compare(
        bench,
        &title,
        &[("write-back", &back), ("write-through", &through)],
        Some(10.0),
    )
}
