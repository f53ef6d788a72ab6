//! Being a gateway: holding Ceph images, and ending when they are taken away.
//!
//! Ceph fences a whole client, and that ends the whole process, so what is here is process-wide.

mod held;
mod shared_state;

use self::held::HELD;
use self::held::SESSION;
pub use self::held::held;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hotplate_device::Device;
use hotplate_export::Lease;
use hotplate_flash::{Attributes, Id};
use hotplate_rbd::{Access, RbdUrl};
use parking_lot::Mutex;

use crate::config::{Config, DeviceSpec, VolumeConfig};
use crate::devices::{Opened, Use};
use crate::machine::{Guard, Images, Outcome};
use crate::records::Record;
use crate::state::{Changes, State};

const SLOW_OPEN: Duration = Duration::from_secs(10);

/// Set while a waiting gateway opens the devices of its configuration.
static WAITING: Mutex<bool> = Mutex::new(false);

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

/// Whether the image is there, but somebody holds it.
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
                config.cache.flash.is_some()
                    && config.cache.flashes().iter().all(is_image)
                    && volumes.iter().all(has_image),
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

    fn record_of<'a>(
        &'a self,
        origin: &'a Opened,
        known: Arc<State>,
    ) -> Outcome<'a, Option<Record>> {
        Box::pin(shared_state::record_of(origin, known))
    }

    fn peek_record<'a>(
        &'a self,
        local: &'a Record,
        known: Arc<State>,
    ) -> Outcome<'a, Option<Record>> {
        Box::pin(shared_state::peek_record(local, known))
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
        state: Arc<State>,
    ) -> Outcome<'a, ()> {
        Box::pin(shared_state::keep_changes_on(flash, state))
    }

    fn share(&self, old: Arc<State>, new: Arc<State>) -> Outcome<'_, ()> {
        super::blocking::blocking(move || shared_state::share(&old, &new))
    }
}
