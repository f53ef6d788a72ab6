//! Opening devices, and making sure that none is used twice.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Result, bail};
use hotplate_device::{Device, Footprint, OpenError, Runtime};
use hotplate_policy::Size;
use parking_lot::Mutex;

use crate::config::{DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::machine::Machine;

/// Starts the identity of every simulated device.
pub const SIMULATED: &str = "sim:";
/// How long clients wait for a mirror that does not answer.
pub const MIRROR_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    Read,
    Write,
    /// For a read-only volume, which may still have data to destage.
    WriteIfPossible,
    /// Like `Write`, but a lost connection stays lost.
    Mirror,
}

/// Marks the error of a device that is not there now, but may appear.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Away(String);

/// Why an NBD server could not be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct NbdFailure(pub std::io::Error);

/// Whether the error is that of a device that may be in good order, but is not ours to use.
pub fn is_out_of_reach(error: &anyhow::Error) -> bool {
    let is_local = match error.downcast_ref() {
        Some(OpenError::InUse { .. }) => true,
        Some(OpenError::Io { cause, .. }) => cause.kind() == ErrorKind::PermissionDenied,
        _ => false,
    };
    let is_newer = matches!(
        error.downcast_ref(),
        Some(hotplate_cache::Error::NewerFormat { .. })
    );
    is_local || is_newer || crate::machine::local::ceph::is_in_use(error)
}

pub struct Opened {
    pub device: Arc<dyn Device>,
    pub spec: DeviceSpec,
    pub identity: String,
    /// Such as "the flash".
    role: String,
    footprint: Option<Footprint>,
}

impl Opened {
    /// Whether `name` leads to this device, or to one that overlaps it.
    pub fn is_named(&self, name: &str) -> bool {
        match name.parse() {
            Ok(DeviceSpec::Path(path)) => self.is_at(&path),
            other => other.is_ok_and(|spec| spec == self.spec),
        }
    }

    /// Only a device of the local machine has a footprint, so no other makes this look at a path.
    pub(crate) fn is_at(&self, path: &Path) -> bool {
        let overlaps =
            |ours: &Footprint| Footprint::of(path).is_ok_and(|there| ours.overlaps(&there));
        match &self.footprint {
            Some(ours) => overlaps(ours),
            None => matches!(&self.spec, DeviceSpec::Path(ours) if ours == path),
        }
    }
}

#[derive(Clone)]
pub struct Devices {
    machine: Arc<dyn Machine>,
    in_use: Arc<Mutex<Vec<Weak<Opened>>>>,
}

impl Devices {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        let in_use = Arc::default();
        Self { machine, in_use }
    }

    pub fn machine(&self) -> &Arc<dyn Machine> {
        &self.machine
    }

    pub fn runtime(&self) -> Arc<dyn Runtime> {
        self.machine.runtime()
    }

    pub async fn open_flash(
        &self,
        spec: &DeviceSpec,
        create_size: Option<Size>,
        access: Use,
        created: &mut Created,
    ) -> Result<Arc<Opened>> {
        self.open("the flash".into(), spec, create_size, access, created)
            .await
    }

    pub async fn open_mirror(
        &self,
        spec: &DeviceSpec,
        create_size: Option<Size>,
        created: &mut Created,
    ) -> Result<Arc<Opened>> {
        self.open("the mirror".into(), spec, create_size, Use::Mirror, created)
            .await
    }

    pub async fn open_origin(
        &self,
        volume: &VolumeConfig,
        created: &mut Created,
    ) -> Result<Arc<Opened>> {
        let role = format!("the origin of volume {}", volume.name);
        let access = match volume.settings.read_only {
            true => Use::WriteIfPossible,
            false => Use::Write,
        };
        self.open(role, &volume.origin, volume.origin_size, access, created)
            .await
    }

    async fn open(
        &self,
        role: String,
        spec: &DeviceSpec,
        create_size: Option<Size>,
        access: Use,
        created: &mut Created,
    ) -> Result<Arc<Opened>> {
        let footprint = || self.machine.footprint(spec);
        // First, because our own lock on it would look like another program's.
        if let Some(ours) = footprint() {
            let overlaps = |other: &Opened| other.footprint.iter().any(|f| f.overlaps(&ours));
            self.refuse_shared(&role, spec, overlaps)?;
        }
        let device = self.machine.open_device(spec, create_size, access, created);
        let device = device
            .await
            .map_err(|error| match self.machine.is_away(spec, &error) {
                true => error.context(Away(format!("cannot use {role}"))),
                false => error.context(format!("cannot use {role}")),
            })?;
        let info = device.info();
        if info.read_only && matches!(access, Use::Write | Use::Mirror) {
            bail!("cannot use {role}: {spec} is read-only; make it writable, or give another");
        }
        self.refuse_shared(&role, spec, |other| other.identity == info.identity)?;
        let opened = Arc::new(Opened {
            device,
            spec: spec.clone(),
            identity: info.identity,
            role,
            footprint: footprint(),
        });
        let mut in_use = self.in_use.lock();
        in_use.retain(|other| other.strong_count() > 0);
        in_use.push(Arc::downgrade(&opened));
        Ok(opened)
    }

    fn refuse_shared(
        &self,
        role: &str,
        spec: &DeviceSpec,
        is_shared: impl Fn(&Opened) -> bool,
    ) -> Result<()> {
        let in_use = self.in_use.lock();
        match in_use
            .iter()
            .filter_map(Weak::upgrade)
            .find(|o| is_shared(o))
        {
            None => Ok(()),
            Some(other) => bail!(
                "{role} ({spec}) and {} ({}) are the same device, or overlap; each needs its own",
                other.role,
                other.spec
            ),
        }
    }
}
