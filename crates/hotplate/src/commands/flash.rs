//! `hotplate flash`.

use anyhow::Result;
use hotplate_policy::Size;
use hotplate_server::config::CacheConfig;
use hotplate_server::output::say;
use hyper::Method;
use serde_json::json;

use super::Common;
use crate::flags::value_of;

/// Change the flash of the running server
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  hotplate flash attach /dev/nvme1n1")]
pub enum FlashCommand {
    /// Start caching on a blank device, where the flash has failed or there is none
    #[command(after_help = "Example:\n  hotplate flash attach /dev/nvme1n1")]
    Attach {
        #[arg(value_parser = value_of::<CacheConfig>("flash"))]
        device: String,
        /// Create the file at this size if it is missing
        #[arg(long, value_name = "SIZE")]
        flash_size: Option<Size>,
    },
}

impl FlashCommand {
    pub async fn run(self, common: Common) -> Result<()> {
        let Self::Attach { device, flash_size } = self;
        let body = json!({ "flash": device, "flash_size": flash_size });
        let client = common.client().await?;
        client.call(Method::PUT, "/v1/flash", Some(body)).await?;
        say(format_args!(
            "Caching on {device}. Make it the `flash` of the configuration, or the next start may \
             be refused."
        ));
        Ok(())
    }
}
