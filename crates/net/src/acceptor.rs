//! The life of a connection from accept to close.

use std::collections::HashSet;
use std::io;
use std::net::{self, IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hotplate_export::{Allowance, Budget, Spawn};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::{AllowList, Link, Listener, Pacing, is_disconnect, printable, tune};

const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// How long a connection may go on answering once the server stops.
const STOP_GRACE: Duration = Duration::from_secs(5);
const WARNINGS_PER_MINUTE: u32 = 10;
const REMEMBERED_REFUSALS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// For each protocol, over all its listeners.
    pub max_connections: u32,
    pub login_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 1024,
            login_timeout: Duration::from_secs(15),
        }
    }
}

/// A new connection, on its worker.
pub struct Accepted {
    pub stream: TcpStream,
    pub endpoint: Endpoint,
}

/// All that is known of a connection, apart from its stream.
pub struct Endpoint {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub allowance: Allowance,
    pub pacing: Pacing,
    pub login: Login,
    /// Cancelled when the server stops: take no more requests, answer the rest, and return.
    pub stop: CancellationToken,
}

impl Endpoint {
    /// For the connection's stream, and again for a TLS stream over that.
    pub fn link<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S) -> Link<S> {
        Link::new(stream, self.allowance.clone(), self.pacing.clone())
    }
}

/// The connection is dropped unless this is completed within the login timeout.
#[derive(Clone, Default)]
pub struct Login(Arc<AtomicBool>);

impl Login {
    pub fn complete(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_complete(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// How a protocol's connections are admitted and run.
#[derive(Clone)]
pub struct Acceptor {
    pub limits: Limits,
    pub allow: AllowList,
    /// Give both protocols clones of one.
    pub budget: Budget,
    pub pacing: Pacing,
    pub spawn: Spawn,
    pub stop: CancellationToken,
}

impl Default for Acceptor {
    /// Runs connections on the runtime that accepts them.
    fn default() -> Self {
        Self {
            limits: Limits::default(),
            allow: AllowList::default(),
            budget: Budget::default(),
            pacing: Pacing::default(),
            spawn: Arc::new(|task| drop(tokio::spawn(task))),
            stop: CancellationToken::new(),
        }
    }
}

impl Acceptor {
    /// Runs `handler` for each connection. Returns once stopped, when all of them have ended.
    ///
    /// A handler's error is logged, at a limited rate, unless it only says that the peer left.
    pub async fn serve<H, F>(
        self,
        protocol: &'static str,
        listeners: Vec<Listener>,
        handler: H,
    ) -> io::Result<()>
    where
        H: Fn(Accepted) -> F + Send + Sync + 'static,
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let sockets = listeners
            .into_iter()
            .map(|l| TcpListener::from_std(l.socket));
        let sockets = sockets.collect::<io::Result<Vec<_>>>()?;
        let max_connections = self.limits.max_connections;
        let service = Arc::new(Service {
            protocol,
            handler,
            places: Arc::new(Semaphore::new(max_connections as usize)),
            refused: Mutex::default(),
            warnings: Mutex::new((Instant::now(), 0)),
            acceptor: self,
        });
        let accepting = sockets.into_iter().map(|socket| service.accept(socket));
        let accepting = futures::future::join_all(accepting);
        service.acceptor.stop.run_until_cancelled(accepting).await;
        let _all_ended = service.places.acquire_many(max_connections).await;
        Ok(())
    }
}

struct Service<H> {
    protocol: &'static str,
    acceptor: Acceptor,
    handler: H,
    places: Arc<Semaphore>,
    /// Addresses whose refusal has been logged.
    refused: Mutex<HashSet<IpAddr>>,
    /// When the present minute began, and the warnings in it.
    warnings: Mutex<(Instant, u32)>,
}

impl<H, F> Service<H>
where
    H: Fn(Accepted) -> F + Send + Sync + 'static,
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    async fn accept(self: &Arc<Self>, socket: TcpListener) {
        loop {
            match socket.accept().await {
                Ok((stream, peer)) => self.admit(stream, peer),
                Err(error) if is_disconnect(&error) => {}
                // Such as running out of descriptors, which passes when a connection ends.
                Err(error) => {
                    self.warn(format_args!("cannot accept a connection: {error}"));
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    fn admit(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        if !self.acceptor.allow.allows(peer.ip()) {
            let mut refused = self.refused.lock();
            if refused.len() == REMEMBERED_REFUSALS {
                refused.clear();
            }
            if refused.insert(peer.ip()) {
                self.warn(format_args!(
                    "refused {peer}: not on the allow-list; see allow_addresses"
                ));
            }
            return;
        }
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            let limit = self.acceptor.limits.max_connections;
            return self.warn(format_args!(
                "refused {peer}: {limit} connections are open; raise max_connections"
            ));
        };
        // Leaves this runtime's reactor, to join the worker's.
        if let Ok(stream) = stream.into_std() {
            (self.acceptor.spawn)(Box::pin(self.clone().run(stream, peer, place)));
        }
    }

    async fn run(
        self: Arc<Self>,
        stream: net::TcpStream,
        peer: SocketAddr,
        _place: OwnedSemaphorePermit,
    ) {
        if let Err(error) = self.supervise(stream, peer).await
            && !is_disconnect(&error)
        {
            let why = error.to_string();
            let plain = why.bytes().all(|byte| matches!(byte, b' '..=b'~'));
            let why = if plain { why } else { printable(why) };
            self.warn(format_args!("closed the connection of {peer}: {why}"));
        }
    }

    async fn supervise(&self, stream: net::TcpStream, peer: SocketAddr) -> io::Result<()> {
        tune(&stream)?;
        let (login, stop) = (Login::default(), self.acceptor.stop.child_token());
        let endpoint = Endpoint {
            local: stream.local_addr()?,
            peer,
            allowance: self.acceptor.budget.allowance(),
            pacing: self.acceptor.pacing.clone(),
            login: login.clone(),
            stop: stop.clone(),
        };
        let stream = TcpStream::from_std(stream)?;
        let mut handler = pin!((self.handler)(Accepted { stream, endpoint }));
        let timeout = self.acceptor.limits.login_timeout;
        tokio::select! {
            biased;
            result = &mut handler => return result,
            () = sleep(timeout) => if !login.is_complete() {
                let why = format!("no login within {timeout:?}");
                return Err(io::Error::new(io::ErrorKind::TimedOut, why));
            },
            () = stop.cancelled() => if !login.is_complete() {
                return Ok(());
            },
        }
        tokio::select! {
            biased;
            result = handler => result,
            () = async { stop.cancelled().await; sleep(STOP_GRACE).await } => Ok(()),
        }
    }

    fn warn(&self, message: std::fmt::Arguments<'_>) {
        let mut warnings = self.warnings.lock();
        if warnings.0.elapsed() >= Duration::from_secs(60) {
            *warnings = (Instant::now(), 0);
        }
        warnings.1 = warnings.1.saturating_add(1);
        let protocol = self.protocol;
        match warnings.1 {
            ..WARNINGS_PER_MINUTE => tracing::warn!("{protocol}: {message}"),
            WARNINGS_PER_MINUTE => {
                tracing::warn!("{protocol}: {message}; no more such warnings for up to a minute");
            }
            _ => {}
        }
    }
}
