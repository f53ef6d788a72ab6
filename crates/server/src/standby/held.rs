//! A standby without its sockets: its checks, its locks, and the copy that it keeps.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use hotplate_cache::Cache;
use hotplate_device::Device;
use hotplate_flash::Role;
use hotplate_policy::Size;

use super::Acknowledge;
use super::copy::MirrorCopy;
use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Devices, Opened, Use};
use crate::state::StateDir;
use crate::storage::refuse_origin;

pub struct Setup {
    pub flash: DeviceSpec,
    pub flash_size: Option<Size>,
    pub acknowledge: Acknowledge,
    /// Memory for writes that are yet to be persisted.
    pub buffer: usize,
    pub state_dir: PathBuf,
}

pub struct HeldCopy {
    pub(super) copy: Arc<MirrorCopy>,
    pub(super) acknowledge: Acknowledge,
    flash: Arc<Opened>,
    _state: StateDir,
}

impl HeldCopy {
    pub async fn open(devices: &Devices, setup: &Setup, created: &mut Created) -> Result<Self> {
        let state = StateDir::lock(devices.machine(), &setup.state_dir, created).await?;
        let opening = devices.open_flash(&setup.flash, setup.flash_size, Use::Write, created);
        let flash = opening.await?;
        refuse_origin(&flash, &state.get().origins).await?;
        examine(&flash).await?;
        let copy = MirrorCopy::new(flash.device.clone(), setup.buffer, setup.acknowledge);
        Ok(Self {
            copy: Arc::new(copy),
            acknowledge: setup.acknowledge,
            flash,
            _state: state,
        })
    }

    /// What the primary writes to.
    pub fn device(&self) -> Arc<dyn Device> {
        self.copy.clone()
    }

    /// Must run for as long as the device is used, and until `settle` is done. Returns why the
    /// standby cannot go on.
    pub async fn persist(&self) -> anyhow::Error {
        let (error, spec) = (self.copy.behind.persist().await, &self.flash.spec);
        anyhow!("flash {spec} has failed: {error}; replace it, and start the standby again")
    }

    /// When no more writes can come: persists them all, and says so on the device.
    pub async fn settle(&self) -> Result<()> {
        Ok(self.copy.settle().await?)
    }
}

/// Fails for a device that holds something foreign. Whether a cache may be overwritten is for
/// the primary to judge, which knows its own.
async fn examine(flash: &Opened) -> Result<()> {
    let label = Cache::label(std::slice::from_ref(&flash.device)).await?;
    if label.is_some_and(|label| label.may_lack_writes && label.role == Role::Mirror) {
        tracing::warn!(
            "flash {} may lack writes that were acknowledged from memory, until the primary has \
             brought it up to date",
            flash.spec
        );
    }
    Ok(())
}
