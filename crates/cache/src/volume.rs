//! One cached disk, as its administrator sees it. Draining and changing it are in `admin`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hotplate_device::{DeviceError, IoFuture};
use hotplate_export::{DiskInfo, IoError};
use hotplate_flash::VolumeId;

use crate::engine::Engine;
use crate::live::LiveVolume;
use crate::state::State;
use crate::{Ledger, VolumeSettings, VolumeStatus};

#[derive(Clone)]
pub struct Volume {
    pub(crate) engine: Arc<Engine>,
    pub(crate) live: Arc<LiveVolume>,
}

impl Volume {
    pub fn name(&self) -> &str {
        &self.live.name
    }

    /// Cheap enough to call for every request.
    pub fn info(&self) -> DiskInfo {
        self.live.info(self.engine.block_size)
    }

    /// The defaults, once the volume is detached.
    pub fn settings(&self) -> VolumeSettings {
        self.with_attached(|state| state.volumes[self.id()].settings.clone())
            .unwrap_or_default()
    }

    /// Never waits for I/O.
    pub fn status(&self) -> VolumeStatus {
        self.engine.take_all_notes();
        let status = self.with_attached(|state| state.volume_status(&self.live));
        status.unwrap_or_else(|_| VolumeStatus {
            name: self.name().to_owned(),
            ..VolumeStatus::default()
        })
    }

    pub(crate) fn id(&self) -> VolumeId {
        self.live.id
    }

    /// Whether a write may be acknowledged from the cache.
    pub(crate) fn writes_back(&self) -> bool {
        self.with_attached(|state| state.volumes[self.id()].writes_back())
            .unwrap_or(false)
    }

    /// For a record about the volume's lost ranges. The caller holds `recording`.
    pub(crate) async fn tell_ledger<'a>(
        &'a self,
        record: impl FnOnce(&'a dyn Ledger, &'a str) -> IoFuture<'a, ()>,
    ) -> Result<(), IoError> {
        let result = match &self.engine.ledger {
            Some(ledger) => record(ledger.as_ref(), self.name()).await,
            None => Err(io::Error::other("there is no ledger")),
        };
        let action = "recording the lost ranges of";
        result.map_err(|cause| IoError::Unrecorded(DeviceError::new(action, self.name(), cause)))
    }

    pub(crate) fn with_attached<R>(
        &self,
        change: impl FnOnce(&mut State) -> R,
    ) -> Result<R, IoError> {
        self.engine.with(|state| {
            if self.live.detached.load(Relaxed) {
                Err(IoError::Closed)
            } else {
                Ok(change(state))
            }
        })
    }

    pub(crate) fn with_open<R>(&self, change: impl FnOnce(&mut State) -> R) -> Result<R, IoError> {
        self.engine.with(|state| {
            if self.live.closed.load(Relaxed) {
                Err(IoError::Closed)
            } else {
                Ok(change(state))
            }
        })
    }

    /// Runs `step` under the lock, and again after each change to the volume, until it answers.
    pub(crate) async fn until<R>(
        &self,
        mut step: impl FnMut(&mut State) -> Option<Result<R, IoError>>,
    ) -> Result<R, IoError> {
        let answer = self.engine.until(|state| {
            if self.live.detached.load(Relaxed) {
                return Ok(Err(IoError::Closed));
            }
            step(state).ok_or_else(|| &mut state.volumes[self.id()].waiters)
        });
        answer.await
    }

    /// Like `until`, but ends when the volume is closed.
    pub(crate) async fn until_open<R>(
        &self,
        mut step: impl FnMut(&mut State) -> Option<Result<R, IoError>>,
    ) -> Result<R, IoError> {
        self.until(|state| {
            if self.live.closed.load(Relaxed) {
                Some(Err(IoError::Closed))
            } else {
                step(state)
            }
        })
        .await
    }
}
