//! The protocols that volumes are served over, and what the configuration says to each.

use std::any::Any;
use std::net::SocketAddr;

use anyhow::Result;
use hotplate_export::{Commons, FrontEnd, FrontEndError, Offer, Serving, Settings};
use hotplate_iscsi::{DiscoverySettings, Iscsi, UnitSettings};
use hotplate_nbd::{ExportSettings, Nbd};
use hotplate_net::{Admission, CannotListen, Portals};

use crate::config::{Config, ServerConfig, TARGET_PREFIX, VolumeConfig};

type Maker = fn(&ServerConfig) -> Result<Box<dyn FrontEnd>>;

const ALL: &[Maker] = &[iscsi, nbd];

fn iscsi(config: &ServerConfig) -> Result<Box<dyn FrontEnd>> {
    let mut limits = hotplate_iscsi::Limits::default();
    limits.command_timeout = limits.command_timeout.min(config.stall_timeout);
    let portals = reserve("iscsi", &config.iscsi, config)?;
    Ok(Box::new(Iscsi::new(portals, limits)))
}

fn nbd(config: &ServerConfig) -> Result<Box<dyn FrontEnd>> {
    let portals = reserve("nbd", &config.nbd, config)?;
    let server = hotplate_nbd::Server {
        tls: config.tls()?,
        patience: config.stall_timeout,
        ..Default::default()
    };
    Ok(Box::new(Nbd { server, portals }))
}

pub(crate) fn volume_settings(volume: &VolumeConfig, config: &Config) -> Settings {
    Settings::default()
        .with(UnitSettings {
            is_served: volume.over_iscsi,
            target: volume.target.clone(),
            lun: volume.lun,
            identity: volume.identity.clone(),
            access: config.access_to(&volume.target).clone(),
        })
        .with(ExportSettings {
            is_served: volume.over_nbd,
            allow: volume.nbd_allow_addresses.clone(),
            is_default: volume.name == config.server.default_export,
        })
}

fn server_settings(config: &Config) -> Settings {
    Settings::default().with(DiscoverySettings {
        access: config.default_access.clone(),
        name_prefix: TARGET_PREFIX.into(),
    })
}

fn reserve(
    service: &'static str,
    addresses: &[SocketAddr],
    config: &ServerConfig,
) -> Result<Portals, CannotListen> {
    let admission = Admission {
        limits: config.limits,
        allow: config.allow_addresses.clone(),
        busy_poll: config.busy_poll,
    };
    Portals::reserve(service, addresses, admission)
}

/// All that a server listens on. The default is nothing.
#[derive(Default)]
pub struct FrontEnds {
    all: Vec<Box<dyn FrontEnd>>,
    pub(crate) metrics: Option<Portals>,
}

impl FrontEnds {
    /// Takes the ports, so that one that is in use shows before anything is changed.
    pub fn reserve(config: &ServerConfig) -> Result<Self> {
        Ok(Self {
            all: ALL.iter().map(|make| make(config)).collect::<Result<_>>()?,
            metrics: Some(reserve("metrics", &config.metrics, config)?),
        })
    }

    pub(crate) fn get<T: FrontEnd>(&self) -> Option<&T> {
        (self.all.iter()).find_map(|one| (&**one as &dyn Any).downcast_ref())
    }

    pub(crate) fn addresses_of(&self, name: &str) -> Vec<SocketAddr> {
        let named = self.all.iter().filter(|one| one.name() == name);
        named.flat_map(|one| one.addresses()).collect()
    }

    pub(crate) fn publish(&self, volumes: &[Offer], config: &Config) -> Result<()> {
        let settings = server_settings(config);
        // One that objects must not keep the others out of date.
        let results = Vec::from_iter(self.all.iter().map(|one| one.publish(volumes, &settings)));
        results
            .into_iter()
            .try_for_each(|result| result.map_err(unboxed))
    }

    pub(crate) fn open(&self, commons: &Commons) -> Result<Vec<Serving>> {
        let opened = self.all.iter().map(|one| one.open(commons.clone()));
        opened.collect::<Result<_, _>>().map_err(unboxed)
    }
}

/// So that `explain` still knows it.
fn unboxed(error: FrontEndError) -> anyhow::Error {
    error
        .downcast::<CannotListen>()
        .map_or_else(anyhow::Error::from_boxed, |error| (*error).into())
}
