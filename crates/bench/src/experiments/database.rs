//! PostgreSQL on a cached modelled disk, beside the same stack on a file on the flash's disk.

use anyhow::Result;

use crate::bench::Bench;
use crate::comparison::{Sample, compare};
use crate::process::Process;
use crate::servers::{Database, Hotplate, Peer, random_file};

const DISK_GIB: u64 = 4;

pub fn run(bench: &Bench) -> Result<()> {
    let origin = format!("sim:hdd:{DISK_GIB}G");
    let folder = bench.scratch()?;
    let file = random_file(folder.path(), DISK_GIB << 30)?;
    rustix::fs::fadvise(
        std::fs::File::open(&file)?,
        0,
        None,
        rustix::fs::Advice::DontNeed,
    )?;
    for (beside, has_writer) in [("", false), (", beside a writer of 40 MB/s", true)] {
        // Each run has a new server, so that none writes back during the other's turn.
        let measure = |server: &Process, url: &str| {
            let database = Database::start(url)?;
            let _writer = has_writer.then(|| database.start_writer()).transpose()?;
            database.pgbench(bench.duration / 2)?;
            Sample::measure(server, || database.pgbench(bench.duration))
        };
        let ours = || {
            let server =
                Hotplate::start(bench, &origin, "--flash flash --flash-size 1G --dram 64M")?;
            measure(&server.process, &server.nbd_url)
        };
        let theirs = || {
            let peer = Peer::nbdkit(&["file", &file.to_string_lossy()])?;
            measure(&peer.process, &peer.url)
        };
        let title = format!("pgbench's transactions at scale 20 with 8 clients{beside}");
        compare(
            bench,
            &title,
            &[("hotplate", &ours), ("nbdkit file", &theirs)],
        )?;
    }
    Ok(())
}
