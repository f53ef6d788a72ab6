//! One cached disk, as its administrator sees it. Draining and changing it are in `admin`.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use crate::engine::Engine;
use crate::flash::catalog::CatalogEntry;
use crate::origin::Origin;
use crate::state::State;
use crate::units::{BlockSize, VolumeId};
use crate::{Client, IoError, PendingWrites, VolumeSettings, VolumeSpec, VolumeStatus, WriteCache};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeInfo {
    /// Random and permanent.
    pub id: u128,
    /// In bytes, and not always a multiple of the sector.
    pub size: u64,
    pub sector_size: u32,
    pub block_size: u32,
    pub read_only: bool,
    /// The setting, or less if a client has asked for that.
    pub write_cache: WriteCache,
    /// Whether the setting lets a client have any but `Off`.
    pub may_cache_writes: bool,
    /// Whether a discarded range reads as zeroes. If not, it may hold anything until it is written.
    pub discard_zeroes: bool,
}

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
    pub clients: Mutex<Vec<String>>,
    /// Held while the ledger is told of a change to the lost ranges.
    pub recording: async_lock::Mutex<()>,
    /// Held while an attribute is changed and stored.
    /// True while some place may hold a change that failed.
    pub annotating: async_lock::Mutex<bool>,
    pub pending: Arc<PendingWrites>,
    /// Like the setting, it is changed under the engine's lock.
    pub write_cache_limit: AtomicU8,
    /// Whether the origin may be able to zero much faster than it writes.
    pub fast_zero: bool,
    unique_id: u128,
    sector_size: u32,
    discard_zeroes: bool,
    read_only: AtomicBool,
    write_cache: AtomicU8,
    reserved: AtomicBool,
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
            clients: Mutex::default(),
            recording: ().into(),
            annotating: false.into(),
            pending: Arc::default(),
            write_cache_limit: (entry.attributes.write_cache_limit() as u8).into(),
            unique_id: entry.id,
            sector_size: spec.sector_size,
            fast_zero: spec.origin.info().fast_zero,
            discard_zeroes: spec.origin.zeroing_discards(),
            read_only: false.into(),
            write_cache: 0.into(),
            reserved: false.into(),
        };
        served.set_settings(&spec.settings);
        served
    }

    pub fn write_cache(&self) -> WriteCache {
        let limit = self.write_cache_limit.load(Relaxed);
        WriteCache::from_number(self.write_cache.load(Relaxed).min(limit))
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
    pub fn info(&self) -> VolumeInfo {
        let served = &self.served;
        VolumeInfo {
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

    /// A handle for one connection. `label` names it in the status for as long as it lives.
    pub fn client(&self, label: &str) -> Client {
        self.patient_client(label, Duration::ZERO)
    }

    /// A client whose requests wait up to `patience` for a device that is away, before they fail.
    pub fn patient_client(&self, label: &str, patience: Duration) -> Client {
        Client::new(self.clone(), label, patience)
    }

    /// Every protocol takes its writes through this.
    pub fn pending(&self) -> &Arc<PendingWrites> {
        &self.served.pending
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

    /// Whether a SCSI reservation is held. Protocols that cannot take part in one must not pass.
    pub fn is_reserved(&self) -> bool {
        self.served.reserved.load(Acquire)
    }

    pub fn set_reserved(&self, reserved: bool) {
        self.served.reserved.store(reserved, Release);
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
