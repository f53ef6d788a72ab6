//! The `hotplate` command.

mod advice;
mod banner;
mod commands;
mod flags;
mod logging;
#[cfg(test)]
mod public_names;
mod signals;
mod tgt;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use hotplate_server::WrongUsage;
use hotplate_server::report::report_failure;
use rustix::fs::Mode;

use commands::{Command, Common};

#[derive(Parser)]
#[command(
    version,
    about,
    max_term_width = 100,
    after_help = "Examples:\n  hotplate serve --origin /dev/sdb --flash /dev/nvme0n1 --dram 4G\n  hotplate status"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    logging: logging::Logging,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    // Whatever we create holds users' data, or gives control over it.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    cli.logging.start();
    let Err(error) = cli.command.run(cli.common, Cli::command) else {
        return ExitCode::SUCCESS;
    };
    let status = if error.is::<WrongUsage>() { 2 } else { 1 };
    report_failure(&advice::advised(error));
    ExitCode::from(status)
}

#[cfg(test)]
mod tests {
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
                let words = example.split_whitespace().take_while(|word| *word != ">");
                if let Err(error) = Cli::try_parse_from(words) {
                    panic!("{example}: {error}");
                }
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
