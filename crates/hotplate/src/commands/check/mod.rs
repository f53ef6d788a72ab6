//! `hotplate check`.

mod configuration;

use anyhow::Result;
use hotplate_server::devices::Devices;
use hotplate_server::offline::{self, Offline};

use super::Common;
use super::offline::FlashArgs;
use super::progress::Bars;
use crate::flags::hiding;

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
        let (source, machine) = (self.flash.source(&common), &**devices.machine());
        if common.config.is_some() && self.flash.flash.is_empty() {
            return configuration::check(&source, machine, self.json).await;
        }
        let offline = Offline::resolve(&source, machine).await?;
        let check = offline::Check { as_json: self.json };
        check.run(&offline, &devices, &Bars).await
    }
}
