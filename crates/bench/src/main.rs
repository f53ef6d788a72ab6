//! Measures hotplate beside its peers: same devices, same outside client, alternating runs.

mod chart;
mod clients;
mod comparison;
mod experiments;
mod process;
mod servers;
mod traces;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, value_parser};
use tempfile::TempDir;

#[derive(Parser)]
#[command(about)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    experiment: experiments::Experiment,
}

#[derive(Args)]
struct Options {
    /// Runs of each contender
    #[arg(long, global = true, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Length of each run
    #[arg(long, global = true, default_value_t = 3, value_parser = value_parser!(u64).range(2..))]
    seconds: u64,
    /// A folder on the disk that stands for flash [default: beside this program]
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    /// The server to measure [default: beside this program]
    #[arg(long, global = true)]
    hotplate: Option<PathBuf>,
}

/// What every experiment is given.
pub struct Bench {
    rounds: u32,
    duration: Duration,
    dir: PathBuf,
    hotplate: PathBuf,
}

impl Bench {
    fn new(options: Options) -> Result<Self> {
        let program = std::env::current_exe()?;
        let hotplate = options
            .hotplate
            .unwrap_or_else(|| program.with_file_name("hotplate"));
        ensure!(
            hotplate.is_file(),
            "{} is missing; run `cargo build --release`, or give --hotplate",
            hotplate.display()
        );
        Ok(Self {
            rounds: options.rounds,
            duration: Duration::from_secs(options.seconds),
            dir: options.dir.unwrap_or_else(|| program.with_file_name("")),
            // It is run from other folders, and a bare name would be looked up in the path.
            hotplate: hotplate.canonicalize()?,
        })
    }

    /// A folder that is removed when dropped.
    fn scratch(&self) -> Result<TempDir> {
        TempDir::with_prefix_in("bench", &self.dir)
            .with_context(|| format!("cannot write in {}", self.dir.display()))
    }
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
