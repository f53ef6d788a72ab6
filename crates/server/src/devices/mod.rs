//! Opening devices, and making sure that none is used twice.

mod failure;
mod flash;
mod opened;

pub use self::failure::Away;
pub use self::failure::NbdFailure;
pub use self::failure::is_failing;
pub use self::failure::is_image_in_use;
pub use self::failure::is_out_of_reach;
pub use self::flash::Flash;
pub use self::opened::MIRROR_PATIENCE;
pub use self::opened::Opened;
pub use self::opened::SIMULATED;
pub use self::opened::Use;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use anyhow::{Result, bail};
use hotplate_device::Runtime;
use hotplate_policy::Size;
use parking_lot::Mutex;

use crate::config::{DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::machine::Machine;
use crate::status::VolatileDevice;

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
