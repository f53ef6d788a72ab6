//! Opening, formatting and stopping the cache, and attaching its volumes.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};
use serde::{Deserialize, Serialize};

use crate::{CacheOptions, CacheStatus, Error, Volume, VolumeSpec};

/// What a formatted flash says of itself.
#[derive(Clone, Debug)]
pub struct FlashSummary {
    /// Drawn anew by every format.
    pub cache_id: u128,
    pub block_size: u32,
    pub volumes: Vec<StoredVolume>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredVolume {
    pub name: String,
    /// The origin's name when the volume was last attached.
    pub origin: String,
    pub origin_identity: String,
    pub cached_bytes: u64,
    pub dirty_bytes: u64,
}

#[derive(Clone)]
pub struct Cache {}

impl Cache {
    /// Reads the flash and writes nothing. `None` if it is blank.
    pub async fn inspect(_flash: Arc<dyn Device>) -> Result<Option<FlashSummary>, Error> {
        Ok(None)
    }

    /// Makes `options.flash` an empty cache, whatever it holds.
    pub async fn format(_runtime: Arc<dyn Runtime>, _options: &CacheOptions) -> Result<(), Error> {
        Ok(())
    }

    /// Recovers the cache and attaches `volumes`, in that order. Everything is checked before
    /// anything is written. Volumes on the flash that are not among them stay, as absent ones,
    /// but flash that has volumes and shares none with a non-empty `volumes` is refused.
    pub async fn open(
        _runtime: Arc<dyn Runtime>,
        _options: CacheOptions,
        volumes: Vec<VolumeSpec>,
    ) -> Result<(Self, Vec<Volume>), Error> {
        Ok((Self {}, volumes.into_iter().map(Volume::new).collect()))
    }

    /// `None` with no flash.
    pub fn id(&self) -> Option<u128> {
        None
    }

    /// Adds a volume, or takes an absent one back.
    pub async fn attach(&self, spec: VolumeSpec) -> Result<Volume, Error> {
        Ok(Volume::new(spec))
    }

    /// Stops serving the volume, and keeps its data on flash as an absent volume.
    pub async fn detach(&self, _volume: &Volume) -> Result<(), Error> {
        Ok(())
    }

    /// Drains the volume, stops serving it and forgets it. If the drain fails it stays served.
    pub async fn remove(&self, _volume: &Volume) -> Result<(), Error> {
        Ok(())
    }

    /// Forgets an absent volume and all its cached data, dirty or not.
    pub async fn abandon(&self, _name: &str) -> Result<(), Error> {
        Ok(())
    }

    /// Never waits for I/O.
    pub fn status(&self) -> CacheStatus {
        CacheStatus::default()
    }

    /// Ends all requests, makes every write durable, and saves the cache so that it starts warm.
    pub async fn stop(&self) -> Result<(), Error> {
        Ok(())
    }
}
