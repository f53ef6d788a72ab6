//! The cache as a whole. Its other operations are in `admin`.

use std::sync::Arc;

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
        self.engine
            .with(|state| state.log.as_ref().map(|log| log.cache_id))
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
