//! The admin API: HTTP with JSON on a Unix socket in the state folder.

mod client;
mod http;
mod metrics;
mod routes;

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hotplate_net::Accepted;
use hyper::Request;
use hyper::body::Incoming;
use tokio::net::UnixListener;
use tokio::sync::Semaphore;

pub use client::Client;

use crate::server::Server;
use crate::standby::Standby;

const SOCKET: &str = "admin.sock";
const MAX_CONNECTIONS: usize = 256;
/// What fits in `sockaddr_un`.
const MAX_SOCKET_PATH: usize = 107;

/// A path to the socket that is short enough, for as long as this lives.
struct SocketPath {
    path: PathBuf,
    _folder: Option<File>,
}

impl SocketPath {
    fn new(state_dir: &Path) -> io::Result<Self> {
        let mut path = state_dir.join(SOCKET);
        let is_long = path.as_os_str().len() > MAX_SOCKET_PATH;
        let folder = is_long.then(|| File::open(state_dir)).transpose()?;
        if let Some(folder) = &folder {
            path = format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into();
        }
        Ok(Self {
            path,
            _folder: folder,
        })
    }
}

/// The listening socket. Its file goes with it.
pub struct Socket {
    listener: UnixListener,
    path: SocketPath,
}

impl Socket {
    /// The caller holds the state folder, so a socket found there is a dead server's.
    pub fn bind(state_dir: &Path) -> Result<Self> {
        let bind = || {
            let path = SocketPath::new(state_dir)?;
            let _ = fs::remove_file(&path.path);
            // The process's umask keeps others out from the start.
            let listener = UnixListener::bind(&path.path)?;
            fs::set_permissions(&path.path, Permissions::from_mode(0o600))?;
            io::Result::Ok(Self { listener, path })
        };
        bind().with_context(|| format!("cannot listen on {}", state_dir.join(SOCKET).display()))
    }

    pub async fn serve(self, server: Arc<Server>) {
        self.answer_with(move |request| routes::admin(server.clone(), request))
            .await
    }

    pub async fn serve_standby(self, standby: Arc<Standby>) {
        self.answer_with(move |request| std::future::ready(routes::standby(&standby, &request)))
            .await
    }

    async fn answer_with<F>(
        self,
        answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    ) where
        F: Future<Output = http::Response> + Send,
    {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                // Such as running out of descriptors, which passes.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let answer = answer.clone();
            tokio::spawn(async move {
                http::serve(stream, answer).await;
                drop(place);
            });
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path.path);
    }
}

/// Runs a connection to the metrics listener, which has no route that changes anything.
pub async fn serve_metrics(server: Arc<Server>, accepted: Accepted) -> io::Result<()> {
    serve_scraper(accepted, |request| {
        routes::metrics_only(server.clone(), request)
    })
    .await
}

/// The same for a standby.
pub async fn serve_standby_metrics(standby: Arc<Standby>, accepted: Accepted) -> io::Result<()> {
    serve_scraper(accepted, |request| {
        std::future::ready(routes::standby_metrics(&standby, &request))
    })
    .await
}

async fn serve_scraper<F: Future<Output = http::Response>>(
    accepted: Accepted,
    answer: impl Fn(Request<Incoming>) -> F,
) -> io::Result<()> {
    accepted.endpoint.login.complete();
    let serving = http::serve(accepted.stream, answer);
    accepted.endpoint.stop.run_until_cancelled(serving).await;
    Ok(())
}
