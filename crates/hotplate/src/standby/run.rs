//! A standby's life, from its checks to its last write.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use hotplate_cache::{Cache, Role};
use hotplate_nbd::{DeviceExport, ServerTls};
use hotplate_net::{Acceptor, Listener};
use hotplate_policy::Size;
use tokio::signal::unix::{SignalKind, signal};

use super::{Acknowledge, Listeners, MirrorCopy, Standby};
use crate::admin;
use crate::config::{DeviceSpec, ServerConfig};
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::logging::announce;
use crate::signals::StopRequests;
use crate::state::StateDir;
use crate::storage::refuse_origin;

pub struct Setup {
    pub flash: DeviceSpec,
    pub flash_size: Option<Size>,
    pub listen: SocketAddr,
    pub tls_certificates: PathBuf,
    pub acknowledge: Acknowledge,
    pub buffer: usize,
    /// Only for the metrics.
    pub server: ServerConfig,
    pub state_dir: PathBuf,
}

impl Setup {
    pub async fn run(self, devices: Devices) -> Result<()> {
        let (spec, state_dir) = (&self.flash, &self.state_dir);
        let [certificate, key, authority] = ["server-cert.pem", "server-key.pem", "ca-cert.pem"]
            .map(|name| self.tls_certificates.join(name));
        let tls = ServerTls::load(&certificate, &key, Some(&authority))?;
        let listener = listen(self.listen)?;
        let (scrapers, metrics) = metrics_listeners(&self.server)?;
        let mut created = Created::default();
        created.folder(state_dir)?;
        let state = StateDir::lock(state_dir)?;
        let flash = (devices.open_flash(spec, self.flash_size, Use::Write, &mut created)).await?;
        refuse_origin(&flash, &state.get().origins).await?;
        examine(&flash).await?;
        let mut requests = StopRequests::new()?;
        // There is nothing to reload, and by default the signal would end the process unsettled.
        let _hangups = signal(SignalKind::hangup())?;
        let admin = admin::Socket::bind(state_dir)?;
        created.keep();

        let copy = MirrorCopy::new(flash.device.clone(), self.buffer, self.acknowledge);
        let copy = Arc::new(copy);
        let standby = Arc::new(Standby {
            export: Arc::new(DeviceExport::new(copy.clone(), tls)),
            copy: copy.clone(),
            listeners: Listeners {
                mirror: vec![listener.address()],
                metrics: metrics.iter().map(Listener::address).collect(),
            },
            acknowledge: self.acknowledge,
            started: Instant::now(),
        });
        let (acceptor, export) = (Acceptor::default(), standby.export.clone());
        let stop = acceptor.stop.clone();
        let serving = acceptor.serve("standby", vec![listener], move |a| export.clone().serve(a));
        let scraped = standby.clone();
        let scrape = move |accepted| admin::serve_standby_metrics(scraped.clone(), accepted);
        let scraping = scrapers.serve("metrics", metrics, scrape);
        announce(format_args!(
            "Standing by\n{}\n\nReady.",
            standby.status().in_words()
        ));
        crate::systemd::ready("Standing by");
        let until_stopped = async {
            requests.next().await;
            stop.cancel();
            requests.next().await;
        };
        tokio::select! {
            error = copy.behind.persist() => Err(anyhow!(
                "flash {spec} has failed: {error}; replace it, and start the standby again"
            )),
            settled = async { serving.await.and(copy.settle().await) } => Ok(settled?),
            () = until_stopped => Err(anyhow!(
                "stopped without persisting everything; start the standby again, for the primary \
                 to bring it up to date"
            )),
            () = admin.serve_standby(standby.clone()) => Ok(()),
            Err(error) = scraping => Err(error.into()),
            () = standby.report_changes() => Ok(()),
        }?;
        announce(format_args!(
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

fn listen(address: SocketAddr) -> Result<Listener> {
    Listener::bind(address).with_context(|| format!("cannot listen on {address}"))
}

/// The listeners for metrics, and who may use them.
fn metrics_listeners(server: &ServerConfig) -> Result<(Acceptor, Vec<Listener>)> {
    let is_restricted = server.allow_anyone || !server.allow_addresses.is_empty();
    let bind = |address: &SocketAddr| {
        ensure!(
            is_restricted || address.ip().to_canonical().is_loopback(),
            "anyone who can reach {address} could use the metrics; restrict them with \
             --allow-addresses"
        );
        listen(*address)
    };
    let acceptor = Acceptor {
        allow: server.allow_addresses.clone(),
        ..Acceptor::default()
    };
    Ok((
        acceptor,
        server.metrics.iter().map(bind).collect::<Result<_>>()?,
    ))
}
