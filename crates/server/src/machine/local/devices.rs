//! Files, block devices and NBD exports.

use std::fs::OpenOptions;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hotplate_device::{Device, FileDevice, FileOptions, Media, OpenError, Runtime};
use hotplate_nbd::{NbdDevice, NbdUrl};
use hotplate_policy::Size;

use super::{ceph, remove_on_failure};
use crate::config::{DeviceSpec, Model};
use crate::created::Created;
use crate::devices::{MIRROR_PATIENCE, NbdFailure, Opened, SIMULATED, Use};

pub async fn connect(url: &NbdUrl, access: Use) -> Result<Arc<dyn Device>> {
    let device = match access {
        Use::Mirror => NbdDevice::connect_once(url, MIRROR_PATIENCE).await,
        _ => NbdDevice::connect(url).await,
    };
    Ok(Arc::new(device.map_err(NbdFailure)?))
}

pub async fn open_file(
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
    let device = opening.await??;
    if device.was_created() {
        remove_on_failure(created, path);
    }
    Ok(Arc::new(device))
}

pub fn simulate(
    runtime: Arc<dyn Runtime>,
    spec: &DeviceSpec,
    model: Model,
    size: Size,
) -> Arc<dyn Device> {
    let media = Media::new(&spec.to_string(), size.0);
    // Each one starts blank, so it is never the device that a cache knew before.
    let identity = format!("{SIMULATED}{:016x}", runtime.random());
    media.edit_info(|info| info.identity = identity);
    media.open(runtime, model.timing())
}

/// Blocks.
pub fn extend(origin: &Opened, size: Size) -> Result<()> {
    let present = Size(origin.device.info().size);
    let spec = &origin.spec;
    ensure!(
        size >= present,
        "{spec} has {present} already; leave out --size to use it all"
    );
    if size == present {
        return Ok(());
    }
    let path = match spec {
        DeviceSpec::Path(path) if path.is_file() => path,
        DeviceSpec::Rbd(_) => return ceph::grow(origin, size.0),
        _ => bail!("{spec} is not a file; enlarge it first, then resize without --size"),
    };
    ensure!(
        origin.is_at(path),
        "{spec} is no longer the file that is being served; put that back first"
    );
    let extended = OpenOptions::new().write(true).open(path).and_then(|file| {
        file.set_len(size.0)?;
        file.sync_all()
    });
    extended.with_context(|| format!("cannot extend {spec}"))
}
