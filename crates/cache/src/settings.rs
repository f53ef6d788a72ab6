//! What the engine is told when it opens, and about each volume.

use std::num::NonZeroU64;
use std::sync::Arc;

use hotplate_device::Device;
use hotplate_export::WriteCache;
use hotplate_flash::{Attributes, Losses, MirrorOptions, Progress};
use hotplate_policy::PolicySettings;
use serde::{Deserialize, Serialize};

use crate::{BadSetting, Error, Ledger};

#[derive(Clone)]
pub struct CacheOptions {
    /// Blank flash is formatted. With none it caches in DRAM alone.
    pub flash: Vec<Arc<dyn Device>>,
    /// Whether blank devices among those join the cache, and room that its devices have gained.
    pub may_grow: bool,
    pub dram_bytes: u64,
    /// `None` takes the flash's, or 4 KiB. A size that differs from the flash's is refused.
    pub block_size: Option<u32>,
    /// Only used when formatting. Tests shrink it, to reach reclaim in a few writes.
    pub chunk_size: u32,
    /// Memory that the process may use. Opening fails if DRAM and the index need more.
    pub memory_limit: Option<u64>,
    pub mirror: Option<MirrorOptions>,
    /// The mirror is the copy to open. `flash`, if it is there, is filled from it, and then leads.
    pub mirror_leads: bool,
    /// Opens the copy as the only current one, in a new epoch. The caller has made sure that it is
    /// current, and that its old server can write no more.
    pub take_over: bool,
    /// Without one, volumes cannot go on writing once the flash has failed.
    pub ledger: Option<Arc<dyn Ledger>>,
    /// Follows the loading of the checkpoint.
    pub progress: Option<Progress>,
    /// Opens flash whose metadata is damaged beyond repair, or that lacks one of its devices, with
    /// the dirty data that is left.
    pub accept_damage: bool,
    /// Treats the flash as failed from the start, and never writes to it: its dirty data is
    /// rescued to the origins. For an SSD that has worn out and turned read-only.
    pub rescue: bool,
    /// How fast flash is read in the background to find damage. Zero for never, and
    /// `None` for a rate that suits its size.
    pub scrub_bytes_per_second: Option<u64>,
    /// Has all the state recounted at every so many changes to it. This is slow, and for simulations.
    pub check_every: Option<NonZeroU64>,
}

impl CacheOptions {
    pub fn new(flash: impl IntoIterator<Item = Arc<dyn Device>>, dram_bytes: u64) -> Self {
        Self {
            flash: flash.into_iter().collect(),
            may_grow: true,
            dram_bytes,
            block_size: None,
            chunk_size: 512 << 10,
            memory_limit: None,
            mirror: None,
            mirror_leads: false,
            take_over: false,
            ledger: None,
            progress: None,
            accept_damage: false,
            rescue: false,
            scrub_bytes_per_second: Some(0),
            check_every: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Writes are cached, and reach the origin later.
    #[default]
    WriteBack,
    /// Writes go to the origin, and are cached too.
    WriteThrough,
    /// Writes go to the origin; only reads are cached.
    WriteAround,
    /// Nothing is cached.
    PassThrough,
}

/// What can change while a volume is served.
#[derive(Clone, Debug, PartialEq)]
pub struct VolumeSettings {
    pub mode: Mode,
    pub write_cache: WriteCache,
    pub read_only: bool,
    /// 1 to 8; a higher one gets more of the cache.
    pub priority: u8,
    /// The percentage of each tier below which nothing is taken from this volume for another.
    pub min_share: u8,
    /// The percentage of each tier that this volume may hold at most.
    pub max_share: u8,
    pub policy: PolicySettings,
}

impl VolumeSettings {
    pub fn validate(&self) -> Result<(), Error> {
        let Self {
            priority,
            min_share,
            max_share,
            ..
        } = *self;
        if !(1..=8).contains(&priority) {
            return Err(BadSetting::Priority(priority).into());
        }
        if !(1..=100).contains(&max_share) || min_share > max_share {
            return Err(BadSetting::Shares {
                least: min_share,
                most: max_share,
            }
            .into());
        }
        self.policy
            .validate()
            .map_err(|error| BadSetting::Policy(error.to_string()).into())
    }
}

impl Default for VolumeSettings {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            write_cache: WriteCache::default(),
            read_only: false,
            priority: 4,
            min_share: 0,
            max_share: 100,
            policy: PolicySettings::default(),
        }
    }
}

/// What a volume keeps of the data that the flash has of it, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keep {
    /// The origin has been served without this cache.
    Nothing,
    /// The volume went on without this cache when it failed, and still lacks some of its data.
    WhatWasLost,
    /// The origin may have changed.
    DirtyData,
    Everything,
}

#[derive(Clone)]
pub struct VolumeSpec {
    pub name: String,
    pub origin: Arc<dyn Device>,
    /// The logical sector that clients are told: 512 or 4096.
    pub sector_size: u32,
    /// The volume on the flash that this one continues, or else the identifier of a new one.
    /// `None` goes by the name, and draws an identifier for a new volume.
    pub id: Option<u128>,
    pub settings: VolumeSettings,
    pub keep: Keep,
    pub losses: Losses,
    /// As the ledger has them. The flash's count if they are later.
    pub attributes: Attributes,
}

impl VolumeSpec {
    pub fn new(name: &str, origin: Arc<dyn Device>) -> Self {
        Self {
            name: name.to_owned(),
            origin,
            sector_size: 512,
            id: None,
            settings: VolumeSettings::default(),
            keep: Keep::Everything,
            losses: Losses::default(),
            attributes: Attributes::default(),
        }
    }
}
