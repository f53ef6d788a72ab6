//! The commands' way to a running server.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::UnixStream;

use super::SocketPath;
use crate::machine::Outcome;
use crate::machine::local::is_locked;
use crate::offline::Running;
use crate::status::Status;

const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Client {
    state_dir: PathBuf,
}

impl Client {
    /// `None` if no server runs with this state folder.
    pub async fn find(state_dir: &Path) -> Result<Option<Self>> {
        let (state_dir, folder) = (state_dir.to_owned(), state_dir.display());
        let client = Self { state_dir };
        let Err(error) = client.connect().await else {
            return Ok(Some(client));
        };
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {}
            ErrorKind::PermissionDenied => {
                bail!(
                    "{folder} belongs to another user; run this with sudo, or name a folder of your own with --state-dir"
                )
            }
            _ => bail!("cannot reach the server in {folder}: {error}; check --state-dir"),
        }
        if is_locked(&client.state_dir) {
            bail!("the hotplate in {folder} is starting, stopping or working offline; try again");
        }
        Ok(None)
    }

    pub async fn require(state_dir: &Path) -> Result<Self> {
        Self::find(state_dir).await?.with_context(|| {
            format!(
                "no server is running with the state folder {}; start one with `hotplate serve` \
                 or `systemctl start hotplate`, or name its folder with --state-dir",
                state_dir.display()
            )
        })
    }

    pub async fn status_json(&self) -> Result<Value> {
        let asking = self.call(Method::GET, "/v1/status", None);
        let answered = tokio::time::timeout(STATUS_TIMEOUT, asking).await;
        answered.map_err(|_| {
            anyhow!("the server does not answer; see its log, and whether it is suspended")
        })?
    }

    pub async fn status(&self) -> Result<Status> {
        Status::from_json(&self.status_json().await?)
    }

    pub async fn post(&self, path: &str) -> Result<Value> {
        self.call(Method::POST, path, None).await
    }

    /// Fails with the server's own words if it refuses.
    pub async fn call(&self, method: Method, path: &str, body: Option<Value>) -> Result<Value> {
        let exchanged = self.exchange(method, path, body).await;
        let (succeeded, answer) = exchanged.map_err(|error| {
            anyhow!(
                "lost the connection to the server: {error:#}; its log says why, and `hotplate \
                 status` what was done"
            )
        })?;
        if !succeeded {
            bail!(
                "{}",
                answer["error"].as_str().unwrap_or("the server refused")
            );
        }
        Ok(answer)
    }

    async fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<(bool, Value)> {
        let body = body.map_or(Bytes::new(), |body| body.to_string().into());
        let request = (Request::builder().method(method).uri(path))
            .header(HOST, "localhost")
            .header(CONTENT_TYPE, "application/json")
            .body(Full::new(body))?;
        let stream = TokioIo::new(self.connect().await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let answer = serde_json::from_slice(&body.collect().await?.to_bytes())?;
        Ok((head.status.is_success(), answer))
    }

    async fn connect(&self) -> io::Result<UnixStream> {
        let socket = SocketPath::new(&self.state_dir)?;
        UnixStream::connect(&socket.path).await
    }
}

impl Running for Client {
    fn status(&self) -> Outcome<'_, Status> {
        Box::pin(self.status())
    }

    fn abandon<'a>(&'a self, volume: &'a str, flash: Option<&'a str>) -> Outcome<'a, ()> {
        Box::pin(async move {
            let (path, body) = (
                format!("/v1/volumes/{volume}/abandon"),
                json!({ "flash": flash }),
            );
            self.call(Method::POST, &path, Some(body)).await.map(drop)
        })
    }
}
