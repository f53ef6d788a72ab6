//! How long a waiting gateway takes to replace a killed one.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use crate::bench::Bench;
use crate::clients::fio;
use crate::servers::{Ceph, Hotplate};

const LOAD: &str = "--rw=randwrite --bs=16k --iodepth=32 --fsync=32 --randrepeat=0";

pub fn run(bench: &Bench) -> Result<()> {
    let ceph = Ceph::start(bench, None)?;
    let origin = ceph.create("hdd/origin", 4096)?;
    let flash = ceph.create("ssd/flash", 1024)?;
    let flags = format!("--flash {flash} --wait-to-take-over");
    println!(
        "\nFrom SIGKILL after {:?} of writes until the waiting gateway listens",
        bench.duration
    );

    let mut serving = Hotplate::start(bench, &origin, &flags)?;
    let mut slowest = Duration::ZERO;
    for _ in 0..bench.rounds {
        let (successor, ready, killed) = thread::scope(|scope| {
            let killer = scope.spawn(move || {
                let loaded = fio(&serving.nbd_url, LOAD, bench.duration);
                let killed = Instant::now();
                drop(serving);
                loaded.map(|_| killed)
            });
            let successor = Hotplate::start(bench, &origin, &flags);
            (successor, Instant::now(), killer.join())
        });
        let killed = killed.map_err(|_| anyhow!("the load panicked"))??;
        ensure!(ready > killed, "it took over from a living gateway");
        serving = successor?;
        let cached = serving.counter("cached_bytes")? >> 20;
        let dirty = serving.counter("dirty_bytes")? >> 20;
        println!(
            "{:.1?}, with {cached} MiB cached and {dirty} MiB dirty",
            ready - killed
        );
        slowest = slowest.max(ready - killed);
    }
    println!("slowest {slowest:.1?}, noticing the failure included");
    Ok(())
}
