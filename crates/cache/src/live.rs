//! An attached volume, as far as it is used without the engine's lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use hotplate_export::{DiskInfo, WriteCache};
use hotplate_flash::{Attributes, BlockSize, CatalogEntry, VolumeId};

use crate::origin::Origin;
use crate::{VolumeSettings, VolumeSpec};

/// The attribute that says how far a client has turned the write cache down.
pub(crate) const WRITE_CACHE_LIMIT: &str = "write_cache";

pub(crate) fn write_cache_limit(attributes: &Attributes) -> WriteCache {
    match attributes.get(WRITE_CACHE_LIMIT) {
        None => WriteCache::On,
        Some("auto") => WriteCache::Auto,
        Some(_) => WriteCache::Off,
    }
}

pub(crate) struct LiveVolume {
    pub id: VolumeId,
    /// Tells this from every other time that a volume had this number.
    pub attachment: u64,
    pub name: String,
    pub origin: Origin,
    pub size: AtomicU64,
    /// New requests are refused. Changed under the engine's lock.
    pub closed: AtomicBool,
    /// `id` may mean another volume by now. Changed under the engine's lock.
    pub detached: AtomicBool,
    /// Held by whoever is detaching or removing it.
    pub leaving: async_lock::Mutex<()>,
    /// Held while the ledger is told of a change to the lost ranges.
    pub recording: async_lock::Mutex<()>,
    /// Held while an attribute is changed and stored. True while some place may hold a change that failed.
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

impl LiveVolume {
    pub fn new(spec: &VolumeSpec, entry: &CatalogEntry, block_size: BlockSize) -> Self {
        static ATTACHMENTS: AtomicU64 = AtomicU64::new(0);
        let live = Self {
            attachment: ATTACHMENTS.fetch_add(1, Relaxed),
            id: VolumeId(entry.number),
            name: spec.name.clone(),
            origin: Origin::new(spec.origin.clone(), block_size),
            size: entry.size.into(),
            closed: false.into(),
            detached: false.into(),
            leaving: ().into(),
            recording: ().into(),
            annotating: false.into(),
            write_cache_limit: (write_cache_limit(&entry.attributes) as u8).into(),
            unique_id: entry.id,
            sector_size: spec.sector_size,
            fast_zero: spec.origin.info().fast_zero,
            discard_zeroes: spec.origin.zeroing_discards(),
            read_only: false.into(),
            write_cache: 0.into(),
        };
        live.set_settings(&spec.settings);
        live
    }

    pub fn info(&self, block_size: BlockSize) -> DiskInfo {
        DiskInfo {
            id: self.unique_id,
            size: self.size.load(Relaxed),
            sector_size: self.sector_size,
            block_size: block_size.bytes() as u32,
            read_only: self.read_only.load(Relaxed),
            write_cache: self.write_cache(),
            may_cache_writes: self.write_cache.load(Relaxed) != WriteCache::Off as u8,
            discard_zeroes: self.discard_zeroes,
        }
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
