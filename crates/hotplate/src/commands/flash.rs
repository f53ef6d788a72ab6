//! `hotplate flash`.

use anyhow::Result;
use hotplate_flash::{MemberState, MemberStatus};
use hotplate_policy::Size;
use hotplate_server::config::CacheConfig;
use hotplate_server::output::{bytes, say, table};
use hyper::Method;
use serde_json::json;

use super::Common;
use crate::flags::value_of;

/// Change the flash of the running server
#[derive(clap::Subcommand)]
#[command(after_help = "\
Example, which replaces an SSD while clients stay connected:
  hotplate flash add /dev/nvme1n1
  hotplate flash remove /dev/nvme0n1")]
pub enum FlashCommand {
    /// Show the devices of the cache
    #[command(after_help = "Example:\n  hotplate flash list")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a blank device part of the cache
    #[command(after_help = "Example:\n  hotplate flash add /dev/nvme1n1")]
    Add {
        #[arg(value_parser = value_of::<CacheConfig>("flash"))]
        device: String,
        /// Create the file at this size if it is missing
        #[arg(long, value_name = "SIZE")]
        flash_size: Option<Size>,
    },
    /// Move a device's data to the others, and take it out of the cache
    #[command(after_help = "Example:\n  hotplate flash remove /dev/nvme0n1")]
    Remove {
        #[arg(value_parser = value_of::<CacheConfig>("flash"))]
        device: String,
        /// Give up the dirty data on it that cannot be read
        #[arg(long)]
        force: bool,
    },
    /// Start caching on blank devices, where the flash has failed or there is none
    #[command(after_help = "Example:\n  hotplate flash attach /dev/nvme1n1")]
    Attach {
        #[arg(required = true, value_parser = value_of::<CacheConfig>("flash"))]
        device: Vec<String>,
        /// Create the file at this size if it is missing
        #[arg(long, value_name = "SIZE")]
        flash_size: Option<Size>,
    },
}

impl FlashCommand {
    pub async fn run(self, common: Common) -> Result<()> {
        let client = common.client().await?;
        match self {
            Self::List { json } => {
                let answer = client.call(Method::GET, "/v1/flash", None).await?;
                match json {
                    true => say(format_args!("{answer:#}")),
                    false => say(list(&serde_json::from_value::<Vec<_>>(
                        answer["flash_devices"].clone(),
                    )?)),
                }
            }
            Self::Add { device, flash_size } => {
                let body = json!({ "flash": device, "flash_size": flash_size });
                client
                    .call(Method::POST, "/v1/flash/add", Some(body))
                    .await?;
                say(format_args!(
                    "Caching on {device} too. Add it to the `flash` of the configuration."
                ));
            }
            Self::Remove { device, force } => {
                let body = json!({ "flash": device, "force": force });
                client
                    .call(Method::POST, "/v1/flash/remove", Some(body))
                    .await?;
                say(format_args!(
                    "{device} is no longer used. Make sure that the `flash` of the configuration names one that is."
                ));
            }
            Self::Attach { device, flash_size } => {
                let body = json!({ "flash": device, "flash_size": flash_size });
                client.call(Method::PUT, "/v1/flash", Some(body)).await?;
                say(format_args!(
                    "Caching on {}. Make it the `flash` of the configuration, or the next start may be refused.",
                    device.join(" and ")
                ));
            }
        }
        Ok(())
    }
}

fn list(members: &[MemberStatus]) -> String {
    let row = |member: &MemberStatus| {
        let state = match member.state {
            MemberState::Working => "working",
            MemberState::Leaving => "leaving",
            MemberState::Failed => "FAILED",
        };
        let sizes = [
            member.size_bytes,
            member.used_bytes,
            member.dirty_bytes,
            member.written_bytes,
        ];
        let [size, used, dirty, written] = sizes.map(bytes);
        [
            member.device.clone(),
            state.into(),
            size,
            used,
            dirty,
            written,
        ]
    };
    let head = ["DEVICE", "STATE", "SIZE", "USED", "DIRTY", "WRITTEN"].map(String::from);
    table(&Vec::from_iter(
        [head].into_iter().chain(members.iter().map(row)),
    ))
}
