//! Being a gateway: holding Ceph images, and ending when they are taken away.
//!
//! Ceph fences a whole client, and that ends the whole process, so what is here is process-wide.

mod shared_state;

use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use hotplate_device::Device;
use hotplate_export::Lease;
use hotplate_flash::{Attributes, Id};
use hotplate_rbd::{Access, OpenError, Problem, RbdDevice, RbdUrl, Session};
use parking_lot::Mutex;

use crate::config::{Config, DeviceSpec, VolumeConfig};
use crate::devices::{Opened, Use};
use crate::machine::{Guard, Images, Outcome};
use crate::records::Record;
use crate::report::report_failure;
use crate::state::{Changes, State, StateDir};

const SLOW_OPEN: Duration = Duration::from_secs(10);

static SESSION: LazyLock<Session> = LazyLock::new(|| Session::new(end_fenced));
static HELD: Mutex<Vec<Weak<RbdDevice>>> = Mutex::new(Vec::new());
/// Set while a waiting gateway opens the devices of its configuration.
static WAITING: Mutex<bool> = Mutex::new(false);

/// Runs before the engine can take the fence for a failed flash and carry on from the origin,
/// and before a client can be told of an error where it should reconnect.
fn end_fenced(why: &str) {
    report_failure(&anyhow!(
        "fenced: {why}. Another gateway may be serving these volumes now; flushed writes are \
         safe. Start this one again with --wait-to-take-over"
    ));
    hotplate_rbd::exit_at_once(1)
}

/// Holds back all replies while the lease has lapsed, since even a cached block may be stale then.
pub fn reply_lease() -> Lease {
    Arc::new(|| {
        let lease = SESSION.lease();
        let renewed = async {
            if lease.confirm().await.is_err() {
                std::future::pending().await
            }
        };
        (!lease.is_valid()).then(|| Box::pin(renewed) as _)
    })
}

pub async fn open(url: &RbdUrl, access: Use) -> Result<Arc<dyn Device>> {
    let access = match access {
        Use::Read => Access::Read,
        _ if *WAITING.lock() => Access::WaitAndHold,
        _ => Access::Hold,
    };
    let owned_url = url.clone();
    let mut opening = tokio::task::spawn_blocking(move || SESSION.open(&owned_url, access));
    let opened = match tokio::time::timeout(SLOW_OPEN, &mut opening).await {
        Ok(opened) => opened,
        Err(_) => {
            tracing::info!("{url}: still waiting, for its last holder or for Ceph");
            opening.await
        }
    };
    let image = Arc::new(opened??);
    if image.is_held() {
        let mut held = HELD.lock();
        held.retain(|image| image.strong_count() > 0);
        held.push(Arc::downgrade(&image));
    }
    Ok(image)
}

pub fn held(identity: &str) -> Option<Arc<RbdDevice>> {
    let held = HELD.lock().clone();
    let mut images = held.iter().filter_map(Weak::upgrade);
    images.find(|image| image.identity() == identity)
}

/// Whether the image is there, but somebody holds it.
pub fn is_in_use(error: &anyhow::Error) -> bool {
    let problem = error.downcast_ref().map(|error: &OpenError| &error.problem);
    matches!(problem, Some(Problem::InUse(_) | Problem::AlreadyOpen))
}

/// Blocks.
pub fn grow(origin: &Opened, size: u64) -> Result<()> {
    let image = held(&origin.identity).context("the image is not held")?;
    let grown = image.grow(size);
    grown.with_context(|| format!("cannot extend {}", origin.spec))
}

/// While this exists, a waiting gateway waits for each image that it opens.
struct Startup;

impl Startup {
    fn begin(config: &Config) -> Result<Self> {
        let is_image = |spec: &DeviceSpec| matches!(spec, DeviceSpec::Rbd(_));
        SESSION.set_lease_length(config.server.ceph_lease);
        if config.server.wait_to_take_over {
            let volumes = config.volumes(&Default::default())?;
            let has_image = |volume: &VolumeConfig| is_image(&volume.origin);
            ensure!(
                config.cache.flash.as_ref().is_some_and(is_image) && volumes.iter().all(has_image),
                "a gateway can only wait to take over if the flash and every origin are rbd:// \
                 images, since nothing else can be fenced; move them to Ceph, or use a standby"
            );
            ensure!(
                config.cache.flash_mirror.is_none(),
                "a gateway that waits to take over cannot have a --flash-mirror; put its flash on \
                 a replicated pool"
            );
            *WAITING.lock() = true;
        }
        Ok(Self)
    }
}

impl Drop for Startup {
    fn drop(&mut self) {
        *WAITING.lock() = false;
    }
}

pub struct Ceph;

impl Images for Ceph {
    fn begin_start(&self, config: &Config) -> Result<Guard> {
        Ok(Box::new(Startup::begin(config)?))
    }

    fn adopt_record<'a>(&'a self, state: &'a StateDir, origin: &'a Opened) -> Outcome<'a, ()> {
        Box::pin(shared_state::adopt_record(state, origin))
    }

    fn refresh_records<'a>(
        &'a self,
        state: &'a StateDir,
        which: &'a (dyn Fn(&Record) -> bool + Sync),
    ) -> Outcome<'a, ()> {
        Box::pin(shared_state::refresh_records(state, which))
    }

    fn attributes<'a>(&'a self, identity: &'a str) -> Outcome<'a, Option<(Id, Attributes)>> {
        Box::pin(shared_state::attributes(identity))
    }

    fn keep_attributes(
        &self,
        identity: String,
        volume: Id,
        attributes: Attributes,
    ) -> Outcome<'static, ()> {
        Box::pin(shared_state::keep_attributes(identity, volume, attributes))
    }

    fn shared_changes<'a>(&'a self, flash: Option<&'a Opened>) -> Outcome<'a, Option<Changes>> {
        Box::pin(shared_state::shared_changes(flash))
    }

    fn keep_changes_on<'a>(
        &'a self,
        flash: Option<&'a Opened>,
        state: &'a StateDir,
    ) -> Outcome<'a, ()> {
        Box::pin(shared_state::keep_changes_on(flash, state))
    }

    fn share(&self, old: Arc<State>, new: Arc<State>) -> Outcome<'_, ()> {
        super::blocking(move || shared_state::share(&old, &new))
    }
}
