//! Our server on a memory disk, and other people's programs.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Child, Command, Output};
use std::sync::Arc;
use std::time::Duration;

use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSpec};
use hotplate_device::{Device, Media, Timing, Workers};
use hotplate_export::{Export, WriteCache};
use hotplate_nbd::{NbdDevice, Server, ServerTls};
use hotplate_net::{Acceptor, AllowList, Listener};

pub const SIZE: u64 = 48 << 20;

/// Exports `disk0`, which is the default, and the read-only `iso`.
pub struct Hotplate {
    pub address: SocketAddr,
    pub server: Server,
    pub acceptor: Acceptor,
    pub volume: Volume,
    pub export: std::sync::Arc<Export>,
    pub origin: Media,
    _cache: Cache,
    _workers: Workers,
}

impl Hotplate {
    pub fn start(tls: Option<ServerTls>) -> Self {
        let workers = Workers::start(None).unwrap();
        let origin = Media::new("origin", SIZE);
        let spec = |name, media: &Media| {
            VolumeSpec::new(name, media.open(workers.runtime(), Timing::Instant))
        };
        let (mut disk, mut iso) = (
            spec("disk0", &origin),
            spec("iso", &Media::new("iso", 1 << 20)),
        );
        disk.settings.write_cache = WriteCache::On;
        iso.settings.read_only = true;
        let opening = Cache::open(
            workers.runtime(),
            CacheOptions::new(None, 16 << 20),
            vec![disk, iso],
        );
        let (cache, volumes) = futures::executor::block_on(workers.spawn_next(opening))
            .unwrap()
            .unwrap();

        let server = Server {
            tls,
            patience: Duration::from_secs(600),
            ..Server::default()
        };
        let exports = Vec::from_iter(volumes.iter().cloned().map(Export::new));
        for export in &exports {
            server.exports.insert(export.clone(), AllowList::default());
        }
        server.exports.set_default(Some("disk0"));
        let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = listener.address();
        let acceptor = Acceptor {
            spawn: workers.spawner(),
            ..Acceptor::default()
        };
        workers.spawn_next(server.clone().serve(acceptor.clone(), vec![listener]));
        Self {
            address,
            server,
            acceptor,
            volume: volumes[0].clone(),
            export: exports[0].clone(),
            origin,
            _cache: cache,
            _workers: workers,
        }
    }

    pub fn url(&self) -> String {
        format!("nbd://{}", self.address)
    }
}

pub async fn try_connect(url: &str) -> std::io::Result<Arc<dyn Device>> {
    Ok(Arc::new(NbdDevice::connect(&url.parse()?).await?))
}

pub async fn connect(url: &str) -> Arc<dyn Device> {
    try_connect(url).await.unwrap()
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn attempt(command: &[&str]) -> Output {
    let output = Command::new(command[0]).args(&command[1..]).output();
    output.unwrap_or_else(|error| panic!("cannot run {}: {error}", command[0]))
}

/// Returns what the command printed. It must succeed.
pub fn run(command: &[&str]) -> String {
    let output = attempt(command);
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {out}{err}");
    out.into_owned()
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn file(&self, name: &str, contents: &[u8]) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

/// nbdkit or qemu-nbd on a socket of ours, which keeps its port over a restart.
pub struct OtherServer {
    socket: TcpListener,
    process: Child,
}

impl OtherServer {
    pub fn start(command: &[&str]) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let process = activate(&socket, command);
        Self { socket, process }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn url(&self) -> String {
        format!("nbd://{}", self.address())
    }

    pub fn kill_and_replace(&mut self, command: &[&str]) {
        self.kill();
        self.process = activate(&self.socket, command);
    }

    fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for OtherServer {
    fn drop(&mut self) {
        self.kill();
    }
}

fn activate(socket: &TcpListener, command: &[&str]) -> Child {
    run(&[command[0], "--version"]);
    let script = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null 2>/dev/null"#;
    let socket = OwnedFd::from(socket.try_clone().unwrap());
    Command::new("sh")
        .args(["-c", script, "sh"])
        .args(command)
        .stdin(socket)
        .spawn()
        .unwrap()
}
