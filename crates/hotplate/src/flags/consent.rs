//! The flags for decisions that only an operator can make.

use anyhow::{Result, ensure};
use hotplate_server::config::{self, volume_name};
use hotplate_server::trust;

#[derive(clap::Args)]
#[command(next_help_heading = "After a refusal")]
pub struct Consent {
    /// Take the volume's origin for the right one, though it seems another or was changed; its
    /// dirty data will be written there
    #[arg(long, value_name = "VOLUME", value_parser = volume_name)]
    accept_origin: Vec<String>,
    /// Open flash whose metadata is damaged, with the dirty data that is left
    #[arg(long)]
    accept_damage: bool,
    #[command(flatten)]
    take_over: TakeOver,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Taking over", about = None, long_about = None)]
struct TakeOver {
    /// Open this copy of the cache as the only one, from any machine, and raise its epoch
    #[arg(long = "take-over")]
    is_wanted: bool,
    /// Run this shell command first; it must succeed only once the old server can write no more
    #[arg(long, value_name = "COMMAND", requires = "is_wanted")]
    #[arg(value_parser = not_blank)]
    fence_command: Option<String>,
    /// Your word that the old server can write no more, where no lock shows it
    #[arg(long, requires = "is_wanted")]
    assume_fenced: bool,
    /// Your word that this copy has every write, where no witness shows it
    #[arg(long, requires = "is_wanted")]
    assume_current: bool,
}

/// An unset variable in a script must not pass for a fence.
fn not_blank(line: &str) -> Result<String> {
    ensure!(
        !line.trim().is_empty(),
        "an empty command fences nothing; give one that stops the old server"
    );
    Ok(line.to_owned())
}

impl From<Consent> for config::Consent {
    fn from(flags: Consent) -> Self {
        Self {
            accept_origin: flags.accept_origin,
            accept_damage: flags.accept_damage,
            take_over: trust::TakeOver {
                is_wanted: flags.take_over.is_wanted,
                fence_command: flags.take_over.fence_command,
                assume_fenced: flags.take_over.assume_fenced,
                assume_current: flags.take_over.assume_current,
            },
        }
    }
}
