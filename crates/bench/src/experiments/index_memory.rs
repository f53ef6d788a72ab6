//! Fills a very large cache with the real engine, then starts the real server on it.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use hotplate_policy::PolicyName;

use crate::bench::Bench;
use crate::process::{Process, command, free_addresses, memory_of};
use crate::servers::hollow::{self, BLOCK, DRAM};

#[derive(Args)]
pub struct Settings {
    /// Blocks to cache, scattered over a volume ten times that size
    #[arg(long, default_value_t = 10_000_000)]
    blocks: u64,
    /// Write one sector of each block, instead of reading all of it
    #[arg(long)]
    partial: bool,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let folder = bench.scratch()?;
    let (origin, flash) = (folder.path().join("origin"), folder.path().join("flash"));
    let ((cached, peak), longest_step) = fill(&origin, &flash, settings)?;
    let beyond_dram = |bytes: u64| bytes.saturating_sub(DRAM) as f64 / cached as f64;

    println!("\n{cached} blocks cached, default policy, --dram 256M");
    println!(
        "  peak memory beyond --dram: {:.1} bytes a block",
        beyond_dram(peak)
    );

    println!("  longest step of the engine: {longest_step:.1?} of CPU time");
    for _ in 0..bench.rounds {
        let [address] = free_addresses()?;
        let mut serve = command(&bench.hotplate);
        serve
            .current_dir(&folder)
            .args(["serve", "--origin", "origin", "--flash", "flash"]);
        serve.args(["--iscsi", "off", "--nbd", &address.to_string()]);
        let started = Instant::now();
        let server = Process::start(&mut serve, address)?;
        // The listener may be bound before the server answers on it.
        crate::process::output(command("nbdinfo").args(["--size", &format!("nbd://{address}")]))?;
        let took = started
            .elapsed()
            .max(Duration::from_micros(1))
            .as_secs_f64();
        println!(
            "  restart: {took:.2} s, {:.1} million blocks a second, peak memory {:.1} bytes a block",
            cached as f64 / took / 1e6,
            server.memory("VmHWM")? as f64 / cached as f64,
        );
    }
    Ok(())
}

/// Returns how many blocks are cached, the peak of memory while serving, and the longest step.
fn fill(
    origin: &Path,
    flash: &Path,
    &Settings { blocks, partial }: &Settings,
) -> Result<((u64, u64), Duration)> {
    let (origin, flash) = ((origin, 10 * blocks), (flash, blocks / 1000 * 1025));
    hollow::fill(origin, flash, PolicyName::HOTPLATE, async |volume| {
        let (client, mut rng) = (volume.client("bench"), fastrand::Rng::with_seed(1));

        // Well past full, so that the policy's history is full too, and blocks have come and gone.
        for n in 0..blocks / 10 * 14 {
            let offset = rng.u64(..10 * blocks) * BLOCK;
            for _ in 0..1 + u8::from(n % 4 == 0) {
                match partial {
                    true => client.write_slice(offset, &[0; 512], false).await?,
                    false => drop(client.read(offset, BLOCK as usize).await?),
                }
            }
        }
        Ok((
            volume.status().cached_bytes / BLOCK,
            memory_of("self", "VmHWM")?,
        ))
    })
}
