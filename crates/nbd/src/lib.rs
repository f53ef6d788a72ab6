//! NBD: the wire format, a server for volumes, and a client that is a device.

mod client;
mod front_end;
mod server;
mod tls;
pub mod wire;

pub use client::{NbdDevice, NbdUrl};
pub use front_end::{ExportSettings, Nbd};
pub use server::{Contact, DeviceExport, Exports, Server};
pub use tls::ServerTls;

use tokio::io::{AsyncRead, AsyncWrite};

/// A socket, with or without TLS.
trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

type Link = hotplate_net::Link<Box<dyn Stream>>;
