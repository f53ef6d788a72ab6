//! `hotplate standby`.

mod run;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use hotplate_device::Workers;
use hotplate_policy::Size;
use hotplate_server::WrongUsage;
use hotplate_server::config::{CacheConfig, Section, ServerConfig, Source};
use hotplate_server::devices::Devices;
use hotplate_server::machine::Local;
use hotplate_server::standby::{Acknowledge, Setup};

use super::Common;
use crate::flags::{given, value_of};

/// Keep the second copy of another server's cache, ready to be taken over
///
/// The primary names this standby with `--flash-mirror nbds://HOST:PORT?tls-certificates=DIR`.
/// To take over, stop the standby and run `hotplate serve --take-over` on its flash.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate standby --flash /dev/nvme0n1 --listen 0.0.0.0:10810 --tls-certificates /etc/hotplate/pki")]
pub struct RunStandby {
    /// Where the copy is kept; no smaller than the primary's flash [default: the configuration's]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash"))]
    flash: Option<String>,
    /// Create the flash file at this size if it is missing
    #[arg(long, value_name = "SIZE", value_parser = value_of::<CacheConfig>("flash_size"))]
    flash_size: Option<String>,
    /// Where to listen for the primary
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:10810")]
    listen: SocketAddr,
    /// Holds server-cert.pem, server-key.pem, and ca-cert.pem, which signs the primary's certificate
    #[arg(long, value_name = "DIR")]
    tls_certificates: PathBuf,
    /// When a flush is answered
    #[arg(long, value_name = "WHEN", default_value = "persisted")]
    acknowledge: When,
    /// Memory for writes that are yet to be persisted, 4M to 4G
    #[arg(long, value_name = "SIZE", default_value = "32M", value_parser = buffer_size)]
    buffer: usize,
    /// Where to serve Prometheus metrics [default: the configuration's, or off]
    #[arg(long, value_name = "ADDR,...", value_parser = value_of::<ServerConfig>("metrics"))]
    metrics: Option<String>,
    /// Serve the metrics to these addresses or networks only [default: the configuration's]
    #[arg(long, value_name = "NETWORK,...")]
    #[arg(value_parser = value_of::<ServerConfig>("allow_addresses"))]
    allow_addresses: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum When {
    /// Once the device has the writes
    Persisted,
    /// Once memory has them; they are lost if both machines fail together
    Memory,
}

fn buffer_size(text: &str) -> Result<usize> {
    let Size(bytes) = text.parse()?;
    ensure!((4 << 20..=4 << 30).contains(&bytes), "expected 4M to 4G");
    Ok(bytes.try_into()?)
}

impl RunStandby {
    pub fn run(self, common: &Common) -> Result<()> {
        let source = Source {
            cache: given([("flash", &self.flash), ("flash_size", &self.flash_size)]),
            server: given([
                ("metrics", &self.metrics),
                ("allow_addresses", &self.allow_addresses),
            ]),
            ..common.source()
        };
        let (tables, state_dir) = source.read()?;
        let config = CacheConfig::parse(&tables.cache)?;
        let server = ServerConfig::parse(&tables.server)?;
        let Some(flash) = config.flash else {
            let why = "say where the copy is kept, with --flash DEVICE";
            bail!(WrongUsage(why.into()));
        };
        // One thread, so that no write changes threads on its way to the device.
        let workers = Workers::start(1.try_into().ok()).context("cannot start the worker")?;
        let devices = Devices::new(Local::on(workers.runtime()));
        let setup = Setup {
            flash,
            flash_size: config.flash_size,
            acknowledge: match self.acknowledge {
                When::Persisted => Acknowledge::Persisted,
                When::Memory => Acknowledge::Memory,
            },
            buffer: self.buffer,
            state_dir,
        };
        let run = run::Run {
            setup,
            listen: self.listen,
            tls_certificates: self.tls_certificates,
            server,
        };
        workers.block_on(workers.spawn_next(run.run(devices)))?
    }
}
