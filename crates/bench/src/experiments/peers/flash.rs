//! Small random requests that reach a device. Files are written in full first, like devices.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hotplate_device::DiskArray;

use super::loads::{NEARLY_ALL_FROM_FLASH, RANDOM_READS, SCATTERED_WRITES, measure_reads, race};
use crate::bench::Bench;
use crate::clients::{fio, fio_file, iscsi_perf, qemu_img_for, run_fio};
use crate::comparison::{Contender, Sample, Verdict, alternate};
use crate::servers::{Hotplate, ModelledDisk, Peer, random_file};

const DATA_BYTES: u64 = 1 << 30;
const FLASH_BYTES: u64 = 2 << 30;

/// A flash file without holes, which each server finds blank.
pub struct Flash(PathBuf);

impl Flash {
    pub fn new(folder: &Path, bytes: u64) -> Result<Self> {
        random_file(folder, bytes).map(Self)
    }

    pub fn serve<'a>(
        &self,
        bench: &'a Bench,
        origin: impl AsRef<OsStr>,
        flags: &str,
    ) -> Result<Hotplate<'a>> {
        let file = OpenOptions::new().write(true).open(&self.0)?;
        let blank = vec![0; 4 << 20];
        for offset in [0, file.metadata()?.len() - blank.len() as u64] {
            file.write_all_at(&blank, offset)?;
        }
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        Hotplate::start(
            bench,
            origin,
            &format!("--flash {} {flags}", self.0.display()),
        )
    }
}

pub fn reads(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let flash = Flash::new(folder.path(), FLASH_BYTES)?;
    let origin = random_file(folder.path(), DATA_BYTES)?;
    let flags = "--dram 16M --sequential-cutoff off --sector-size 4096";
    let server = flash.serve(bench, &origin, flags)?;
    server.warm()?;
    let run = |(protocol, depth)| {
        let job = format!("{RANDOM_READS} --iodepth={depth}");
        let client = || match protocol {
            "iSCSI" => iscsi_perf(&server.iscsi_url, 1, depth, bench.duration),
            _ => fio(&server.nbd_url, &job, bench.duration),
        };
        let bare = || fio_file(&flash.0, &job, bench.duration);
        let contenders: [Contender; _] = [
            ("hotplate", &|| {
                measure_reads(&server, NEARLY_ALL_FROM_FLASH, client)
            }),
            ("fio on the bare file", &|| Sample::without_server(bare)),
        ];
        race(
            bench,
            &format!("{protocol} 4 KiB reads from flash, depth {depth}"),
            &contenders,
        )
    };
    [("iSCSI", 32), ("iSCSI", 1), ("NBD", 32)]
        .into_iter()
        .map(run)
        .collect()
}

/// What the default costs a host that never waits for a flush, which is the most that it can.
pub fn write_cache(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let flash = Flash::new(folder.path(), FLASH_BYTES)?;
    let file = random_file(folder.path(), DATA_BYTES)?;
    let run = |depth| {
        let load = format!("{SCATTERED_WRITES} -d {depth}");
        let with = |flags| {
            let server = flash.serve(bench, &file, flags)?;
            Sample::measure(&server.process, || {
                qemu_img_for(&server.iscsi_url, &load, 5000, bench.duration)
            })
        };
        let contenders: [Contender; _] = [
            ("hotplate", &|| with("")),
            ("--write-cache on", &|| with("--write-cache on")),
        ];
        let work = format!("iSCSI 4 KiB writes by default, depth {depth}");
        let rows = alternate(bench, &work, &contenders)?;
        Ok(Verdict::on_rate(&work, &rows[0], &rows[1]))
    };
    [1, 32].into_iter().map(run).collect()
}

/// Each server makes every write durable before it replies, as if it carried FUA.
pub fn durable_writes(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let flash = Flash::new(folder.path(), FLASH_BYTES)?;
    let file = random_file(folder.path(), DATA_BYTES)?;
    let run = |depth| {
        let job = format!("--rw=randwrite --bs=4k --iodepth={depth} --randrepeat=0");
        let write = |url: &str| fio(url, &job, bench.duration);
        let ours = || {
            let server = flash.serve(bench, &file, "--write-cache off")?;
            warm_up(&server.nbd_url)?;
            let sample = Sample::measure(&server.process, || write(&server.nbd_url))?;
            let commits = server.status()?["commits"]
                .as_u64()
                .context("the status has no commits")?;
            let writes = server.counter("writes")?;
            ensure!(
                commits * depth >= writes,
                "{writes} writes took only {commits} commits"
            );
            Ok(sample)
        };
        let theirs = || {
            let peer = Peer::nbdkit(&[
                "--filter=fua",
                "file",
                &file.to_string_lossy(),
                "fuamode=force",
            ])?;
            warm_up(&peer.url)?;
            let sample = Sample::measure(&peer.process, || write(&peer.url));
            File::open(&file)?.sync_all()?;
            sample
        };
        let work = format!("NBD durable 4 KiB writes, depth {depth}");
        race(
            bench,
            &work,
            &[("hotplate", &ours), ("nbdkit file", &theirs)],
        )
    };
    [1, 32].into_iter().map(run).collect()
}

/// Reads more than `--dram`, so that a run does not pay for touching memory for the first time.
fn warm_up(url: &str) -> Result<()> {
    run_fio(url, "--rw=randread --bs=64k --iodepth=32 --io_size=300M").map(drop)
}

/// The cache is full before each run, and a fiftieth of the volume or less.
pub fn misses(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let flash = Flash::new(folder.path(), 16 << 20)?;
    let file = random_file(folder.path(), 2 * DATA_BYTES)?;
    let array = ModelledDisk::start(DiskArray::new(6), 2 * DATA_BYTES)?;
    let run = |(name, origin): (_, &OsStr)| {
        let in_mode = |mode: &str| {
            let server = flash.serve(bench, origin, &format!("--dram 4M --mode {mode}"))?;
            if mode == "write-back" {
                run_fio(
                    &server.nbd_url,
                    "--rw=randread --bs=64k --iodepth=32 --io_size=32M",
                )?;
            }
            let read = || fio(&server.nbd_url, RANDOM_READS, bench.duration);
            measure_reads(&server, ("read_misses", 0.98), read)
        };
        let contenders: [Contender; _] = [
            ("hotplate", &|| in_mode("write-back")),
            ("pass-through mode", &|| in_mode("pass-through")),
        ];
        race(
            bench,
            &format!("NBD 4 KiB misses, {name}, depth 32"),
            &contenders,
        )
    };
    let origins = [
        ("modelled array", array.url.as_ref()),
        ("origin on the flash's disk", file.as_ref()),
    ];
    origins.into_iter().map(run).collect()
}
