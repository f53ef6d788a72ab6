//! The commands, one in each file.

mod abandon;
mod check;
mod common;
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

pub use self::common::COMMON;
pub use self::common::Common;

use anyhow::Result;
use hotplate_device::Workers;
use hotplate_server::config::service;
use hotplate_server::devices::Devices;
use hotplate_server::machine::Local;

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
    /// `cli` describes the whole command line.
    pub fn run(self, mut common: Common, cli: fn() -> clap::Command) -> Result<()> {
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
            Self::Completions(completions) => completions.run(cli()),
            Self::Manual(manual) => manual.run(cli()),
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
