//! `hotplate format`.

use anyhow::Result;
use hotplate_server::admin::Client;
use hotplate_server::config::{CacheConfig, Source};
use hotplate_server::devices::Devices;
use hotplate_server::offline::{self, Running};

use super::Common;
use crate::flags::{Flags, hiding};

/// Make a device an empty cache
///
/// Blank flash needs no formatting. Without --force, flash with dirty data or with anything that
/// is not hotplate's is refused. A mirror that is named beside it is emptied too.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate format --flash /dev/nvme0n1 --force
  hotplate format --flash cache.img --flash-size 10G --block-size 16K")]
#[command(mut_args = hiding(&["dram", "on_mirror_loss", "scrub_rate"]))]
pub struct Format {
    #[command(flatten)]
    cache: Flags<CacheConfig>,
    /// Destroy whatever the device holds
    #[arg(long)]
    force: bool,
}

impl Format {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let source = Source {
            cache: self.cache.0,
            ..common.source()
        };
        let format = offline::Format::resolve(&source, &**devices.machine(), self.force).await?;
        let client = Client::find(&format.state_dir).await?;
        let server = client.as_ref().map(|client| client as &dyn Running);
        format.run(&devices, server).await
    }
}
