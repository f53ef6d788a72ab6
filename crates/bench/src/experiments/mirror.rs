//! What a mirror costs, and how soon its copy serves.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use tempfile::TempDir;

use crate::bench::Bench;
use crate::clients::{fio, touch_all};
use crate::comparison::{Contender, Sample, Verdict, alternate};
use crate::process::{Process, command, free_addresses, output};
use crate::servers::Hotplate;

const FLASH: &str = "--flash-size 2G";

#[derive(Args)]
pub struct WriteSettings {
    /// Also measure with the second copy in this folder, on another device
    #[arg(long)]
    mirror_dir: Option<std::path::PathBuf>,
}

#[derive(Args)]
pub struct TakeOverSettings {
    /// The size of the volume, all of which is written before the failure
    #[arg(long, default_value_t = 1024)]
    dirty_mib: u64,
    /// The size of each copy, a sparse file
    #[arg(long, default_value_t = 64)]
    flash_gib: u64,
}

struct Standby {
    process: Process,
    /// For the primary.
    flags: String,
}

impl Standby {
    /// Keeps its copy in `folder`, under the name `copy`.
    fn start(bench: &Bench, folder: &Path, flags: &str) -> Result<Self> {
        certify(folder)?;
        let [address] = free_addresses()?;
        let mut standby = command(&bench.hotplate);
        let line = format!("standby --flash copy --tls-certificates . --listen {address} {flags}");
        standby.current_dir(folder).args(line.split_whitespace());
        let folder = folder.canonicalize()?;
        Ok(Self {
            process: Process::start(&mut standby, address)?,
            flags: format!(
                "--flash-mirror nbds://{address}?tls-certificates={}",
                folder.display()
            ),
        })
    }
}

fn certify(folder: &Path) -> Result<()> {
    let signed = "-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE \
                  -addext subjectAltName=IP:127.0.0.1";
    for (name, more) in [("ca", ""), ("server", signed), ("client", signed)] {
        let line = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}-key.pem -out {name}-cert.pem {more}"
        );
        let mut openssl = command("openssl");
        output(openssl.current_dir(folder).args(line.split_whitespace()))?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Second {
    Nowhere,
    File,
    Standby(&'static str),
}

pub fn writes(bench: &Bench, settings: &WriteSettings) -> Result<()> {
    let measure = |second: Second, elsewhere: Option<&Path>| {
        let folder = match elsewhere {
            Some(parent) => TempDir::new_in(parent)?,
            None => bench.scratch()?,
        };
        let (mirror, _standby) = match second {
            Second::Nowhere => (String::new(), None),
            Second::File => {
                let copy = folder.path().canonicalize()?.join("copy");
                (format!("--flash-mirror {}", copy.display()), None)
            }
            Second::Standby(when) => {
                let flags = format!("{FLASH} --acknowledge {when}");
                let standby = Standby::start(bench, folder.path(), &flags)?;
                (standby.flags.clone(), Some(standby))
            }
        };
        let flags = format!("--flash flash {FLASH} --write-cache off {mirror}");
        let server = Hotplate::start(bench, "sim:hdd6:1G", &flags)?;
        let job = "--rw=randwrite --bs=4k --iodepth=32 --randrepeat=0";
        let load = || fio(&server.nbd_url, job, bench.duration);
        let sample = Sample::measure(&server.process, load)?;
        ensure!(
            mirror.is_empty() || server.status()?["mirror"]["state"] == "current",
            "the mirror was lost during the run"
        );
        Ok(sample)
    };
    let mut setups = vec![("unmirrored".to_owned(), Second::Nowhere, None)];
    let mut places = vec![("", None)];
    places.extend((settings.mirror_dir.as_deref()).map(|folder| (", apart", Some(folder))));
    for (place, folder) in places {
        let kinds = [
            ("local mirror", Second::File),
            ("standby", Second::Standby("persisted")),
            ("standby's memory", Second::Standby("memory")),
        ];
        setups.extend(kinds.map(|(name, second)| (format!("{name}{place}"), second, folder)));
    }
    let measure = &measure;
    let runs: Vec<_> = (setups.iter())
        .map(|&(ref name, second, folder)| (name, move || measure(second, folder)))
        .collect();
    let contenders: Vec<Contender> = (runs.iter())
        .map(|(name, run)| (name.as_str(), run as _))
        .collect();
    let title = "NBD 4 KiB random writes, each durable, depth 32, before a modelled origin";
    let rows = alternate(bench, title, &contenders)?;
    for ((name, _), row) in contenders.iter().zip(&rows).skip(1) {
        println!("{name}: {}", Verdict::on_rate(name, row, &rows[0]));
    }
    Ok(())
}

pub fn take_over(bench: &Bench, settings: &TakeOverSettings) -> Result<()> {
    let TakeOverSettings {
        dirty_mib,
        flash_gib,
    } = *settings;
    println!(
        "\nFrom killing the primary until a client has read from the standby's copy, with \
         {flash_gib} GiB of flash"
    );
    let lazy = "--max-destage-rate 0.1 --sequential-cutoff off";
    for _ in 0..bench.rounds {
        let scratch = bench.scratch()?;
        let folder = scratch.path().canonicalize()?;
        let (origin, size) = (folder.join("origin"), format!("--flash-size {flash_gib}G"));
        fs::File::create(&origin)?.set_len(dirty_mib << 20)?;
        let standby = Standby::start(bench, &folder, &size)?;
        let flags = format!(
            "--flash flash {size} --write-cache off {lazy} {}",
            standby.flags
        );
        let primary = Hotplate::start(bench, &origin, &flags)?;
        touch_all(&primary.nbd_url, "randwrite")?;

        let started = Instant::now();
        // The rest of it, with its files, goes later.
        drop(primary.process);
        standby.process.stop()?;
        let copy = folder.join("copy");
        let flags = format!("--flash {} --take-over {lazy}", copy.display());
        let second = Hotplate::start(bench, &origin, &flags)?;
        let mut read = command("qemu-io");
        output(read.args(["-r", "-f", "raw", "-c", "read 0 4k", &second.nbd_url]))?;
        let (taken, dirty) = (started.elapsed(), second.counter("dirty_bytes")? >> 20);
        println!("{taken:.2?}, with {dirty} MiB of dirty data");
    }
    Ok(())
}
