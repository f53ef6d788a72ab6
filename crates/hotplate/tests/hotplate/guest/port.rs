//! An address for a server that ends and comes back.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

pub struct ReservedPort {
    pub address: SocketAddr,
    /// It does not listen, and keeps the port from others while the server is down.
    _socket: OwnedFd,
}

impl ReservedPort {
    pub fn new() -> Self {
        let socket = rustix::net::socket_with(
            AddressFamily::INET,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
        .unwrap();
        sockopt::set_socket_reuseaddr(&socket, true).unwrap();
        rustix::net::bind(&socket, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        let address = rustix::net::getsockname(&socket).unwrap();
        Self {
            address: address.try_into().unwrap(),
            _socket: socket,
        }
    }

    /// Where a guest finds it, through `eth0` or `eth1`. QEMU maps these to our loopback.
    pub fn seen_from_network(&self, network: usize) -> String {
        format!("10.0.{network}.2:{}", self.address.port())
    }
}
