//! `hotplate check`.

mod configuration;
mod flash;

use anyhow::Result;

use super::Common;
use super::offline::FlashArgs;
use crate::config::hiding;
use crate::devices::Devices;

/// Check a configuration file or a flash, and change nothing
///
/// With --config, checks the file, the secrets and certificates that it names, and how it fits
/// with the changes made by `hotplate volume`; a server may be running. Otherwise reads all
/// that the flash of a stopped server holds, and lists its volumes and any damage.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate check --config hotplate.toml
  hotplate check --flash /dev/nvme0n1")]
#[command(mut_args = hiding(&["dram"]))]
pub struct Check {
    #[command(flatten)]
    flash: FlashArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        match (&common.config, &self.flash.flash) {
            (Some(_), None) => configuration::check(&self.flash.source(&common), self.json),
            _ => flash::check(&self.flash.resolve(&common)?, &devices, self.json).await,
        }
    }
}
