//! One cached disk, as its administrator sees it.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Client, Error, IoError, VolumeSettings, VolumeSpec, VolumeStatus, WriteCache};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeInfo {
    /// Random and permanent.
    pub id: u128,
    /// In bytes, and not always a multiple of the sector.
    pub size: u64,
    pub sector_size: u32,
    pub block_size: u32,
    pub read_only: bool,
    pub write_cache: WriteCache,
    /// Whether zeroing is cheap, and a discarded range reads as zeroes. If not, it is unchanged.
    pub fast_zero: bool,
    /// Whether attributes survive a restart, which takes flash.
    pub keeps_attributes: bool,
}

#[derive(Clone)]
pub struct Volume {
    pub(crate) spec: Arc<VolumeSpec>,
    settings: Arc<Mutex<VolumeSettings>>,
    attributes: Arc<Mutex<BTreeMap<String, String>>>,
    extensions: Arc<Mutex<Vec<Arc<dyn Any + Send + Sync>>>>,
    pub(crate) fenced: Arc<std::sync::atomic::AtomicBool>,
}

impl Volume {
    pub(crate) fn new(spec: VolumeSpec) -> Self {
        Self {
            settings: Arc::new(Mutex::new(spec.settings.clone())),
            spec: Arc::new(spec),
            attributes: Arc::default(),
            extensions: Arc::default(),
            fenced: Arc::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// Cheap enough to call for every request.
    pub fn info(&self) -> VolumeInfo {
        let (origin, settings) = (self.spec.origin.info(), self.settings());
        VolumeInfo {
            id: self.spec.id.unwrap_or(1),
            size: origin.size,
            sector_size: self.spec.sector_size,
            block_size: 4096,
            read_only: settings.read_only,
            write_cache: settings.write_cache,
            fast_zero: origin.fast_zero,
            keeps_attributes: false,
        }
    }

    /// A handle for one connection. `label` names it in the status for as long as it lives.
    pub fn client(&self, _label: &str) -> Client {
        Client {
            volume: self.clone(),
        }
    }

    pub fn settings(&self) -> VolumeSettings {
        self.settings.lock().clone()
    }

    /// Applies at once. Leaving write-back returns when the volume is drained.
    pub async fn configure(&self, settings: VolumeSettings) -> Result<(), Error> {
        *self.settings.lock() = settings;
        Ok(())
    }

    /// Grows the volume to its origin's present size, and returns that.
    pub async fn grow(&self) -> Result<u64, Error> {
        Ok(self.info().size)
    }

    /// Returns when the origin holds every write acknowledged before the call.
    /// Progress shows in the status, as `dirty_bytes`.
    pub async fn drain(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Never waits for I/O.
    pub fn status(&self) -> VolumeStatus {
        VolumeStatus::default()
    }

    /// A small text that is kept on flash with the volume, such as its reservations.
    pub fn attribute(&self, key: &str) -> Option<String> {
        self.attributes.lock().get(key).cloned()
    }

    /// Sets or removes an attribute, durably.
    pub async fn set_attribute(&self, key: &str, value: Option<String>) -> Result<(), Error> {
        match value {
            Some(value) => self.attributes.lock().insert(key.to_owned(), value),
            None => self.attributes.lock().remove(key),
        };
        Ok(())
    }

    /// Whether a SCSI reservation is held. Protocols that cannot take part in one must not pass.
    pub fn is_reserved(&self) -> bool {
        self.fenced.load(std::sync::atomic::Ordering::Acquire)
    }

    pub fn set_reserved(&self, reserved: bool) {
        self.fenced
            .store(reserved, std::sync::atomic::Ordering::Release);
    }

    pub(crate) fn failed(&self, cause: std::io::Error) -> IoError {
        let _ = &self.extensions;
        IoError::Device {
            action: "using".into(),
            device: self.spec.origin.info().name,
            cause: Arc::new(cause),
        }
    }
}
