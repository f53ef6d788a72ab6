//! The `hotplate` command.

mod admin;
mod banner;
mod ceph;
mod commands;
mod config;
mod created;
mod devices;
mod memory;
mod mirror;
mod output;
mod server;
mod standby;
mod state;
mod status;
mod storage;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;
use rustix::fs::Mode;
use tracing::level_filters::LevelFilter;

use commands::{Command, Common};

#[derive(Parser)]
#[command(
    version,
    about,
    max_term_width = 100,
    after_help = "Example:\n  hotplate serve --origin /dev/sdb --flash /dev/nvme0n1 --dram 4G"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
    /// off, error, warn, info or debug
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    #[arg(help_heading = commands::COMMON)]
    log_level: LevelFilter,
}

/// An error that gives exit status 2, like those of the argument parser.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(String);

fn main() -> ExitCode {
    let cli = Cli::parse();
    // Whatever we create holds users' data, or gives control over it.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    tracing_subscriber::fmt()
        .with_max_level(cli.log_level)
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let Err(error) = cli.command.run(cli.common) else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::from(if error.is::<WrongUsage>() { 2 } else { 1 })
}

/// Joins the errors, if there are any.
fn all_succeeded(results: Vec<Result<()>>) -> Result<()> {
    let mut errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    if errors.len() > 1 {
        let lines: Vec<_> = errors.iter().map(|error| format!("{error:#}")).collect();
        bail!(lines.join("\n"));
    }
    errors.pop().map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_help_has_examples_and_they_all_parse() {
        let mut commands = vec![Cli::command()];
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string);
            let help = help.unwrap_or_default();
            let lines = help.lines().map(str::trim);
            let examples: Vec<_> = lines.filter(|line| line.starts_with("hotplate ")).collect();
            assert!(
                !examples.is_empty(),
                "{} has no example",
                command.get_name()
            );
            for example in examples {
                if let Err(error) = Cli::try_parse_from(example.split_whitespace()) {
                    panic!("{example}: {error}");
                }
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
