//! Text requests and responses that take several PDUs.

use std::net::SocketAddr;

use hotplate_net::Endpoint;

use crate::text::Exchange;

pub struct TextRequests {
    pub(crate) peer: SocketAddr,
    pub(crate) local: SocketAddr,
    /// The task tag of an exchange that is not over.
    pub(crate) open: Option<u32>,
    pub(crate) exchange: Exchange,
}

impl TextRequests {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self {
            peer: endpoint.peer,
            local: endpoint.local,
            open: None,
            exchange: Exchange::default(),
        }
    }

    /// The portals as this peer can reach them, starting with the one that it uses.
    pub(crate) fn reachable(&self, portals: &[SocketAddr]) -> Vec<SocketAddr> {
        let local = self.local.ip().to_canonical();
        let mut reachable = vec![SocketAddr::new(local, self.local.port())];
        for portal in portals {
            let address = match portal.ip() {
                any if any.is_unspecified() && any.is_ipv4() == local.is_ipv4() => local,
                address
                    if address.is_unspecified()
                        || address.is_loopback() && !local.is_loopback() =>
                {
                    continue;
                }
                address => address,
            };
            let portal = SocketAddr::new(address, portal.port());
            if !reachable.contains(&portal) {
                reachable.push(portal);
            }
        }
        reachable
    }
}
