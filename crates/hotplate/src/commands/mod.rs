//! The commands, one in each file.

mod abandon;
mod check;
mod completions;
mod drain;
mod flash;
mod format;
mod import_tgt;
mod manual;
mod offline;
mod progress;
mod reload;
mod serve;
mod sim;
mod standby;
mod status;
mod top;
mod volume;

use std::path::PathBuf;

use anyhow::Result;
use hotplate_device::Workers;
use hotplate_server::admin::Client;
use hotplate_server::config::{Source, service};
use hotplate_server::devices::Devices;
use hotplate_server::machine::Local;

pub const COMMON: &str = "For every command";

#[derive(clap::Args)]
pub struct Common {
    /// Folder of the admin socket and local state [default: ./hotplate-data, or else the service's]
    #[arg(long, global = true, value_name = "DIR", help_heading = COMMON)]
    #[arg(env = "HOTPLATE_STATE_DIR", hide_env_values = true)]
    state_dir: Option<PathBuf>,
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE", help_heading = COMMON)]
    config: Option<PathBuf>,
}

impl Common {
    fn source(&self) -> Source {
        Source {
            file: self.config.clone(),
            state_dir: self.state_dir.clone(),
            ..Source::default()
        }
    }

    /// The running server.
    async fn client(&self) -> Result<Client> {
        let state_dir = match &self.state_dir {
            Some(given) => given.clone(),
            None => self.source().read()?.1,
        };
        Client::require(&state_dir).await
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    Serve(serve::Serve),
    Status(status::ShowStatus),
    Top(top::Top),
    #[command(subcommand)]
    Volume(volume::VolumeCommand),
    #[command(subcommand)]
    Flash(flash::FlashCommand),
    Reload(reload::Reload),
    Drain(drain::Drain),
    Check(check::Check),
    Format(format::Format),
    Abandon(abandon::Abandon),
    Standby(standby::RunStandby),
    Sim(Box<sim::Sim>),
    ImportTgt(import_tgt::ImportTgt),
    Completions(completions::Completions),
    Manual(manual::Manual),
}

impl Command {
    pub fn run(self, mut common: Common) -> Result<()> {
        let starts_a_server = matches!(self, Self::Serve(_) | Self::Standby(_));
        if !starts_a_server && common.config.is_none() {
            common.state_dir = common.state_dir.or_else(service::state_dir);
        }
        match self {
            Self::Serve(serve) => serve.run(&common),
            Self::Status(status) => without_devices(status.run(common)),
            Self::Top(top) => without_devices(top.run(common)),
            Self::Volume(volume) => without_devices(volume.run(common)),
            Self::Flash(flash) => without_devices(flash.run(common)),
            Self::Reload(reload) => without_devices(reload.run(common)),
            Self::Drain(drain) => with_devices(|devices| drain.run(common, devices)),
            Self::Check(check) => with_devices(|devices| check.run(common, devices)),
            Self::Format(format) => with_devices(|devices| format.run(common, devices)),
            Self::Abandon(abandon) => with_devices(|devices| abandon.run(common, devices)),
            Self::Standby(standby) => standby.run(&common),
            Self::Sim(sim) => sim.run(&common),
            Self::ImportTgt(import) => import.run(),
            Self::Completions(completions) => completions.run(),
            Self::Manual(manual) => manual.run(),
        }
    }
}

fn without_devices(command: impl Future<Output = Result<()>>) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(command)
}

fn with_devices<F>(command: impl FnOnce(Devices) -> F) -> Result<()>
where
    F: Future<Output = Result<()>>,
{
    let workers = Workers::start(None)?;
    workers.block_on(command(Devices::new(Local::on(workers.runtime()))))
}
