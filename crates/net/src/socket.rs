//! TCP sockets: reserving a port, listening on it, and the options of a connection.

use std::io;
use std::net::{self, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, sockopt};

const BACKLOG: i32 = 4096;

/// Bound, so that nobody else gets it, but not listening, so that clients are refused at once.
#[derive(Debug)]
pub struct ReservedPort {
    socket: OwnedFd,
    address: SocketAddr,
}

impl ReservedPort {
    /// `[::]` takes IPv6 alone, so that `0.0.0.0` can be bound beside it.
    pub fn new(address: SocketAddr) -> io::Result<Self> {
        let family = match address {
            SocketAddr::V4(_) => AddressFamily::INET,
            SocketAddr::V6(_) => AddressFamily::INET6,
        };
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(family, SocketType::STREAM, flags, None)?;
        if address.is_ipv6() {
            sockopt::set_ipv6_v6only(&socket, true)?;
        }
        // On to get past the last run's closing connections, then off to keep others out.
        sockopt::set_socket_reuseaddr(&socket, true)?;
        rustix::net::bind(&socket, &address)?;
        sockopt::set_socket_reuseaddr(&socket, false)?;
        let address = rustix::net::getsockname(&socket)?.try_into()?;
        Ok(Self { socket, address })
    }

    /// With the port that the kernel chose, if it was asked for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn listen(self) -> io::Result<Listener> {
        // The kernel looks for conflicts again here, and connections inherit the option.
        sockopt::set_socket_reuseaddr(&self.socket, true)?;
        rustix::net::listen(&self.socket, BACKLOG)?;
        Ok(Listener {
            socket: self.socket.into(),
            address: self.address,
        })
    }
}

/// A listening socket. It needs no runtime, so that a port in use shows before anything starts.
#[derive(Debug)]
pub struct Listener {
    pub(crate) socket: net::TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        ReservedPort::new(address)?.listen()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Makes a socket send at once, and notice a peer that vanished within about a minute.
pub fn tune(stream: &impl AsFd) -> io::Result<()> {
    sockopt::set_tcp_nodelay(stream, true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(30))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(10))?;
    Ok(sockopt::set_tcp_keepcnt(stream, 3)?)
}

/// Whether the error only says that the peer has gone.
pub fn is_disconnect(error: &io::Error) -> bool {
    use io::ErrorKind::{
        BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected, UnexpectedEof,
    };
    matches!(
        error.kind(),
        BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected | UnexpectedEof
    )
}

/// What the kernel knows of the other end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// It has acknowledged all that was sent.
    There,
    Unsure,
    /// It has closed or reset the connection, though what it sent before may still be unread.
    Gone,
}

/// Looks at a TCP socket that something else owns, and that must outlive this.
#[derive(Clone, Copy)]
pub struct PeerWatch(RawFd);

impl PeerWatch {
    pub fn new(stream: &impl AsRawFd) -> Self {
        Self(stream.as_raw_fd())
    }

    /// What has arrived and is not yet read. It is no more than the kernel's buffer holds.
    #[allow(unsafe_code)]
    pub fn unread(self) -> Vec<u8> {
        // SAFETY: the socket outlives this watch.
        let socket = unsafe { BorrowedFd::borrow_raw(self.0) };
        let mut bytes = vec![0; rustix::io::ioctl_fionread(socket).unwrap_or(0) as usize];
        let peeked = rustix::net::recv(
            socket,
            &mut bytes[..],
            RecvFlags::PEEK | RecvFlags::DONTWAIT,
        );
        bytes.truncate(peeked.map_or(0, |(len, _)| len));
        bytes
    }

    #[allow(unsafe_code)]
    pub fn presence(self) -> Presence {
        const ESTABLISHED: u8 = 1;
        let mut len = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: `tcp_info` has only integers, and the kernel writes at most `len` bytes to it.
        let (failed, info) = unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let place = (&raw mut info).cast();
            (
                libc::getsockopt(self.0, libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut len) != 0,
                info,
            )
        };
        match info.tcpi_unacked {
            _ if failed || info.tcpi_state != ESTABLISHED => Presence::Gone,
            0 => Presence::There,
            _ => Presence::Unsure,
        }
    }
}
