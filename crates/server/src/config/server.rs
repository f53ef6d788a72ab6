//! The top level of the file: listeners, and who may use them.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hotplate_nbd::ServerTls;
use hotplate_net::{AllowList, Limits};
use hotplate_policy::{Key, Span, Switch};

use super::access::{AccessConfig, warn_if_public};
use super::number::number_within;
use super::section::{Section, items, key};
use super::values::allow_list;
use super::{FLAG_VOLUME, volume_name};

const ISCSI_PORT: u16 = 3260;
const NBD_PORT: u16 = 10809;

#[derive(Clone, Debug)]
pub struct ServerConfig {
    pub iscsi: Vec<SocketAddr>,
    pub nbd: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
    pub default_export: String,
    pub threads: Option<NonZeroUsize>,
    pub busy_poll: Duration,
    pub limits: Limits,
    pub stall_timeout: Duration,
    pub allow_anyone: bool,
    pub allow_addresses: AllowList,
    pub nbd_tls_cert: Option<PathBuf>,
    pub nbd_tls_key: Option<PathBuf>,
    pub nbd_tls_client_ca: Option<PathBuf>,
    pub wait_to_take_over: bool,
    pub ceph_lease: Duration,
    /// For discovery, and for targets that do not say otherwise.
    pub access: AccessConfig,
}

impl Default for ServerConfig {
    fn default() -> Self {
        let loopback = |port| vec![SocketAddr::from(([127, 0, 0, 1], port))];
        Self {
            iscsi: loopback(ISCSI_PORT),
            nbd: loopback(NBD_PORT),
            metrics: Vec::new(),
            default_export: FLAG_VOLUME.to_owned(),
            threads: None,
            busy_poll: Duration::from_micros(100),
            limits: Limits::default(),
            // As long as Linux retries a SCSI command.
            stall_timeout: Duration::from_secs(180),
            allow_anyone: false,
            allow_addresses: AllowList::default(),
            nbd_tls_cert: None,
            nbd_tls_key: None,
            nbd_tls_client_ca: None,
            wait_to_take_over: false,
            ceph_lease: hotplate_rbd::Session::DEFAULT_LEASE,
            access: AccessConfig::default(),
        }
    }
}

#[rustfmt::skip]
const KEYS: &[Key] = &[
    key("state_dir", "DIR", "Folder of the admin socket and local state"),
    key("iscsi", "ADDR,...", "Where to listen for iSCSI, or off [default: 127.0.0.1:3260]"),
    key("nbd", "ADDR,...", "Where to listen for NBD, or off [default: 127.0.0.1:10809]"),
    key("metrics", "ADDR,...", "Where to serve Prometheus metrics [default: off]"),
    key("default_export", "VOLUME", "What an NBD client gets when it names no export [default: disk0]"),
    key("threads", "N", "Worker threads [default: one for each core]"),
    key("busy_poll", "TIME", "How long a busy connection polls before it sleeps, up to 1ms, or off to save CPU time [default: 100us]"),
    key("max_connections", "N", "For each protocol [default: 1024]"),
    key("login_timeout", "TIME", "How long a client may take to log in [default: 15s]"),
    key("stall_timeout", "TIME", "How long an NBD request waits for a device that is away before it fails. An iSCSI command is answered BUSY after this or 25s, whichever is less [default: 3m]"),
    key("allow_anyone", "BOOL", "Listen beyond loopback without authentication or an allow-list"),
    key("allow_addresses", "NETWORK,...", "Accept connections from these addresses or networks only, on every listener"),
    key("nbd_tls_cert", "FILE", "Require TLS for NBD, with this PEM certificate chain"),
    key("nbd_tls_key", "FILE", "The PEM private key of that certificate"),
    key("nbd_tls_client_ca", "FILE", "Require NBD clients to show a certificate signed by this PEM authority"),
    key("wait_to_take_over", "BOOL", "If another gateway holds the Ceph images, wait, and serve when it stops or goes silent"),
    key("ceph_lease", "TIME", "How long this gateway may be silent before another takes its Ceph images [default: 5s]"),
];

impl Section for ServerConfig {
    fn keys() -> Vec<Key> {
        [KEYS, AccessConfig::KEYS].concat()
    }

    fn set(&mut self, key: &str, text: &str) -> Result<()> {
        match key {
            // `Source` reads it, before anything else.
            "state_dir" => {}
            "iscsi" => self.iscsi = addresses(text, Some(ISCSI_PORT))?,
            "nbd" => self.nbd = addresses(text, Some(NBD_PORT))?,
            "metrics" => self.metrics = addresses(text, None)?,
            "default_export" => self.default_export = volume_name(text)?,
            "threads" => self.threads = NonZeroUsize::new(number_within(text, 1, 1024)?),
            "busy_poll" => self.busy_poll = poll_time(text)?,
            "max_connections" => self.limits.max_connections = number_within(text, 1, 1 << 20)?,
            "login_timeout" => {
                let Span(timeout) = text.parse()?;
                let is_sensible = (1..=3600).contains(&timeout.as_secs());
                ensure!(is_sensible, "expected 1s to 1h, not `{text}`");
                self.limits.login_timeout = timeout;
            }
            "stall_timeout" => {
                Span(self.stall_timeout) = text.parse()?;
                let is_sensible = (1..=7 * 86400).contains(&self.stall_timeout.as_secs());
                ensure!(is_sensible, "expected 1s to 168h, not `{text}`");
            }
            "allow_anyone" => self.allow_anyone = text.parse::<Switch>()?.0,
            "allow_addresses" => self.allow_addresses = allow_list(text)?,
            "nbd_tls_cert" => self.nbd_tls_cert = Some(text.into()),
            "nbd_tls_key" => self.nbd_tls_key = Some(text.into()),
            "nbd_tls_client_ca" => self.nbd_tls_client_ca = Some(text.into()),
            "wait_to_take_over" => self.wait_to_take_over = text.parse::<Switch>()?.0,
            "ceph_lease" => {
                Span(self.ceph_lease) = text.parse()?;
                let is_sensible = (1..=600).contains(&self.ceph_lease.as_secs());
                ensure!(is_sensible, "expected 1s to 10m, not `{text}`");
            }
            _ => self.access.set(key, text)?,
        }
        Ok(())
    }
}

impl ServerConfig {
    /// Reads the certificates and the key.
    pub fn tls(&self) -> Result<Option<ServerTls>> {
        let Some((cert, key)) = self.nbd_tls_cert.as_ref().zip(self.nbd_tls_key.as_ref()) else {
            return Ok(None);
        };
        warn_if_public(key);
        Ok(Some(ServerTls::load(
            cert,
            key,
            self.nbd_tls_client_ca.as_deref(),
        )?))
    }
}

fn poll_time(text: &str) -> Result<Duration> {
    if matches!(text.parse(), Ok(Switch(false))) {
        return Ok(Duration::ZERO);
    }
    let micros = text.trim().trim_end_matches("us").trim().parse().ok();
    let time = micros
        .map(Duration::from_micros)
        .or(text.parse().ok().map(|Span(time)| time));
    time.filter(|time| *time <= Duration::from_millis(1))
        .with_context(|| format!("expected `off` or a time up to 1ms, such as 100us, not `{text}`"))
}

fn addresses(list: &str, default_port: Option<u16>) -> Result<Vec<SocketAddr>> {
    if matches!(list.parse(), Ok(Switch(false))) {
        return Ok(Vec::new());
    }
    items(list)
        .map(|text| address(text, default_port))
        .collect()
}

fn address(text: &str, default_port: Option<u16>) -> Result<SocketAddr> {
    let bare = text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let with_default_port = bare.zip(default_port).map(SocketAddr::from);
    let resolved = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    with_default_port.or_else(resolved).with_context(|| {
        format!("expected `off` or an address such as 127.0.0.1:9000 or [::1]:9000, not `{text}`")
    })
}
