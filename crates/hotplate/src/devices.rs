//! Opening devices, and making sure that none is used twice.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hotplate_device::{Device, FileDevice, FileOptions, Footprint, Media, OpenError, Runtime};
use hotplate_nbd::{NbdDevice, NbdUrl};
use hotplate_policy::Size;
use parking_lot::Mutex;

use crate::config::{DeviceSpec, Model, VolumeConfig};
use crate::created::Created;

/// Starts the identity of every simulated device.
pub const SIMULATED: &str = "sim:";
/// How long clients wait for a mirror that does not answer.
pub const MIRROR_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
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
    is_local || is_newer || crate::ceph::is_in_use(error)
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

    fn is_at(&self, path: &Path) -> bool {
        let there = Footprint::of(path);
        there.is_ok_and(|there| self.footprint.iter().any(|ours| ours.overlaps(&there)))
    }

    /// Makes a file or a Ceph image larger. Blocks.
    pub fn extend(&self, size: Size) -> Result<()> {
        let present = Size(self.device.info().size);
        let spec = &self.spec;
        ensure!(
            size >= present,
            "{spec} has {present} already; leave out --size to use it all"
        );
        if size == present {
            return Ok(());
        }
        let path = match spec {
            DeviceSpec::Path(path) if path.is_file() => path,
            DeviceSpec::Rbd(_) => return crate::ceph::grow(self, size.0),
            _ => bail!("{spec} is not a file; enlarge it first, then resize without --size"),
        };
        ensure!(
            self.is_at(path),
            "{spec} is no longer the file that is being served; put that back first"
        );
        let extended = OpenOptions::new().write(true).open(path).and_then(|file| {
            file.set_len(size.0)?;
            file.sync_all()
        });
        extended.with_context(|| format!("cannot extend {spec}"))
    }
}

#[derive(Clone)]
pub struct Devices {
    runtime: Arc<dyn Runtime>,
    in_use: Arc<Mutex<Vec<Weak<Opened>>>>,
}

impl Devices {
    pub fn new(runtime: Arc<dyn Runtime>) -> Self {
        let in_use = Arc::default();
        Self { runtime, in_use }
    }

    pub fn runtime(&self) -> Arc<dyn Runtime> {
        self.runtime.clone()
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
        let footprint = || match spec {
            DeviceSpec::Path(path) => Footprint::of(path).ok(),
            _ => None,
        };
        // First, because our own lock on it would look like another program's.
        if let Some(ours) = footprint() {
            let overlaps = |other: &Opened| other.footprint.iter().any(|f| f.overlaps(&ours));
            self.refuse_shared(&role, spec, overlaps)?;
        }
        let device = match spec {
            DeviceSpec::Path(path) => open_file(path, create_size, access, created).await,
            DeviceSpec::Nbd(url) => connect(url, access).await,
            DeviceSpec::Rbd(url) => crate::ceph::open(url, access).await,
            DeviceSpec::Simulated { model, size } => Ok(self.simulate(spec, *model, *size)),
        };
        let device = device.map_err(|error| match spec {
            DeviceSpec::Path(path) if !matches!(path.try_exists(), Ok(false)) => {
                error.context(format!("cannot use {role}"))
            }
            _ if crate::ceph::is_in_use(&error) => error.context(format!("cannot use {role}")),
            _ => error.context(Away(format!("cannot use {role}"))),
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

    fn simulate(&self, spec: &DeviceSpec, model: Model, size: Size) -> Arc<dyn Device> {
        let media = Media::new(&spec.to_string(), size.0);
        // Each one starts blank, so it is never the device that a cache knew before.
        let identity = format!("{SIMULATED}{:016x}", self.runtime.random());
        media.edit_info(|info| info.identity = identity);
        media.open(self.runtime(), model.timing())
    }
}

async fn connect(url: &NbdUrl, access: Use) -> Result<Arc<dyn Device>> {
    let device = match access {
        Use::Mirror => NbdDevice::connect_once(url, MIRROR_PATIENCE).await,
        _ => NbdDevice::connect(url).await,
    };
    Ok(Arc::new(device.map_err(NbdFailure)?))
}

async fn open_file(
    path: &Path,
    create_size: Option<Size>,
    access: Use,
    created: &mut Created,
) -> Result<Arc<dyn Device>> {
    let owned_path = path.to_owned();
    let open = move |read_only| {
        let options = FileOptions {
            read_only,
            create_size: create_size.map(|size| size.0),
            ..FileOptions::default()
        };
        FileDevice::open(&owned_path, &options)
    };
    let opening = tokio::task::spawn_blocking(move || match open(access == Use::Read) {
        Err(OpenError::ReadOnly { .. }) if access == Use::WriteIfPossible => open(true),
        opened => opened,
    });
    let device = match opening.await? {
        Err(error @ OpenError::Missing { .. }) => bail!(
            "{error}; check the name, or have a new file made by giving its size (--origin-size, \
             --flash-size)"
        ),
        opened => opened?,
    };
    if device.was_created() {
        created.add(path);
    }
    Ok(Arc::new(device))
}
