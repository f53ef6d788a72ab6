//! The flags that every command takes.

use std::path::PathBuf;

use anyhow::Result;
use hotplate_server::admin::Client;
use hotplate_server::config::Source;

pub const COMMON: &str = "For every command";

#[derive(clap::Args)]
pub struct Common {
    /// Folder of the admin socket and local state [default: ./hotplate-data, or else the service's]
    #[arg(long, global = true, value_name = "DIR", help_heading = COMMON)]
    #[arg(env = "HOTPLATE_STATE_DIR", hide_env_values = true)]
    pub(crate) state_dir: Option<PathBuf>,
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE", help_heading = COMMON)]
    pub(crate) config: Option<PathBuf>,
}

impl Common {
    pub(crate) fn source(&self) -> Source {
        Source {
            file: self.config.clone(),
            state_dir: self.state_dir.clone(),
            ..Source::default()
        }
    }

    /// The running server.
    pub(crate) async fn client(&self) -> Result<Client> {
        let state_dir = match &self.state_dir {
            Some(given) => given.clone(),
            None => self.source().read()?.1,
        };
        Client::require(&state_dir).await
    }
}
