//! `hotplate volume`.

use std::ops::Range;

use anyhow::{Result, bail};
use hotplate_policy::Size;
use hotplate_server::WrongUsage;
use hotplate_server::config::{
    Section, VolumeConfig, current_name, json, to_toml, unknown_key, volume_name,
};
use hotplate_server::output::{bytes, ranges, say, say_json};
use hyper::Method;
use serde_json::{Value, json};

use super::Common;
use super::progress::with_progress;
use crate::flags::{Flags, hiding};

#[rustfmt::skip]
const FIXED_KEYS: &[&str] = &[
    "origin", "origin_size", "sector_size",
    "scsi_vendor", "scsi_product", "scsi_revision", "scsi_serial", "scsi_id", "scsi_naa",
];

/// Add, change or remove volumes while the server runs
///
/// Changes survive a restart. Each holds until the same key is edited in the configuration.
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  hotplate volume add db --origin /dev/sdb --priority 8")]
pub enum VolumeCommand {
    /// Start serving another volume
    #[command(after_help = "\
Examples:
  hotplate volume add db --origin /dev/sdb --priority 8
  hotplate volume add scratch --origin scratch.img --origin-size 10G --target db --lun 1")]
    Add {
        #[arg(value_parser = volume_name)]
        name: String,
        #[command(flatten)]
        settings: Flags<VolumeConfig>,
    },
    /// Change a volume's settings; leaving write-back drains it
    #[command(after_help = "\
Examples:
  hotplate volume set db --mode write-through --priority 2
  hotplate volume set db --unset priority")]
    #[command(mut_args = hiding(FIXED_KEYS))]
    Set {
        #[arg(value_parser = volume_name)]
        name: String,
        /// Return a setting to its default
        #[arg(long, value_name = "KEY", value_parser = known_key)]
        unset: Vec<String>,
        #[command(flatten)]
        settings: Flags<VolumeConfig>,
    },
    /// Show the settings that a volume was given, as they would be written in the file
    #[command(after_help = "Example:\n  hotplate volume show db")]
    Show {
        #[arg(value_parser = volume_name)]
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Grow a volume to the size of its origin, and tell the initiators
    #[command(after_help = "\
Examples:
  hotplate volume resize db
  hotplate volume resize scratch --size 20G")]
    Resize {
        #[arg(value_parser = volume_name)]
        name: String,
        /// First extend the origin, which must be a file, to this size
        #[arg(long)]
        size: Option<Size>,
    },
    /// Drain a volume and stop serving it; its origin is then free for any use
    #[command(after_help = "Example:\n  hotplate volume remove scratch")]
    Remove {
        #[arg(value_parser = volume_name)]
        name: String,
    },
    /// List the byte ranges that were lost with flash, by first and last byte
    #[command(after_help = "Example:\n  hotplate volume lost db")]
    Lost {
        #[arg(value_parser = volume_name)]
        name: String,
        /// Print JSON, where `end` is the byte after the last
        #[arg(long)]
        json: bool,
    },
    /// Release a volume's SCSI reservations, and forget the registrations
    #[command(after_help = "Example:\n  hotplate volume clear-reservations db")]
    ClearReservations {
        #[arg(value_parser = volume_name)]
        name: String,
    },
}

impl VolumeCommand {
    pub async fn run(self, common: Common) -> Result<()> {
        self.check_usage()?;
        let client = common.client().await?;
        let path = |name: &str, rest: &str| format!("/v1/volumes/{name}{rest}");
        match self {
            Self::Add { name, settings } => {
                let mut body = json!(settings.0);
                body["name"] = json!(name);
                client.call(Method::POST, "/v1/volumes", Some(body)).await?;
                say(format_args!("Volume {name} is being served."));
            }
            Self::Set {
                name,
                unset,
                settings,
            } => {
                let (path, mut body) = (path(&name, ""), json!(settings.0));
                unset.iter().for_each(|key| body[key] = Value::Null);
                let drains = settings
                    .0
                    .get("mode")
                    .is_some_and(|mode| mode != "write-back");
                let setting = client.call(Method::PATCH, &path, Some(body));
                match drains {
                    true => with_progress(&client, Some(&name), setting).await?,
                    false => setting.await?,
                };
                say(format_args!("Volume {name} has its new settings."));
            }
            Self::Show { name, json } => {
                let settings = client.call(Method::GET, &path(&name, ""), None).await?;
                if json {
                    say_json(&settings);
                } else {
                    let table =
                        to_toml::<VolumeConfig>(&json::given(serde_json::from_value(settings)?)?);
                    say(format_args!("[[volume]]\n{table}"));
                }
            }
            Self::Resize { name, size } => {
                let body = Some(json!({ "size": size }));
                let answer = client
                    .call(Method::POST, &path(&name, "/resize"), body)
                    .await?;
                let size = bytes(answer["size_bytes"].as_u64().unwrap_or(0));
                say(format_args!("Volume {name} has {size}."));
            }
            Self::Remove { name } => {
                let path = path(&name, "");
                with_progress(
                    &client,
                    Some(&name),
                    client.call(Method::DELETE, &path, None),
                )
                .await?;
                say(format_args!("Volume {name} is removed."));
            }
            Self::Lost { name, json } => {
                let answer = client
                    .call(Method::GET, &path(&name, "/lost"), None)
                    .await?;
                let lost: Vec<Range<u64>> = serde_json::from_value(answer["lost"].clone())?;
                match json {
                    true => say_json(&answer),
                    false => lost.chunks(1).map(ranges).for_each(say),
                }
            }
            Self::ClearReservations { name } => {
                client
                    .call(Method::DELETE, &path(&name, "/reservations"), None)
                    .await?;
                say(format_args!(
                    "Volume {name} has no reservations or registrations."
                ));
            }
        }
        Ok(())
    }

    fn check_usage(&self) -> Result<()> {
        match self {
            Self::Add { settings, .. } if !settings.0.contains_key("origin") => {
                bail!(WrongUsage("a new volume needs --origin DEVICE".into()))
            }
            Self::Set {
                unset, settings, ..
            } if unset.is_empty() && settings.0.is_empty() => {
                bail!(WrongUsage(
                    "say what to set, such as --priority 8; see --help".into()
                ))
            }
            _ => Ok(()),
        }
    }
}

fn known_key(text: &str) -> Result<String, String> {
    let name = current_name(&text.replace('-', "_")).to_owned();
    let known = || VolumeConfig::keys().into_iter().map(|key| key.name);
    VolumeConfig::key(&name).ok_or_else(|| unknown_key(text, known()))?;
    Ok(name)
}
