//! The machine that this process really runs on.

mod blocking;
pub(crate) mod ceph;
mod devices;
mod fence;
mod folder;
pub mod memory;
mod witness;

use self::blocking::blocking;
use std::convert::Infallible;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::BoxFuture;
use hotplate_cache::CacheOptions;
use hotplate_device::{Device, Footprint, OpenError, Runtime};
use hotplate_flash::Progress;
use hotplate_policy::Size;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

pub use folder::{create_folder, give_to_owner, is_locked, remove_on_failure};

use super::{Folder, Images, Machine, Outcome, WitnessPlace};
use crate::config::DeviceSpec;
use crate::config::text::read_text;
use crate::created::Created;
use crate::devices::{Opened, Use};
use crate::output::{percent, say};
use crate::report::report_failure;

const REPORT_EVERY: Duration = Duration::from_secs(2);

/// Its futures must run on tokio.
pub struct Local {
    runtime: Arc<dyn Runtime>,
}

impl Local {
    pub fn on(runtime: Arc<dyn Runtime>) -> Arc<dyn Machine> {
        Arc::new(Self { runtime })
    }
}

impl Machine for Local {
    fn runtime(&self) -> Arc<dyn Runtime> {
        self.runtime.clone()
    }

    fn run_apart(&self, task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
        Box::pin(async {
            let runtime = Handle::current();
            let _ = spawn_blocking(move || runtime.block_on(task)).await;
        })
    }

    fn open_device<'a>(
        &'a self,
        spec: &'a DeviceSpec,
        create_size: Option<Size>,
        access: Use,
        created: &'a mut Created,
    ) -> Outcome<'a, Arc<dyn Device>> {
        Box::pin(async move {
            match spec {
                DeviceSpec::Path(path) => {
                    devices::open_file(path, create_size, access, created).await
                }
                DeviceSpec::Nbd(url) => devices::connect(url, access).await,
                DeviceSpec::Rbd(url) => ceph::open(url, access).await,
                DeviceSpec::Simulated { model, size } => {
                    Ok(devices::simulate(self.runtime(), spec, *model, *size))
                }
            }
        })
    }

    fn is_away(&self, spec: &DeviceSpec, error: &anyhow::Error) -> bool {
        match spec {
            DeviceSpec::Path(path) => matches!(path.try_exists(), Ok(false)) || is_dead(error),
            _ => !crate::devices::is_image_in_use(error),
        }
    }

    fn footprint(&self, spec: &DeviceSpec) -> Option<Footprint> {
        match spec {
            DeviceSpec::Path(path) => Footprint::of(path).ok(),
            _ => None,
        }
    }

    /// Closing waits for what is still in flight. Until then it cannot be opened again.
    fn close_apart(&self, mut device: Arc<Opened>) {
        std::thread::spawn(move || {
            while let Err(shared) = Arc::try_unwrap(device) {
                device = shared;
                std::thread::sleep(Duration::from_millis(10));
            }
        });
    }

    fn extend(&self, origin: Arc<Opened>, size: Size) -> Outcome<'_, ()> {
        blocking(move || devices::extend(&origin, size))
    }

    fn witness_place<'a>(
        &'a self,
        origin: &'a Arc<Opened>,
    ) -> Outcome<'a, Option<Arc<dyn WitnessPlace>>> {
        let origin = origin.clone();
        blocking(move || witness::place_of(&origin))
    }

    fn folder(&self, path: &Path) -> Arc<dyn Folder> {
        Arc::new(folder::LocalFolder(path.to_owned()))
    }

    fn images(&self) -> &dyn Images {
        &ceph::Ceph
    }

    fn read_configuration<'a>(&'a self, path: &'a Path) -> Outcome<'a, String> {
        let path = path.to_owned();
        blocking(move || read_text(&path))
    }

    fn make_room_for(&self, volumes: usize) -> Result<()> {
        raise_descriptor_limit(volumes)
    }

    fn fit(&self, options: &mut CacheOptions) {
        options.memory_limit = memory::limit();
        options.progress = Some(report_slow_loading());
    }

    fn run_fence_command<'a>(&'a self, line: &'a str) -> Outcome<'a, ()> {
        let line = line.to_owned();
        blocking(move || fence::run(&line))
    }

    fn say(&self, text: &str) {
        say(text);
    }

    fn confirm<'a>(&'a self, question: &'a str) -> Outcome<'a, bool> {
        let question = question.to_owned();
        blocking(move || ask(&question))
    }

    fn end(&self, error: anyhow::Error) -> BoxFuture<'static, Infallible> {
        report_failure(&error);
        hotplate_device::exit_at_once(1)
    }
}

/// A disk that has failed, or a file system that has lost its server, may come back.
fn is_dead(error: &anyhow::Error) -> bool {
    let Some(OpenError::Io { cause, .. }) = error.downcast_ref() else {
        return false;
    };
    let dead = [
        Errno::IO,
        Errno::NXIO,
        Errno::NODEV,
        Errno::NOMEDIUM,
        Errno::STALE,
        Errno::NOTCONN,
    ];
    Errno::from_io_error(cause).is_some_and(|errno| dead.contains(&errno))
}

fn ask(question: &str) -> Result<bool> {
    let mut stdout = io::stdout();
    let _ = write!(stdout, "{question}").and_then(|()| stdout.flush());
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let is_yes = ["yes", "y"].contains(&answer.trim().to_lowercase().as_str());
    if !is_yes {
        say("");
    }
    Ok(is_yes)
}

fn report_slow_loading() -> Progress {
    let reported = Mutex::new(Instant::now());
    Arc::new(move |done, total| {
        let mut reported = reported.lock();
        if reported.elapsed() >= REPORT_EVERY {
            let done = percent(done, total);
            tracing::info!("loading the cache: {done}");
            crate::systemd::progress(&format!("Loading the cache: {done}"));
            *reported = Instant::now();
        }
    })
}

/// The usual soft limit of 1,024 is less than a full server's origins or its clients take.
fn raise_descriptor_limit(volumes: usize) -> Result<()> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let current = maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let needed = 2 * volumes as u64 + 64;
    ensure!(
        limit >= needed,
        "the volumes need {needed} open files, and each client one more, but the limit is \
         {limit}; raise it (`ulimit -Hn`, or LimitNOFILE under systemd)"
    );
    Ok(())
}
