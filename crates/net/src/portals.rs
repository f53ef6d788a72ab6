//! The TCP addresses of one service: reserved before anything is changed, and opened after recovery.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hotplate_export::{Commons, Serving};
use parking_lot::Mutex;

use crate::{Accepted, Acceptor, AllowList, Limits, Pacing, ReservedPort};

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}")]
pub struct CannotListen {
    pub service: &'static str,
    pub address: SocketAddr,
    pub cause: io::Error,
}

/// Who gets a connection, and how it is run.
#[derive(Clone, Default)]
pub struct Admission {
    pub limits: Limits,
    pub allow: AllowList,
    pub busy_poll: Duration,
}

pub struct Portals {
    service: &'static str,
    addresses: Vec<SocketAddr>,
    /// Until they are opened.
    ports: Mutex<Vec<ReservedPort>>,
    admission: Admission,
}

impl Portals {
    pub fn reserve(
        service: &'static str,
        addresses: &[SocketAddr],
        admission: Admission,
    ) -> Result<Self, CannotListen> {
        let reserve = |&address| {
            ReservedPort::new(address).map_err(|cause| CannotListen {
                service,
                address,
                cause,
            })
        };
        let ports: Vec<_> = addresses.iter().map(reserve).collect::<Result<_, _>>()?;
        Ok(Self {
            service,
            addresses: ports.iter().map(ReservedPort::address).collect(),
            ports: Mutex::new(ports),
            admission,
        })
    }

    pub fn service(&self) -> &'static str {
        self.service
    }

    /// With the ports that the kernel chose.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.addresses.clone()
    }

    /// Listens at once. The future runs `handler` for each connection.
    pub fn open<H, F>(&self, commons: Commons, handler: H) -> Result<Serving, CannotListen>
    where
        H: Fn(Accepted) -> F + Send + Sync + 'static,
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let service = self.service;
        let listen = |port: ReservedPort| {
            let address = port.address();
            port.listen().map_err(|cause| CannotListen {
                service,
                address,
                cause,
            })
        };
        let ports = std::mem::take(&mut *self.ports.lock());
        let listeners = ports.into_iter().map(listen).collect::<Result<_, _>>()?;
        let Admission {
            limits,
            allow,
            busy_poll,
        } = self.admission.clone();
        let Commons {
            budget,
            lease,
            spawn,
            stop,
        } = commons;
        let pacing = Pacing { lease, busy_poll };
        let acceptor = Acceptor {
            limits,
            allow,
            budget,
            pacing,
            spawn,
            stop,
        };
        Ok(Box::pin(acceptor.serve(service, listeners, handler)))
    }
}
