use anyhow::Result;
use clap::Args;

use super::{IN_DRAM_BYTES, IN_DRAM_FLAGS};
use crate::Bench;
use crate::clients::{fio, touch_all};
use crate::comparison::{Sample, compare};
use crate::process::Process;
use crate::servers::{Hotplate, Peer, random_file};

#[derive(Args)]
pub struct Settings {
    /// Write, with every server's write cache on, instead of reading
    #[arg(long)]
    write: bool,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let (rw, what) = if settings.write {
        ("randwrite", "writes")
    } else {
        ("randread", "reads")
    };
    let job = format!("--rw={rw} --bs=4k --iodepth=32");
    let measure =
        |server: &Process, url: &str| Sample::measure(server, || fio(url, &job, bench.duration));
    let folder = bench.scratch()?;
    let file = random_file(folder.path(), IN_DRAM_BYTES)?;

    // Each run has a new server, so that none writes back during another's turn.
    let hotplate = || {
        let server = Hotplate::start(bench, &file, &format!("{IN_DRAM_FLAGS} --write-cache on"))?;
        server.warm()?;
        measure(&server.process, &server.nbd_url)
    };
    let nbdkit = || {
        let server = Peer::nbdkit(&["memory", &IN_DRAM_BYTES.to_string()])?;
        touch_all(&server.url, "randwrite")?;
        measure(&server.process, &server.url)
    };
    let qemu_nbd = || {
        std::fs::read(&file)?;
        let server = Peer::qemu_nbd(&file)?;
        let sample = measure(&server.process, &server.url);
        std::fs::File::open(&file)?.sync_all()?;
        sample
    };
    let title = format!("NBD 4 KiB random {what} in DRAM, depth 32");
    compare(
        bench,
        &title,
        &[
            ("hotplate", &hotplate),
            ("nbdkit memory", &nbdkit),
            ("qemu-nbd", &qemu_nbd),
        ],
        Some(1.5),
    )
}
