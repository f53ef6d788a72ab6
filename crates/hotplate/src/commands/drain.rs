//! `hotplate drain`.

use anyhow::{Result, ensure};
use hotplate_server::admin::Client;
use hotplate_server::config::{self, Source, VolumeConfig, volume_name};
use hotplate_server::devices::Devices;
use hotplate_server::offline::{self, Offline};
use hotplate_server::output::say;

use super::Common;
use super::offline::FlashArgs;
use super::progress::{Bars, with_progress};
use crate::flags::{Consent, value_of};

/// Write dirty data to the origin
///
/// A running server drains and goes on serving. With none running, this works on the flash
/// directly, and takes the volumes out of the cache: their origins are then free for any use.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate drain
  hotplate drain db
  hotplate drain --flash /dev/nvme0n1 --origin /dev/sdb")]
pub struct Drain {
    /// [default: every volume]
    #[arg(value_parser = volume_name)]
    volume: Option<String>,
    #[command(flatten)]
    flash: FlashArgs,
    /// Where the volume's origin is now [default: where it last was]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<VolumeConfig>("origin"))]
    origin: Option<String>,
    #[command(flatten)]
    consent: Consent,
}

impl Drain {
    pub async fn run(self, common: Common, devices: Devices) -> Result<()> {
        let source = Source {
            consent: self.consent.into(),
            ..self.flash.source(&common)
        };
        let offline = Offline::resolve(&source, &**devices.machine()).await?;
        let drain = offline::Drain {
            volume: self.volume,
            origin: self.origin,
        };
        match Client::find(&offline.state_dir).await? {
            Some(client) => through_server(&drain, &source, &client).await,
            None => drain.run(&offline, &devices, &Bars).await,
        }
    }
}

async fn through_server(drain: &offline::Drain, source: &Source, client: &Client) -> Result<()> {
    let config::Consent {
        accept_origin,
        accept_damage,
        take_over,
    } = &source.consent;
    ensure!(
        drain.origin.is_none()
            && accept_origin.is_empty()
            && !accept_damage
            && !take_over.is_wanted,
        "--origin, --accept-origin, --accept-damage and --take-over need the server stopped; \
             stop it, and drain again"
    );
    let status = client.status().await?;
    let serving = status.server.flash.as_deref().unwrap_or("none");
    ensure!(
        source
            .cache
            .get("flash")
            .is_none_or(|flash| flash == serving),
        "the server in this state folder has the flash {serving}; stop it to drain another"
    );
    let path = match &drain.volume {
        Some(name) => format!("/v1/volumes/{name}/drain"),
        None => "/v1/drain".to_owned(),
    };
    with_progress(client, drain.volume.as_deref(), client.post(&path)).await?;
    say(
        "Drained. The server goes on serving; to use an origin without it, remove the \
             volume, or stop the server and drain again.",
    );
    Ok(())
}
