//! Small random requests that stay in memory.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;

use super::loads::{
    ALL_FROM_DRAM, RANDOM_READS, RANDOM_WRITES, SCATTERED_WRITES, measure_reads, race,
};
use crate::bench::Bench;
use crate::clients::{Load, fio, iscsi_perf, qemu_img_for, touch_all};
use crate::comparison::{Contender, Sample, Verdict, alternate};
use crate::servers::{Hotplate, Peer, random_file};

const DATA_BYTES: u64 = 128 << 20;

/// A file that every contender holds in memory. Each run has a new server, so that none writes
/// back during another's turn.
pub struct InMemory<'a> {
    bench: &'a Bench,
    file: PathBuf,
    _folder: TempDir,
}

impl<'a> InMemory<'a> {
    pub fn new(bench: &'a Bench) -> Result<Self> {
        let folder = bench.scratch()?;
        Ok(Self {
            bench,
            file: random_file(folder.path(), DATA_BYTES)?,
            _folder: folder,
        })
    }

    pub fn hotplate(&self, more_flags: &str) -> Result<Hotplate<'a>> {
        let flags = format!("--flash flash --flash-size 512M --write-cache on {more_flags}");
        let server = Hotplate::start(self.bench, &self.file, &flags)?;
        server.warm()?;
        Ok(server)
    }

    /// Measures a peer that serves the file from the page cache.
    pub fn peer(
        &self,
        start: impl FnOnce(&Path) -> Result<Peer>,
        client: impl FnOnce(&str) -> Result<Load>,
    ) -> Result<Sample> {
        fs::read(&self.file)?;
        let peer = start(&self.file)?;
        let sample = Sample::measure(&peer.process, || client(&peer.url));
        File::open(&self.file)?.sync_all()?;
        sample
    }
}

/// nbdkit's memory plugin, with every page allocated.
pub fn nbdkit_memory(_: &Path) -> Result<Peer> {
    let peer = Peer::nbdkit(&["memory", &DATA_BYTES.to_string()])?;
    touch_all(&peer.url, "randwrite")?;
    Ok(peer)
}

pub fn iscsi_reads(bench: &Bench) -> Result<Vec<Verdict>> {
    let data = InMemory::new(bench)?;
    let mut verdicts = Vec::new();
    for depth in [32, 1] {
        let read = |url: &str| iscsi_perf(url, 8, depth, bench.duration);
        let ours = || {
            let server = data.hotplate("")?;
            measure_reads(&server, ALL_FROM_DRAM, || read(&server.iscsi_url))
        };
        let work = format!("iSCSI 4 KiB reads from DRAM, depth {depth}");
        let theirs = || data.peer(Peer::tgt, read);
        let rows = alternate(bench, &work, &[("hotplate", &ours), ("tgt", &theirs)])?;
        verdicts.push(Verdict::against_fastest(&work, &rows));
        if depth == 32 {
            verdicts.push(Verdict {
                work: "the same, for each second of CPU".into(),
                ratio: rows[1].server_cpu / rows[0].server_cpu,
                of: "the requests of tgt".into(),
            });
        }
    }
    Ok(verdicts)
}

pub fn iscsi_writes(bench: &Bench) -> Result<Vec<Verdict>> {
    let data = InMemory::new(bench)?;
    let write = |url: &str| qemu_img_for(url, SCATTERED_WRITES, 10_000, bench.duration);
    let ours = || {
        let server = data.hotplate("")?;
        Sample::measure(&server.process, || write(&server.iscsi_url))
    };
    let contenders: [Contender; _] = [
        ("hotplate", &ours),
        ("tgt", &|| data.peer(Peer::tgt, write)),
    ];
    let work = "iSCSI 4 KiB writes, write cache on, depth 32";
    Ok(vec![race(bench, work, &contenders)?])
}

pub fn nbd(bench: &Bench) -> Result<Vec<Verdict>> {
    let data = InMemory::new(bench)?;
    let run = |(what, job)| {
        let load = |url: &str| fio(url, job, bench.duration);
        let ours = || {
            let server = data.hotplate("")?;
            measure_reads(&server, ALL_FROM_DRAM, || load(&server.nbd_url))
        };
        let contenders: [Contender; _] = [
            ("hotplate", &ours),
            ("nbdkit memory", &|| data.peer(nbdkit_memory, load)),
            ("qemu-nbd", &|| data.peer(Peer::qemu_nbd, load)),
        ];
        race(
            bench,
            &format!("NBD 4 KiB {what} in DRAM, depth 32"),
            &contenders,
        )
    };
    [("reads", RANDOM_READS), ("writes", RANDOM_WRITES)]
        .into_iter()
        .map(run)
        .collect()
}
