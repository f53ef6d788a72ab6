//! The cache as a whole. Its other operations are in `admin`.

use std::sync::Arc;

use hotplate_flash::{Id, KnownVolume, Mark, MirrorStatus};

use crate::engine::Engine;
use crate::{CacheStatus, Volume};

pub const MAX_VOLUMES: usize = 1024;

#[derive(Clone)]
pub struct Cache {
    pub(crate) engine: Arc<Engine>,
}

impl Cache {
    /// `None` with no flash.
    pub fn id(&self) -> Option<u128> {
        self.engine.with(|state| state.store.copies().cache_id())
    }

    /// The mark of the copies that are current. `None` with no flash.
    pub fn mark(&self) -> Option<Mark> {
        self.engine.with(|state| state.store.copies().mark())
    }

    /// Whether the volumes can be cached on the flash, or on the mirror in its place.
    pub fn has_working_copy(&self) -> bool {
        self.engine.with(|state| state.store.is_working())
    }

    /// Whether a volume's dirty data is still being rescued from a flash that has failed.
    pub fn is_rescuing(&self) -> bool {
        self.engine.with(|state| state.is_rescuing())
    }

    /// The volumes that the flash knows, but that are not attached.
    pub fn absent_volumes(&self) -> Vec<KnownVolume> {
        self.engine.with(|state| {
            let cache = state.store.copies().cache_id().map(Id);
            let absent = state.volumes.iter().filter(|(_, v)| v.live.is_none());
            let known = absent.map(|(id, _)| KnownVolume {
                stored: state.stored_volume(id),
                ..state.store.entry(id).known(cache)
            });
            known.collect()
        })
    }

    /// The volumes that are attached.
    pub fn volumes(&self) -> Vec<Volume> {
        let volume = |live| Volume {
            engine: self.engine.clone(),
            live,
        };
        self.engine.with(|state| {
            state
                .volumes
                .iter()
                .filter_map(|(_, state)| state.live.clone().map(volume))
                .collect()
        })
    }

    /// A part of `status`, at far less cost.
    pub fn mirror_status(&self) -> Option<MirrorStatus> {
        self.engine
            .with(|state| state.store.copies().mirror_status())
    }

    /// Never waits for I/O.
    pub fn status(&self) -> CacheStatus {
        let volumes = self.volumes().iter().map(Volume::status).collect();
        CacheStatus {
            volumes,
            ..self.engine.with(|state| state.cache_status())
        }
    }
}
