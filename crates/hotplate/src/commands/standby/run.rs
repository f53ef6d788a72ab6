//! A standby's life, from its checks to its last write.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use hotplate_nbd::ServerTls;
use hotplate_net::{Acceptor, Listener};
use hotplate_server::admin;
use hotplate_server::config::ServerConfig;
use hotplate_server::created::Created;
use hotplate_server::devices::Devices;
use hotplate_server::report::announce;
use hotplate_server::standby::{HeldCopy, Listeners, Setup, Standby};
use tokio::signal::unix::{SignalKind, signal};

use crate::signals::StopRequests;

pub struct Run {
    pub setup: Setup,
    pub listen: SocketAddr,
    pub tls_certificates: PathBuf,
    /// Only for the metrics.
    pub server: ServerConfig,
}

impl Run {
    pub async fn run(self, devices: Devices) -> Result<()> {
        let [certificate, key, authority] = ["server-cert.pem", "server-key.pem", "ca-cert.pem"]
            .map(|name| self.tls_certificates.join(name));
        let tls = ServerTls::load(&certificate, &key, Some(&authority))?;
        let listener = listen(self.listen)?;
        let (scrapers, metrics) = metrics_listeners(&self.server)?;
        let mut created = Created::default();
        let held = HeldCopy::open(&devices, &self.setup, &mut created).await?;
        let mut requests = StopRequests::new()?;
        // There is nothing to reload, and by default the signal would end the process unsettled.
        let _hangups = signal(SignalKind::hangup())?;
        let admin = admin::Socket::bind(&self.setup.state_dir)?;
        created.keep();

        let listeners = Listeners {
            mirror: vec![listener.address()],
            metrics: metrics.iter().map(Listener::address).collect(),
        };
        let standby = Arc::new(Standby::new(&held, tls, listeners));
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
        hotplate_server::systemd::ready("Standing by");
        let until_stopped = async {
            requests.next().await;
            stop.cancel();
            requests.next().await;
        };
        tokio::select! {
            error = held.persist() => Err(error),
            settled = async {
                let (served, settled) = (serving.await, held.settle().await);
                served.map_err(Into::into).and(settled)
            } => settled,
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
