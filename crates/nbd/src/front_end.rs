//! Turns the server's volumes into NBD exports.

use std::net::SocketAddr;

use hotplate_export::{Commons, FrontEnd, FrontEndError, Offer, Serving, Settings};
use hotplate_net::{AllowList, Portals};

use crate::Server;

/// How a volume is offered.
pub struct ExportSettings {
    pub is_served: bool,
    pub allow: AllowList,
    /// It is what a client gets that names no export.
    pub is_default: bool,
}

pub struct Nbd {
    pub server: Server,
    pub portals: Portals,
}

impl FrontEnd for Nbd {
    fn name(&self) -> &'static str {
        self.portals.service()
    }

    fn addresses(&self) -> Vec<SocketAddr> {
        self.portals.addresses()
    }

    fn publish(&self, volumes: &[Offer], _: &Settings) -> Result<(), FrontEndError> {
        let (mut wanted, mut default) = (Vec::new(), None);
        for volume in volumes {
            if let (Some(export), Some(settings)) =
                (&volume.export, volume.settings.get::<ExportSettings>())
                && settings.is_served
            {
                wanted.push((export.clone(), settings.allow.clone()));
                default = default.or(settings.is_default.then(|| export.disk().name()));
            }
        }
        self.server.exports.replace_all(wanted);
        self.server.exports.set_default(default);
        Ok(())
    }

    fn open(&self, commons: Commons) -> Result<Serving, FrontEndError> {
        let server = self.server.clone();
        Ok(self.portals.open(commons, move |accepted| {
            server.clone().serve_accepted(accepted)
        })?)
    }
}
