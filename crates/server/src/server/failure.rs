//! Why a volume is not served, and whether that may pass.

use std::sync::Arc;

use anyhow::{Result, bail};
use hotplate_device::OpenError;

use crate::advice::explain;
use crate::config::VolumeConfig;
use crate::created::Created;
use crate::devices::{Away, Devices, Opened, is_failing};
use crate::state::State;

#[derive(Clone)]
pub struct Failure {
    pub error: String,
    pub config: Arc<VolumeConfig>,
    /// Set while only its origin is missing.
    pub awaited: Option<VolumeConfig>,
}

impl Failure {
    pub fn new(config: &VolumeConfig, error: &anyhow::Error) -> Self {
        Self {
            error: explain(error),
            config: Arc::new(config.clone()),
            // A file made in its place would be no substitute.
            awaited: may_pass(error).then(|| VolumeConfig {
                origin_size: None,
                ..config.clone()
            }),
        }
    }

    /// Until the volume has been tried with this configuration.
    pub fn for_another(&self, config: &VolumeConfig) -> Self {
        Self {
            error: self.error.clone(),
            config: Arc::new(config.clone()),
            awaited: None,
        }
    }
}

/// An origin that has been served is never made anew: its pool may only be unmounted.
pub(crate) async fn open_known(
    devices: &Devices,
    config: &VolumeConfig,
    state: &State,
    created: &mut Created,
) -> Result<Arc<Opened>> {
    if config.origin_size.is_none() || !state.origins.has_served(&config.origin.to_string()) {
        return devices.open_origin(config, created).await;
    }
    let as_it_is = VolumeConfig {
        origin_size: None,
        ..config.clone()
    };
    let (name, origin) = (&config.name, &config.origin);
    match devices.open_origin(&as_it_is, created).await {
        Err(error) if matches!(error.downcast_ref(), Some(OpenError::Missing { .. })) => {
            bail!(Away(format!(
                "the origin of volume {name}, {origin}, has been served before and is missing, so it is \
             not made anew. Bring it back, or make a blank file there yourself if that is meant"
            )))
        }
        opened => opened,
    }
}

/// A gateway that is stopping may give up its flash before an origin.
pub(crate) fn may_pass(error: &anyhow::Error) -> bool {
    error.is::<Away>() || is_failing(error) || crate::devices::is_image_in_use(error)
}
