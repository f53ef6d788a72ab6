//! `hotplate standby`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hotplate_cache::{Cache, Role};
use hotplate_device::Workers;
use hotplate_nbd::{DeviceExport, ServerTls};
use hotplate_net::{Acceptor, Listener};
use hotplate_policy::Size;

use super::Common;
use super::serve::StopRequests;
use crate::config::{CacheConfig, DeviceSpec, Section, Source, value_of};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::output::say;
use crate::standby::{Acknowledge, MirrorCopy, Standby};
use crate::state::StateDir;
use crate::{WrongUsage, admin};

/// Keep the second copy of another server's log, ready to be taken over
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
    acknowledge: Acknowledge,
    /// Memory for writes that are yet to be persisted, 4M to 4G
    #[arg(long, value_name = "SIZE", default_value = "32M", value_parser = buffer_size)]
    buffer: usize,
}

fn buffer_size(text: &str) -> Result<usize> {
    let Size(bytes) = text.parse()?;
    ensure!((4 << 20..=4 << 30).contains(&bytes), "expected 4M to 4G");
    Ok(bytes.try_into()?)
}

impl RunStandby {
    pub fn run(self, common: &Common) -> Result<()> {
        let flags = [("flash", &self.flash), ("flash_size", &self.flash_size)].into_iter();
        let given = flags.filter_map(|(key, value)| Some((key.to_owned(), value.clone()?)));
        let source = Source {
            cache: given.collect(),
            ..common.source()
        };
        let (tables, state_dir) = source.read()?;
        let config = CacheConfig::parse(&tables.cache)?;
        let Some(flash) = config.flash else {
            let why = "say where the copy is kept, with --flash DEVICE";
            bail!(WrongUsage(why.into()));
        };
        // One thread, so that no write changes threads on its way to the device.
        let workers = Workers::start(1.try_into().ok()).context("cannot start the worker")?;
        let devices = Devices::new(workers.runtime());
        let running = self.stand_by(devices, state_dir, flash, config.flash_size);
        workers.block_on(workers.spawn_next(running))?
    }

    async fn stand_by(
        self,
        devices: Devices,
        state_dir: PathBuf,
        spec: DeviceSpec,
        size: Option<Size>,
    ) -> Result<()> {
        let [certificate, key, authority] = ["server-cert.pem", "server-key.pem", "ca-cert.pem"]
            .map(|name| self.tls_certificates.join(name));
        let tls = ServerTls::load(&certificate, &key, Some(&authority))?;
        let listener = Listener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let mut created = Created::default();
        created.folder(&state_dir)?;
        let _state = StateDir::lock(&state_dir)?;
        let flash = (devices.open_flash(&spec, size, Use::Write, &mut created)).await?;
        examine(&flash).await?;
        let mut requests = StopRequests::new()?;
        let admin = admin::Socket::bind(&state_dir)?;
        created.keep();

        let copy = MirrorCopy::new(flash.device.clone(), self.buffer, self.acknowledge);
        let copy = Arc::new(copy);
        let standby = Arc::new(Standby {
            export: Arc::new(DeviceExport::new(copy.clone(), tls)),
            copy: copy.clone(),
            listener: listener.address(),
            acknowledge: self.acknowledge,
            started: Instant::now(),
        });
        let (acceptor, export) = (Acceptor::default(), standby.export.clone());
        let stop = acceptor.stop.clone();
        let serving = acceptor.serve("standby", vec![listener], move |a| export.clone().serve(a));
        say(format_args!(
            "Standing by\n{}\n\nReady.",
            standby.status().in_words()
        ));
        let until_stopped = async {
            requests.next().await;
            stop.cancel();
            requests.next().await;
        };
        tokio::select! {
            error = copy.behind.persist() => Err(anyhow!("flash {spec} has failed: {error}")),
            settled = async { serving.await.and(copy.settle().await) } => Ok(settled?),
            () = until_stopped => Err(anyhow!("stopped without persisting everything")),
            () = admin.serve_standby(standby.clone()) => Ok(()),
            () = standby.report_changes() => Ok(()),
        }?;
        say(format_args!(
            "Stopped, with everything persisted. Primary: {}.",
            standby.status().primary_in_words()
        ));
        Ok(())
    }
}

/// Fails for a device that holds something foreign. Whether a cache may be overwritten is for
/// the primary to judge, which knows its own.
async fn examine(flash: &Opened) -> Result<()> {
    let label = Cache::label(flash.device.clone()).await?;
    if label.is_some_and(|label| label.may_lack_writes && label.role == Role::Mirror) {
        tracing::warn!(
            "flash {} may lack writes that were acknowledged from memory, until the primary has \
             brought it up to date",
            flash.spec
        );
    }
    Ok(())
}
