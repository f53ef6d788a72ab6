//! `hotplate abandon`.

use anyhow::Result;
use hotplate_server::admin::Client;
use hotplate_server::config::{Source, VolumeConfig, volume_name};
use hotplate_server::devices::Devices;
use hotplate_server::offline::{self, Offline, Running};

use super::Common;
use super::offline::FlashArgs;
use crate::flags::{Consent, value_of};

/// Give up dirty data that cannot be drained, so that its origin can be served again
///
/// That is the first of these that there is: out-of-date data on the flash given with --flash; data
/// on a cache that is absent, blank or replaced; ranges that were lost when a flash failed; any
/// other dirty data on that flash. It says what will be lost, and asks first.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate abandon disk0
  hotplate abandon db --flash /dev/nvme0n1 --yes")]
pub struct Abandon {
    /// [default: every volume concerned]
    #[arg(value_parser = volume_name)]
    volume: Option<String>,
    #[command(flatten)]
    flash: FlashArgs,
    /// Only the volume of this origin
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<VolumeConfig>("origin"))]
    origin: Option<String>,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    consent: Consent,
}

impl Abandon {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let source = Source {
            consent: self.consent.into(),
            ..self.flash.source(&common)
        };
        let offline = Offline::resolve(&source, &**devices.machine()).await?;
        let abandon = offline::Abandon {
            volume: self.volume,
            origin: self.origin,
            flash: self.flash.flash.into_iter().next(),
            yes: self.yes,
        };
        let client = Client::find(&offline.state_dir).await?;
        let server = client.as_ref().map(|client| client as &dyn Running);
        abandon.run(&offline, &devices, server).await
    }
}
