//! Large sequential requests over both protocols, all from `qemu-img bench`.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use super::dram::{InMemory, nbdkit_memory};
use super::loads::race;
use crate::bench::Bench;
use crate::clients::{qemu_img, qemu_img_for};
use crate::comparison::{Contender, Sample, Verdict};
use crate::servers::{Hotplate, Peer, random_file};

const READS: &str = "-s 1M -d 8";
const WRITES: &str = "-s 1M -d 8 -w --pattern=165";
const STREAM_MIB: u64 = 1024;

#[derive(Clone, Copy)]
enum Protocol {
    Iscsi,
    Nbd,
}

impl Protocol {
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Iscsi => ("iSCSI", "tgt"),
            Self::Nbd => ("NBD", "nbdkit file"),
        }
    }

    fn url<'a>(self, server: &'a Hotplate) -> &'a str {
        match self {
            Self::Iscsi => &server.iscsi_url,
            Self::Nbd => &server.nbd_url,
        }
    }

    fn peer(self, file: &Path) -> Result<Peer> {
        match self {
            Self::Iscsi => Peer::tgt(file),
            Self::Nbd => Peer::nbdkit(&["file", &file.to_string_lossy()]),
        }
    }
}

fn each_way(run: impl Fn(Protocol, &str, &str) -> Result<Verdict>) -> Result<Vec<Verdict>> {
    let ways = [Protocol::Iscsi, Protocol::Nbd].into_iter();
    ways.flat_map(|protocol| {
        [
            run(protocol, "reads", READS),
            run(protocol, "writes", WRITES),
        ]
    })
    .collect()
}

/// The peers keep streams in the page cache, so hotplate is told to keep them too.
pub fn in_memory(bench: &Bench) -> Result<Vec<Verdict>> {
    let data = InMemory::new(bench)?;
    each_way(|protocol, what, flags| {
        let (name, peer_name) = protocol.names();
        let load = |url: &str| qemu_img_for(url, flags, 256, bench.duration);
        let ours = || {
            let server = data.hotplate("--sequential-cutoff off")?;
            Sample::measure(&server.process, || load(protocol.url(&server)))
        };
        let on_file = || data.peer(|file| protocol.peer(file), load);
        let in_memory = || data.peer(nbdkit_memory, load);
        let mut contenders: Vec<Contender> = vec![("hotplate", &ours), (peer_name, &on_file)];
        if matches!(protocol, Protocol::Nbd) {
            contenders.push(("nbdkit memory", &in_memory));
        }
        race(
            bench,
            &format!("{name} 1 MiB {what} in memory"),
            &contenders,
        )
    })
}

/// One pass over a file that nobody has cached, with everyone's write cache on. Writes are flushed.
pub fn on_disk(bench: &Bench) -> Result<Vec<Verdict>> {
    let folder = bench.scratch()?;
    let file = random_file(folder.path(), STREAM_MIB << 20)?;
    each_way(|protocol, what, flags| {
        let (name, peer_name) = protocol.names();
        let flush = if flags == WRITES {
            "--flush-interval=128"
        } else {
            ""
        };
        let load = |url: &str| {
            fadvise(File::open(&file)?, 0, None, Advice::DontNeed)?;
            qemu_img(url, &format!("{flags} {flush}"), STREAM_MIB)
        };
        let ours = || {
            let server = Hotplate::start(
                bench,
                &file,
                "--flash flash --flash-size 512M --write-cache on",
            )?;
            Sample::measure(&server.process, || load(protocol.url(&server)))
        };
        let theirs = || {
            let peer = protocol.peer(&file)?;
            Sample::measure(&peer.process, || load(&peer.url))
        };
        let work = format!("{name} 1 MiB {what}, on the disk");
        race(bench, &work, &[("hotplate", &ours), (peer_name, &theirs)])
    })
}
