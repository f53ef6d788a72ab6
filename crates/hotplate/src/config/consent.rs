//! Decisions that only an operator can make. They are for one run, so they are no keys of the file.

use super::volume_name;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "After a refusal")]
pub struct Consent {
    /// Take the volume's origin for the right one, though it seems another or was changed; its
    /// dirty data will be written there
    #[arg(long, value_name = "VOLUME", value_parser = volume_name)]
    pub accept_origin: Vec<String>,
    /// Open flash whose metadata is damaged, with the dirty data that is left
    #[arg(long)]
    pub accept_damage: bool,
    #[command(flatten)]
    pub take_over: crate::mirror::TakeOver,
}
