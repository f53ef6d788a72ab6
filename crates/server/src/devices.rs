//! Opening devices, and making sure that none is used twice.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Result, bail};
use hotplate_device::{Device, Footprint, Likeness, OpenError, Runtime};
use hotplate_policy::Size;
use parking_lot::Mutex;

use crate::config::{DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::machine::Machine;
use crate::records::{Record, Records};
use crate::status::VolatileDevice;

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
pub struct Away(pub String);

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
        Some(hotplate_cache::Error::Flash(
            hotplate_flash::Error::NewerFormat { .. }
        ))
    );
    is_local || is_newer || crate::machine::local::ceph::is_in_use(error)
}

/// Whether the error is that of a device that is there but fails, and so may recover.
pub fn is_failing(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let by_engine = matches!(cause.downcast_ref(), Some(hotplate_cache::Error::Io(_)));
        by_engine
            || cause.is::<hotplate_export::IoError>()
            || cause.is::<std::io::Error>()
            || cause.is::<rustix::io::Errno>()
    })
}

pub struct Opened {
    pub device: Arc<dyn Device>,
    pub spec: DeviceSpec,
    pub identity: String,
    /// Such as "the flash".
    role: String,
    footprint: Option<Footprint>,
    volatile: Option<VolatileDevice>,
}

impl Opened {
    /// The record of this device as an origin. An identity that proves nothing needs the path too.
    pub fn record_among<'a>(&self, records: &'a Records) -> Option<&'a Record> {
        let info = self.device.info();
        let is_it = |record: &&Record| match info.likeness(&record.origin_identity) {
            Likeness::Same => true,
            Likeness::Alike => {
                record.origin_identity == self.identity || self.is_named(&record.origin)
            }
            Likeness::Unknown | Likeness::Other => false,
        };
        records
            .iter()
            .filter(is_it)
            .max_by_key(|record| record.custody.mark)
    }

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
    /// A lost mirror is opened again every second, which must not fill the log.
    warned_of: Arc<Mutex<BTreeSet<String>>>,
}

impl Devices {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        let (in_use, warned_of) = Default::default();
        Self {
            machine,
            in_use,
            warned_of,
        }
    }

    /// Those that are open.
    pub fn volatile(&self) -> Vec<VolatileDevice> {
        let in_use = self.in_use.lock().clone();
        let open = in_use.iter().filter_map(Weak::upgrade);
        open.filter_map(|opened| opened.volatile.clone()).collect()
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

    /// For an origin that is only asked for its witness.
    pub async fn open_origin_at(
        &self,
        volume: &str,
        spec: &DeviceSpec,
        access: Use,
    ) -> Result<Arc<Opened>> {
        let role = format!("the origin of volume {volume}");
        self.open(role, spec, None, access, &mut Created::default())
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
        let volatile = (info.volatile.as_ref()).filter(|_| access != Use::Read && !info.read_only);
        let volatile = volatile.map(|why| VolatileDevice {
            device: spec.to_string(),
            why: why.to_string(),
        });
        if let Some(volatile) = &volatile
            && self.warned_of.lock().insert(volatile.device.clone())
        {
            tracing::warn!("{volatile}");
        }
        let opened = Arc::new(Opened {
            volatile,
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
