//! What every experiment is given.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use tempfile::TempDir;

/// What every experiment is given.
pub struct Bench {
    pub(crate) rounds: u32,
    pub(crate) duration: Duration,
    pub(crate) dir: PathBuf,
    pub(crate) hotplate: PathBuf,
}

impl Bench {
    pub(crate) fn new(options: Options) -> Result<Self> {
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
    pub(crate) fn scratch(&self) -> Result<TempDir> {
        TempDir::with_prefix_in("bench", &self.dir)
            .with_context(|| format!("cannot write in {}", self.dir.display()))
    }
}

#[derive(Args)]
pub(crate) struct Options {
    /// Runs of each contender
    #[arg(long, global = true, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    pub(crate) rounds: u32,
    /// Length of each run
    #[arg(long, global = true, default_value_t = 3, value_parser = value_parser!(u64).range(2..))]
    pub(crate) seconds: u64,
    /// A folder on the disk that stands for flash [default: beside this program]
    #[arg(long, global = true)]
    pub(crate) dir: Option<PathBuf>,
    /// The server to measure [default: beside this program]
    #[arg(long, global = true)]
    pub(crate) hotplate: Option<PathBuf>,
}
