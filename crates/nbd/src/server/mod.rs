//! The server: a handshake, and then requests, for each connection.

mod commands;
mod device_export;
mod exports;
mod negotiation;
mod transmission;

use std::io;
use std::net::SocketAddr;

use hotplate_net::{Accepted, Acceptor, Allowance, CancellationToken, Listener, Login};
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::device_export::{Contact, DeviceExport};
pub use self::exports::Exports;
use self::negotiation::{Agreement, Negotiation, Step, Tls};
use crate::wire::{OptionHeader, require};
use crate::{Link, ServerTls};

#[derive(Clone, Default)]
pub struct Server {
    pub exports: Exports,
    pub tls: Option<ServerTls>,
}

/// The other end of a connection, and the terms that it is served on.
pub struct Peer {
    pub address: SocketAddr,
    pub allowance: Allowance,
    pub login: Login,
    pub stop: CancellationToken,
}

impl Server {
    /// Serves until the acceptor is stopped and every connection has ended.
    pub async fn serve(self, acceptor: Acceptor, listeners: Vec<Listener>) -> io::Result<()> {
        let handler = move |accepted: Accepted| {
            let server = self.clone();
            let peer = Peer {
                address: accepted.peer,
                allowance: accepted.allowance,
                login: accepted.login,
                stop: accepted.stop,
            };
            async move { server.serve_stream(accepted.stream, peer).await }
        };
        acceptor.serve("nbd", listeners, handler).await
    }

    /// Serves one connection, from the greeting on.
    pub async fn serve_stream(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        peer: Peer,
    ) -> io::Result<()> {
        let link = Link::new(Box::new(stream), peer.allowance.clone());
        let Some((link, agreement)) = self.negotiate(link, &peer).await? else {
            return Ok(());
        };
        peer.login.complete();
        transmission::serve(link, &agreement, &peer).await
    }

    /// `None` if the client only wanted to look.
    async fn negotiate(
        &self,
        mut link: Link,
        peer: &Peer,
    ) -> io::Result<Option<(Link, Agreement)>> {
        link.replies.push_slice(&Negotiation::greeting());
        let tls = if self.tls.is_some() {
            Tls::Required
        } else {
            Tls::Unavailable
        };
        let mut negotiation =
            Negotiation::new(&self.exports, peer.address.ip(), tls, link.peek(4).await?)?;
        link.received.consume(4);
        loop {
            let header = OptionHeader::parse(link.peek(OptionHeader::LEN).await?)?;
            link.received.consume(OptionHeader::LEN);
            let (answer, step) = negotiation.answer(header.option, link.peek(header.len).await?)?;
            link.received.consume(header.len);
            link.replies.push_data(answer.into());
            match (step, &self.tls) {
                (Step::Transmit(agreement), _) => return Ok(Some((link, agreement))),
                (Step::Abort, _) => return link.close().await.map(|()| None),
                (Step::StartTls, Some(tls)) => {
                    require(
                        link.received.bytes().is_empty(),
                        "plain text after STARTTLS",
                    )?;
                    link.flush().await?;
                    let stream = tls.acceptor.accept(link.into_stream()).await?;
                    link = Link::new(Box::new(stream), peer.allowance.clone());
                }
                _ => {}
            }
        }
    }
}
