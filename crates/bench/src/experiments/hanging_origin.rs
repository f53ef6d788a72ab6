//! What an origin that hangs costs another volume's flushes.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::bench::Bench;
use crate::clients::fio;
use crate::comparison::{Sample, compare};
use crate::process::{Process, START_TIMEOUT, command};
use crate::servers::{FuseFile, Hotplate, Peer};

const REQUESTS: u64 = 1000;
/// One connection may have only so many requests in flight.
const CONNECTIONS: u64 = 4;

pub fn run(bench: &Bench) -> Result<()> {
    compare(
        bench,
        "NBD 4 KiB random writes, each followed by a flush",
        &[
            ("beside a hanging origin", &|| measure(bench, true)),
            ("beside an idle origin", &|| measure(bench, false)),
        ],
    )
}

fn measure(bench: &Bench, hangs: bool) -> Result<Sample> {
    let disk = Peer::nbdkit(&["memory", "1G"])?;
    let origin = FuseFile::mount(&disk.url)?;
    let server = Hotplate::configured(
        bench,
        &format!(
            "[cache]\nflash = 'flash'\nflash_size = '256M'\ndram = '64M'\n\
             [[volume]]\nname = 'neighbour'\norigin = '{}'\n\
             [[volume]]\nname = 'measured'\norigin = 'origin'\norigin_size = '64M'\n",
            origin.path.display()
        ),
    )?;
    let _hang = hangs.then(|| origin.hang()).transpose()?;
    let _readers = hangs.then(|| burden(&server)).transpose()?;
    let url = format!("{}/measured", server.nbd_url);
    Sample::measure(&server.process, || {
        fio(&url, "--rw=randwrite --bs=4k --fsync=1", bench.duration)
    })
}

/// Returns once all the reads have gone to the neighbour's origin.
fn burden(server: &Hotplate) -> Result<Process> {
    let before = origin_requests(server)?;
    let job = format!(
        "--name=read --thread --ioengine=nbd --uri={}/neighbour --rw=randread --bs=4k \
         --numjobs={CONNECTIONS} --iodepth={} --size=256M --offset_increment=256M",
        server.nbd_url,
        REQUESTS / CONNECTIONS
    );
    let readers = Process::spawn(command("fio").args(job.split_whitespace()))?;
    let started = Instant::now();
    while origin_requests(server)? < before + REQUESTS {
        ensure!(
            started.elapsed() < START_TIMEOUT,
            "the reads did not all reach the origin"
        );
        sleep(Duration::from_millis(50));
    }
    Ok(readers)
}

fn origin_requests(server: &Hotplate) -> Result<u64> {
    let status = server.status()?;
    let mut volumes = status["volumes"].as_array().into_iter().flatten();
    let neighbour = volumes.find(|volume| volume["name"] == "neighbour");
    let requests = neighbour.and_then(|volume| volume["origin_requests"].as_u64());
    requests.context("the status does not count the neighbour's requests")
}
