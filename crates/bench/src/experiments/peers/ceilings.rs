//! The most that each client reaches on this machine, whatever the server.

use std::path::Path;

use anyhow::Result;

use super::loads::{RANDOM_READS, RANDOM_WRITES, SCATTERED_WRITES};
use crate::bench::Bench;
use crate::clients::{Load, fio, iscsi_perf, qemu_img_for};
use crate::comparison::{Sample, alternate};
use crate::servers::{Hotplate, Peer};

type Client<'a> = &'a dyn Fn(&str) -> Result<Load>;

pub fn run(bench: &Bench) -> Result<()> {
    let time = bench.duration;
    // hotplate has no volume that discards its data; one that fits the CPU's cache is the nearest.
    let flags = "--flash none --write-cache on --sequential-cutoff off";
    let tiny = Hotplate::start(bench, "sim:memory:512K", flags)?;
    tiny.warm()?;
    let tgt = Peer::tgt_with(Path::new("/dev/null"), " --bstype null")?;
    let nbdkit = Peer::nbdkit(&["null", "1G"])?;
    let (iscsi, nbd) = (
        (&tiny.iscsi_url, "tgt, null backing store", &tgt),
        (&tiny.nbd_url, "nbdkit, null plugin", &nbdkit),
    );
    // Or fio would let its queue run empty after each pass over the volume.
    let endless = |url: &str, job| fio(url, &format!("{job} --io_size=1T"), time);
    let clients: [(_, _, Client); _] = [
        ("iscsi-perf, depth 32", iscsi, &|url| {
            iscsi_perf(url, 8, 32, time)
        }),
        ("iscsi-perf, depth 1", iscsi, &|url| {
            iscsi_perf(url, 8, 1, time)
        }),
        ("qemu-img writing over iSCSI", iscsi, &|url| {
            qemu_img_for(url, SCATTERED_WRITES, 10_000, time)
        }),
        ("fio reading over NBD", nbd, &|url| {
            endless(url, RANDOM_READS)
        }),
        ("fio writing over NBD", nbd, &|url| {
            endless(url, RANDOM_WRITES)
        }),
    ];
    for (name, (url, peer_name, peer), client) in clients {
        let ours = || Sample::measure(&tiny.process, || client(url));
        let theirs = || Sample::measure(&peer.process, || client(&peer.url));
        let title = format!("The ceiling of {name}, 4 KiB");
        alternate(
            bench,
            &title,
            &[("hotplate, 512 KiB volume", &ours), (peer_name, &theirs)],
        )?;
    }
    Ok(())
}
