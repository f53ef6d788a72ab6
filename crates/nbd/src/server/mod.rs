//! The server: a handshake, and then requests, for each connection.

mod commands;
mod device_export;
mod exports;
mod haggling;
mod liveness;
mod negotiation;
mod transmission;

use self::haggling::{greet, next_option};
use std::io;
use std::time::Duration;

use hotplate_net::{Accepted, Acceptor, Endpoint, Listener, PeerWatch};
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::device_export::{Contact, DeviceExport};
pub use self::exports::Exports;
use self::negotiation::{Agreement, Negotiation, Step, Tls};
use crate::{Link, ServerTls};

#[derive(Clone, Default)]
pub struct Server {
    pub exports: Exports,
    pub tls: Option<ServerTls>,
    /// How long a request waits for a device that is away. No client retries an error.
    pub patience: Duration,
}

impl Server {
    /// Serves until the acceptor is stopped and every connection has ended.
    pub async fn serve(self, acceptor: Acceptor, listeners: Vec<Listener>) -> io::Result<()> {
        let handler = move |accepted| self.clone().serve_accepted(accepted);
        acceptor.serve("nbd", listeners, handler).await
    }

    pub(crate) async fn serve_accepted(self, accepted: Accepted) -> io::Result<()> {
        let peer = Some(PeerWatch::new(&accepted.stream));
        self.serve_watched(accepted.stream, accepted.endpoint, peer)
            .await
    }

    /// Serves one connection, from the greeting on.
    pub async fn serve_stream(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        endpoint: Endpoint,
    ) -> io::Result<()> {
        self.serve_watched(stream, endpoint, None).await
    }

    async fn serve_watched(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        endpoint: Endpoint,
        peer: Option<PeerWatch>,
    ) -> io::Result<()> {
        let link: Link = endpoint.link(Box::new(stream));
        let Some((link, agreement)) = self.negotiate(link, &endpoint).await? else {
            return Ok(());
        };
        endpoint.login.complete();
        transmission::serve(link, &agreement, &endpoint, self.patience, peer).await
    }

    /// `None` if the client only wanted to look.
    async fn negotiate(
        &self,
        mut link: Link,
        endpoint: &Endpoint,
    ) -> io::Result<Option<(Link, Agreement)>> {
        let client_flags = greet(&mut link).await?;
        let tls = if self.tls.is_some() {
            Tls::Required
        } else {
            Tls::Unavailable
        };
        let mut negotiation =
            Negotiation::new(&self.exports, endpoint.peer.ip(), tls, &client_flags)?;
        loop {
            let (option, data) = next_option(&mut link).await?;
            let (answer, step) = negotiation.answer(option, &data)?;
            link.replies.push_data(answer.into());
            match (step, &self.tls) {
                (Step::Transmit(agreement), _) => return Ok(Some((link, agreement))),
                (Step::Abort, _) => return link.close().await.map(|()| None),
                (Step::StartTls, Some(tls)) => link = endpoint.link(tls.accept(link, 0).await?),
                _ => {}
            }
        }
    }
}
