//! Measures hotplate beside its peers: same devices, same outside client, alternating runs.

mod bench;
mod chart;
mod clients;
mod comparison;
mod experiments;
mod process;
mod servers;
mod traces;

use anyhow::Result;
use clap::Parser;

use self::bench::{Bench, Options};

#[derive(Parser)]
#[command(about)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    experiment: experiments::Experiment,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let bench = Bench::new(cli.options)?;
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
    println!("{}", machine()?);
    cli.experiment.run(&bench)
}

fn machine() -> Result<String> {
    let cpus = std::fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let cores = std::thread::available_parallelism()?;
    Ok(format!("{cores} cores of {model}, Linux {}", kernel.trim()))
}
