//! `hotplate serve`.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use hotplate_device::Workers;
use hotplate_export::Spawn;
use hotplate_net::CancellationToken;
use hotplate_server::advice::{all_succeeded, explain};
use hotplate_server::config::{CacheConfig, Config, ServerConfig, Source, VolumeConfig};
use hotplate_server::devices::Devices;
use hotplate_server::front_ends::FrontEnds;
use hotplate_server::machine::Local;
use hotplate_server::output::bytes;
use hotplate_server::report::announce;
use hotplate_server::server::Server;
use hotplate_server::{admin, mirror, systemd};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Common;
use crate::flags::{Consent, Flags};
use crate::signals::StopRequests;

const STOP_REPORT_EVERY: Duration = Duration::from_secs(2);

/// Serve cached disks over iSCSI and NBD
///
/// The flags make one volume, disk0. With no --origin it is a 1 GiB file in the state folder,
/// cached on a 256 MiB file. SIGTERM stops cleanly and keeps the cache warm; SIGHUP reloads.
#[derive(clap::Args)]
#[command(after_help = "\
A DEVICE is a file, a block device, nbd://host:port[/export], rbd://pool/image, or sim:MODEL:SIZE,
a modelled device in memory (memory, ssd, hdd, or hddN for N spindles). Sizes are binary: 64M,
64MiB, 1.5g.

Examples:
  hotplate serve
  hotplate serve --origin /dev/sdb --flash /dev/nvme0n1 --dram 4G
  hotplate serve --origin rbd://hdd/disk --flash rbd://ssd/cache --wait-to-take-over
  hotplate serve --origin /dev/sdb --flash /dev/nvme0n1 --flash-mirror /dev/nvme1n1
  hotplate serve --config hotplate.toml")]
pub struct Serve {
    #[command(flatten, next_help_heading = "Cache")]
    cache: Flags<CacheConfig>,
    #[command(flatten, next_help_heading = "Volume")]
    volume: Flags<VolumeConfig>,
    #[command(flatten, next_help_heading = "Network")]
    server: Flags<ServerConfig>,
    #[command(flatten)]
    consent: Consent,
}

impl Serve {
    pub fn run(self, common: &Common) -> Result<()> {
        let source = Source {
            server: self.server.0,
            cache: self.cache.0,
            volume: self.volume.0,
            consent: self.consent.into(),
            ..common.source()
        };
        let config = source.load()?;
        let workers = Workers::start(config.server.threads).context("cannot start the workers")?;
        let devices = Devices::new(Local::on(workers.runtime()));
        workers.block_on(mirror::fence(
            &**devices.machine(),
            &source.consent.take_over,
        ))?;
        let front_ends = FrontEnds::reserve(&config.server)?;
        let serving = serve(source, config, front_ends, devices, workers.spawner());
        workers.block_on(workers.spawn_next(serving))?
    }
}

async fn serve(
    source: Source,
    config: Config,
    front_ends: FrontEnds,
    devices: Devices,
    spawn: Spawn,
) -> Result<()> {
    let hangups = signal(SignalKind::hangup())?;
    if config.server.wait_to_take_over {
        // The wait may last for years, and must hold up neither a boot nor `systemctl start`.
        systemd::ready("Waiting to take over");
    }
    // Until this returns, SIGTERM simply ends the process, which is as safe as a power cut.
    let server = Server::start(source, config, devices, front_ends).await?;
    let mut requests = StopRequests::new()?;
    let served = listen(&server, spawn, hangups, &mut requests).await;
    let stopped = tokio::select! {
        stopped = server.stop() => stopped,
        never = report_stopping(&server) => never,
        () = requests.next() => bail!("stopped without waiting; flushed writes are safe"),
    };
    all_succeeded(vec![served, stopped])?;
    let cache = server.status().cache;
    let absent = cache.absent_volumes.iter().map(|v| v.dirty_bytes);
    let dirty: u64 = (cache.volumes.iter().map(|v| v.dirty_bytes).chain(absent)).sum();
    match dirty {
        0 => announce("Stopped."),
        _ => announce(format_args!(
            "Stopped, with {} of dirty data on flash. Run `hotplate drain` before using an \
             origin without hotplate.",
            bytes(dirty)
        )),
    }
    Ok(())
}

/// Serves until it is asked to stop and the last client has gone.
async fn listen(
    server: &Arc<Server>,
    spawn: Spawn,
    hangups: Signal,
    requests: &mut StopRequests,
) -> Result<()> {
    let (config, stop) = (server.config(), CancellationToken::new());
    let admin = admin::Socket::bind(&config.state_dir)?;
    let mut clients = pin!(hotplate_server::listen::open(
        server.clone(),
        spawn,
        stop.clone()
    )?);
    announce(crate::banner::banner(&server.status(), &config));
    systemd::ready("Serving");
    tokio::select! {
        ended = &mut clients => return Ok(ended?),
        () = admin.serve(server.clone()) => {}
        () = reload_on(hangups, server) => {}
        () = server.clone().attach_late_origins() => {}
        () = server.end_if_taken_over() => {}
        () = requests.next() => {}
    }
    systemd::stopping();
    stop.cancel();
    Ok(clients.await?)
}

/// With no flash, all that is dirty in DRAM goes to the origins, which can take many minutes.
async fn report_stopping<T>(server: &Server) -> T {
    let mut reported = 0;
    loop {
        tokio::time::sleep(STOP_REPORT_EVERY).await;
        let cache = server.status().cache;
        let to_origins: u64 = cache.volumes.iter().map(|v| v.origin_written_bytes).sum();
        let written = to_origins + cache.flash_written_bytes;
        if written != reported {
            systemd::progress("Making the last writes durable");
            reported = written;
        }
    }
}

async fn reload_on(mut hangups: Signal, server: &Arc<Server>) {
    while hangups.recv().await.is_some() {
        let server = server.clone();
        // A task, so that a stop does not cut it short.
        let reloading = tokio::spawn(async move {
            match server.reload().await {
                Ok(keys) if keys.is_empty() => tracing::info!("reloaded"),
                Ok(keys) => tracing::warn!("reloaded; these take a restart: {}", keys.join(", ")),
                Err(error) => tracing::error!("cannot reload: {}", explain(&error)),
            }
        });
        let _ = reloading.await;
    }
}
