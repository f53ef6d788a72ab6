//! The cache as a whole. Its other operations are in `admin`.

use std::sync::Arc;

use crate::engine::Engine;
use crate::{CacheStatus, KnownVolume, Mark, Volume};

pub const MAX_VOLUMES: usize = 1024;

#[derive(Clone)]
pub struct Cache {
    pub(crate) engine: Arc<Engine>,
}

impl Cache {
    /// `None` with no flash.
    pub fn id(&self) -> Option<u128> {
        self.engine
            .with(|state| state.log.as_ref().map(|log| log.cache_id))
    }

    /// The mark of the copies that are current. `None` with no flash.
    pub fn mark(&self) -> Option<Mark> {
        self.engine.with(|state| Some(state.log.as_ref()?.mark))
    }

    /// Whether the volumes can be cached on the flash, or on the mirror in its place.
    pub fn has_working_copy(&self) -> bool {
        self.engine.with(|state| state.working_log().is_some())
    }

    /// Whether a volume's dirty data is still being saved from a flash that has failed.
    pub fn is_rescuing(&self) -> bool {
        self.engine.with(|state| state.is_rescuing())
    }

    /// The volumes that the flash knows, but that are not attached.
    pub fn absent_volumes(&self) -> Vec<KnownVolume> {
        self.engine.with(|state| {
            let cache = state.log.as_ref().and_then(|log| log.mark.cache);
            let absent = state.volumes.iter().filter(|(_, v)| v.served.is_none());
            let known = absent.map(|(id, volume)| KnownVolume {
                stored: state.stored_volume(id),
                ..volume.entry.known(cache)
            });
            known.collect()
        })
    }

    /// The volumes that are attached.
    pub fn volumes(&self) -> Vec<Volume> {
        let volume = |served| Volume {
            engine: self.engine.clone(),
            served,
        };
        self.engine.with(|state| {
            state
                .volumes
                .iter()
                .filter_map(|(_, state)| state.served.clone().map(volume))
                .collect()
        })
    }

    /// A part of `status`, at far less cost.
    pub fn mirror_status(&self) -> Option<crate::MirrorStatus> {
        self.engine.with(|state| state.mirror_status())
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
