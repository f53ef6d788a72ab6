//! `hotplate reload`.

use anyhow::Result;
use hotplate_server::output::say;

use super::Common;

/// Make the server read its configuration again, like SIGHUP, and show how that went
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hotplate reload --state-dir /var/lib/hotplate")]
pub struct Reload {}

impl Reload {
    pub async fn run(self, common: Common) -> Result<()> {
        let mut answer = common.client().await?.post("/v1/reload").await?;
        let keys: Vec<String> = serde_json::from_value(answer["needs_restart"].take())?;
        say("Reloaded.");
        if !keys.is_empty() {
            say(format_args!(
                "These changes take a restart: {}",
                keys.join(", ")
            ));
        }
        Ok(())
    }
}
