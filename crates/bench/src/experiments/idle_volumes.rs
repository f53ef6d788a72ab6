//! What volumes that do nothing cost one that is busy.

use std::cell::Cell;
use std::fmt::Write;

use anyhow::Result;

use crate::bench::Bench;
use crate::clients::{fio, touch_all};
use crate::comparison::{Sample, compare};
use crate::process::{Process, command, free_addresses};

const IDLE: u64 = 1000;

pub fn run(bench: &Bench) -> Result<()> {
    let memory = [Cell::new(0), Cell::new(0)];
    let measure = |idle: u64| {
        let (folder, [address]) = (bench.scratch()?, free_addresses()?);
        let mut config = format!("iscsi = \"127.0.0.1:0\"\nnbd = \"{address}\"\n");
        // Half the reads come from flash, so DRAM is reclaimed all the time.
        config.push_str("[cache]\nflash = \"sim:memory:1G\"\ndram = \"32M\"\n");
        for n in 0..=idle {
            let size = if n == 0 { "64M" } else { "100G" };
            writeln!(
                config,
                "[[volume]]\nname = \"v{n}\"\norigin = \"v{n}\"\norigin_size = \"{size}\""
            )?;
        }
        std::fs::write(folder.path().join("hotplate.toml"), config)?;
        let mut serve = command(&bench.hotplate);
        serve
            .current_dir(&folder)
            .args(["serve", "--config", "hotplate.toml"]);
        let (server, url) = (
            Process::start(&mut serve, address)?,
            format!("nbd://{address}/v0"),
        );
        touch_all(&url, "randread")?;
        let sample = Sample::measure(&server, || {
            fio(&url, "--rw=randread --bs=4k --iodepth=32", bench.duration)
        });
        memory[usize::from(idle > 0)].set(server.memory("VmRSS")?);
        sample
    };
    let title = "NBD 4 KiB random reads from DRAM and modelled flash, depth 32";
    compare(
        bench,
        title,
        &[
            ("beside 1,000 idle volumes", &|| measure(IDLE)),
            ("alone", &|| measure(0)),
        ],
    )?;
    let each = memory[1].get().saturating_sub(memory[0].get()) as f64 / IDLE as f64 / 1024.0;
    println!("memory of an idle volume: {each:.1} KiB");
    Ok(())
}
