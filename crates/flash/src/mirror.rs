//! The second copy: how it is opened, and what is said of it. Its field names are public, as JSON.
//!
//! It holds the metadata and the dirty data.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError, IoFuture};
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// Opens the mirror's devices: at the start, and again and again after it is lost.
///
/// A device must fail a request within a few seconds rather than hang, and must stay failed
/// if it may have lost anything that it had flushed.
pub trait MirrorSource: Send + Sync {
    fn name(&self) -> String;
    fn open(&self) -> IoFuture<'_, Vec<Arc<dyn Device>>>;

    /// Why it cannot be used, as its operator should read it.
    fn explain(&self, error: &Error) -> String {
        error.to_string()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnMirrorLoss {
    /// Drain, and write through until the mirror is current again.
    #[default]
    WriteThrough,
    /// Go on with one copy of the dirty data.
    Unmirrored,
}

#[derive(Clone)]
pub struct MirrorOptions {
    pub source: Arc<dyn MirrorSource>,
    pub on_loss: OnMirrorLoss,
}

impl MirrorOptions {
    pub(crate) async fn open(&self) -> Result<Vec<Arc<dyn Device>>, DeviceError> {
        let opened = self.source.open().await;
        opened.map_err(|cause| DeviceError::new("opening", &self.source.name(), cause))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorStatus {
    pub device: String,
    pub state: MirrorState,
    /// The flash has failed, and the cache runs on the mirror.
    #[serde(default)]
    pub leads: bool,
    /// Why it is not current.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MirrorState {
    Current,
    Syncing,
    Lost,
    /// Another server has the cache. This one serves nothing any more.
    TakenOver,
}
