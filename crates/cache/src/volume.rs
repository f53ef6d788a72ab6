//! One cached disk, as its administrator sees it. Draining and changing it are in `admin`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use crate::engine::Engine;
use crate::flash::catalog::CatalogEntry;
use crate::origin::Origin;
use crate::state::State;
use crate::units::{BlockSize, VolumeId};
use crate::{VolumeSettings, VolumeSpec, VolumeStatus};
use hotplate_export::{DiskInfo, IoError, WriteCache};

/// What requests need of an attached volume without taking the engine's lock.
pub(crate) struct Served {
    pub id: VolumeId,
    pub name: String,
    pub origin: Origin,
    pub size: AtomicU64,
    pub has_flash: AtomicBool,
    /// New requests are refused. Changed under the engine's lock.
    pub closed: AtomicBool,
    /// `id` may mean another volume by now. Changed under the engine's lock.
    pub detached: AtomicBool,
    /// Held by whoever is detaching or removing it.
    pub leaving: async_lock::Mutex<()>,
    /// Held while the ledger is told of a change to the lost ranges.
    pub recording: async_lock::Mutex<()>,
    /// Held while an attribute is changed and stored.
    /// True while some place may hold a change that failed.
    pub annotating: async_lock::Mutex<bool>,
    /// Like the setting, it is changed under the engine's lock.
    pub write_cache_limit: AtomicU8,
    /// Whether the origin may be able to zero much faster than it writes.
    pub fast_zero: bool,
    unique_id: u128,
    sector_size: u32,
    discard_zeroes: bool,
    read_only: AtomicBool,
    write_cache: AtomicU8,
}

impl Served {
    pub fn new(spec: &VolumeSpec, entry: &CatalogEntry, block_size: BlockSize) -> Self {
        let served = Self {
            id: VolumeId(entry.number),
            name: spec.name.clone(),
            origin: Origin::new(spec.origin.clone(), block_size),
            size: entry.size.into(),
            has_flash: false.into(),
            closed: false.into(),
            detached: false.into(),
            leaving: ().into(),
            recording: ().into(),
            annotating: false.into(),
            write_cache_limit: (entry.attributes.write_cache_limit() as u8).into(),
            unique_id: entry.id,
            sector_size: spec.sector_size,
            fast_zero: spec.origin.info().fast_zero,
            discard_zeroes: spec.origin.zeroing_discards(),
            read_only: false.into(),
            write_cache: 0.into(),
        };
        served.set_settings(&spec.settings);
        served
    }

    pub fn write_cache(&self) -> WriteCache {
        let limit = self.write_cache_limit.load(Relaxed);
        let number = self.write_cache.load(Relaxed).min(limit);
        [WriteCache::Off, WriteCache::Auto, WriteCache::On][usize::from(number)]
    }

    pub fn set_settings(&self, settings: &VolumeSettings) {
        self.read_only.store(settings.read_only, Relaxed);
        self.write_cache.store(settings.write_cache as u8, Relaxed);
    }
}

#[derive(Clone)]
pub struct Volume {
    pub(crate) engine: Arc<Engine>,
    pub(crate) served: Arc<Served>,
}

impl Volume {
    pub fn name(&self) -> &str {
        &self.served.name
    }

    /// Cheap enough to call for every request.
    pub fn info(&self) -> DiskInfo {
        let served = &self.served;
        DiskInfo {
            id: served.unique_id,
            size: served.size.load(Relaxed),
            sector_size: served.sector_size,
            block_size: self.engine.block_size.bytes() as u32,
            read_only: served.read_only.load(Relaxed),
            write_cache: served.write_cache(),
            may_cache_writes: served.write_cache.load(Relaxed) != WriteCache::Off as u8,
            discard_zeroes: served.discard_zeroes,
        }
    }

    /// The defaults, once the volume is detached.
    pub fn settings(&self) -> VolumeSettings {
        self.with_attached(|state| state.volumes[self.id()].settings.clone())
            .unwrap_or_default()
    }

    /// Never waits for I/O.
    pub fn status(&self) -> VolumeStatus {
        let status = self.with_attached(|state| state.volume_status(&self.served));
        status.unwrap_or_else(|_| VolumeStatus {
            name: self.name().to_owned(),
            ..VolumeStatus::default()
        })
    }

    pub(crate) fn id(&self) -> VolumeId {
        self.served.id
    }

    pub(crate) fn with_attached<R>(
        &self,
        change: impl FnOnce(&mut State) -> R,
    ) -> Result<R, IoError> {
        self.engine.with(|state| {
            if self.served.detached.load(Relaxed) {
                Err(IoError::Closed)
            } else {
                Ok(change(state))
            }
        })
    }

    pub(crate) fn with_open<R>(&self, change: impl FnOnce(&mut State) -> R) -> Result<R, IoError> {
        self.engine.with(|state| {
            if self.served.closed.load(Relaxed) {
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
            if self.served.detached.load(Relaxed) {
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
            if self.served.closed.load(Relaxed) {
                Some(Err(IoError::Closed))
            } else {
                step(state)
            }
        })
        .await
    }
}
