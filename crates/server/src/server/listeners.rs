//! The TCP listeners: reserved before anything is changed, opened together after recovery.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use futures::FutureExt;
use hotplate_net::{Acceptor, Budget, CancellationToken, Listener, Pacing, ReservedPort, Spawn};

use super::Server;
use crate::admin;
use crate::config::ServerConfig;
use crate::status::Addresses;

pub struct Ports {
    iscsi: Vec<ReservedPort>,
    nbd: Vec<ReservedPort>,
    metrics: Vec<ReservedPort>,
}

impl Ports {
    pub fn reserve(config: &ServerConfig) -> Result<Self> {
        let reserve = |flag, addresses: &[SocketAddr]| {
            let one =
                |&address| ReservedPort::new(address).map_err(|e| cannot_listen(flag, address, e));
            addresses.iter().map(one).collect::<Result<Vec<_>>>()
        };
        Ok(Self {
            iscsi: reserve("iscsi", &config.iscsi)?,
            nbd: reserve("nbd", &config.nbd)?,
            metrics: reserve("metrics", &config.metrics)?,
        })
    }

    /// With the ports that the kernel chose.
    pub fn addresses(&self) -> Addresses {
        let of = |ports: &[ReservedPort]| ports.iter().map(ReservedPort::address).collect();
        Addresses {
            iscsi: of(&self.iscsi),
            nbd: of(&self.nbd),
            metrics: of(&self.metrics),
        }
    }

    /// Listens. The future serves, and after `stop` ends with the last connection.
    pub fn open(
        self,
        server: Arc<Server>,
        spawn: Spawn,
        stop: CancellationToken,
    ) -> Result<impl Future<Output = io::Result<()>>> {
        let iscsi = listen("iscsi", self.iscsi)?;
        let nbd = listen("nbd", self.nbd)?;
        let metrics = listen("metrics", self.metrics)?;
        let config = server.config();
        let acceptor = Acceptor {
            limits: config.server.limits,
            allow: config.server.allow_addresses.clone(),
            budget: Budget::default(),
            pacing: Pacing {
                gate: Some(crate::machine::local::ceph::gate()),
                busy_poll: config.server.busy_poll,
            },
            spawn,
            stop: stop.clone(),
        };
        let target = server.iscsi.clone();
        let iscsi = (acceptor.clone()).serve("iscsi", iscsi, move |a| target.clone().serve(a));
        let nbd = server.nbd.clone().serve(acceptor.clone(), nbd);
        let scrape = move |accepted| admin::serve_metrics(server.clone(), accepted);
        let metrics = acceptor.serve("metrics", metrics, scrape);
        // With every listener off, the others end at once.
        let stopped = stop.cancelled_owned().map(Ok);
        Ok(async { futures::try_join!(iscsi, nbd, metrics, stopped).map(drop) })
    }
}

fn listen(flag: &str, ports: Vec<ReservedPort>) -> Result<Vec<Listener>> {
    let one = |port: ReservedPort| {
        let address = port.address();
        port.listen()
            .map_err(|error| cannot_listen(flag, address, error))
    };
    ports.into_iter().map(one).collect()
}

fn cannot_listen(flag: &str, address: SocketAddr, error: io::Error) -> anyhow::Error {
    let why = match error.kind() {
        ErrorKind::AddrInUse => "the port is in use; stop what uses it, or".to_owned(),
        ErrorKind::AddrNotAvailable => "this machine has no such address;".to_owned(),
        _ => format!("{error};"),
    };
    anyhow!("cannot listen on {address}: {why} give --{flag} another address, or `off`")
}
