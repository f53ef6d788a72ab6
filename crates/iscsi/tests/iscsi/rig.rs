//! A running target on simulated devices.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::process::{Command, Output};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hotplate_cache::{Cache, CacheOptions, Mode, VolumeSpec};
use hotplate_device::{Media, Workers};
use hotplate_export::Export;
use hotplate_iscsi::{Access, Config, Limits, Server, TargetConfig};
use hotplate_net::{Acceptor, CancellationToken, Listener};
use hotplate_scsi::LogicalUnit;

pub const TARGET: &str = "iqn.2026-12.io.hotplate:test";
pub const MIB: usize = 1 << 20;
/// For anything that must happen.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Setup {
    /// A volume for each, as LUN 0, 1 and so on.
    pub sector_sizes: Vec<u32>,
    pub size: u64,
    pub mode: Mode,
    pub limits: Limits,
    pub portals: Vec<&'static str>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            sector_sizes: vec![512],
            size: 64 << 20,
            mode: Mode::WriteBack,
            // Out of reach, so that a slow machine cannot set them off.
            limits: Limits {
                command_timeout: 10 * PATIENCE,
                abort_timeout: 10 * PATIENCE,
                ping_after: 10 * PATIENCE,
                ping_timeout: 10 * PATIENCE,
            },
            portals: vec!["127.0.0.1:0"],
        }
    }
}

impl Setup {
    pub fn start(self) -> Rig {
        let origin = |lun| Media::new(&format!("origin{lun}"), self.size);
        let origins = (0..self.sector_sizes.len()).map(origin).collect();
        self.start_on(origins, Media::new("flash", 32 << 20).with_volatile_cache())
    }

    fn start_on(self, origins: Vec<Media>, flash: Media) -> Rig {
        let workers = Workers::start(NonZeroUsize::new(2)).unwrap();
        let specs = origins.iter().enumerate().map(|(lun, origin)| {
            let mut spec = VolumeSpec::new(&format!("disk{lun}"), origin.open_instant());
            spec.sector_size = self.sector_sizes[lun];
            spec.settings.mode = self.mode;
            spec
        });
        let options = CacheOptions::new([flash.open_instant() as _], 16 << 20);
        let open = Cache::open(workers.runtime(), options, specs.collect());
        let (cache, volumes) = workers.block_on(open).unwrap();

        let bind = |portal: &&str| Listener::bind(portal.parse().unwrap()).unwrap();
        let listeners: Vec<_> = self.portals.iter().map(bind).collect();
        let acceptor = Acceptor {
            spawn: workers.spawner(),
            ..Acceptor::default()
        };
        let rig = Rig {
            server: Server::new(self.limits),
            portals: listeners.iter().map(Listener::address).collect(),
            units: volumes
                .iter()
                .map(|volume| LogicalUnit::new(Export::new(volume.clone()), Default::default()))
                .collect(),
            volumes,
            stop: acceptor.stop.clone(),
            origins,
            flash,
            setup: self,
            _cache: cache,
            workers,
        };
        rig.configure(|_| {});
        let server = rig.server.clone();
        let serve = move |accepted| server.clone().serve(accepted);
        rig.workers
            .spawn_next(acceptor.serve("iscsi", listeners, serve));
        rig
    }
}

pub struct Rig {
    pub server: Server,
    pub portals: Vec<SocketAddr>,
    pub units: Vec<Arc<LogicalUnit>>,
    pub volumes: Vec<hotplate_cache::Volume>,
    pub origins: Vec<Media>,
    pub stop: CancellationToken,
    flash: Media,
    setup: Setup,
    _cache: Cache,
    workers: Workers,
}

impl Rig {
    pub fn start() -> Self {
        Setup::default().start()
    }

    /// Applies the first configuration, with `edit`'s changes.
    pub fn configure(&self, edit: impl FnOnce(&mut Config)) {
        let mut config = Config {
            targets: vec![TargetConfig {
                name: TARGET.into(),
                late_luns: Default::default(),
                luns: (0..).zip(self.units.iter().cloned()).collect(),
                access: Access::default(),
            }],
            discovery: Access::default(),
            portals: self.portals.clone(),
            name_prefix: "iqn.2026-12.io.hotplate:".into(),
        };
        edit(&mut config);
        self.server.configure(config).unwrap();
    }

    /// Cuts the power, and starts again on the same devices.
    pub fn crash(self) -> Self {
        let (setup, origins, flash) =
            (self.setup.clone(), self.origins.clone(), self.flash.clone());
        drop(self);
        flash.power_cut(1);
        setup.start_on(origins, flash)
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.workers.block_on(future)
    }

    pub fn url(&self, portal: usize) -> String {
        format!("iscsi://{}/{TARGET}/0", self.portals[portal])
    }
}

pub fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Whether a client program succeeded, and all that it printed.
pub fn run(program: &str, arguments: &[&str]) -> (bool, String) {
    let mut command = Command::new("timeout");
    command.args(["600", program]).args(arguments);
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    assert_ne!(
        status.code(),
        Some(127),
        "{program} is missing; run scripts/test"
    );
    (
        status.success(),
        String::from_utf8_lossy(&[stdout, stderr].concat()).into(),
    )
}
