//! One volume's part of the state.

use std::collections::BTreeMap;
use std::ops::{Index as At, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hotplate_policy::{Capacity, Pacer, PartitionHistory, Policy, Streams, Throttle};

use super::frames::Lists;
use super::stats::Stats;
use crate::engine::Waiters;
use crate::flash::catalog::CatalogEntry;
use crate::flash::chunks::Holdings;
use crate::index::Index;
use crate::jobs::destage::Destager;
use crate::request::claim::Claims;
use crate::units::{Block, FrameId, VolumeId};
use crate::volume::Served;
use crate::{Losses, Mode, VolumeSettings};

/// What the flash is to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlashUse {
    Active,
    /// It has failed, and what can still be read of the dirty data is going to the origin.
    Salvaging,
    /// It is given up, and the DRAM copies of what it lost are going to the origin.
    Spilling,
    None,
}

impl FlashUse {
    /// Nothing can be promised durable meanwhile.
    pub fn is_failing(self) -> bool {
        matches!(self, Self::Salvaging | Self::Spilling)
    }
}

/// A frame with writes that are not durable yet.
#[derive(Clone, Copy)]
pub(crate) struct Unsaved {
    pub frame: FrameId,
    pub since: Duration,
}

/// The decisions that depend on the volume's settings.
pub(crate) struct Deciders {
    pub policy: Box<dyn Policy>,
    pub streams: Streams,
    pub pacer: Pacer,
    pub throttle: Throttle,
}

impl Deciders {
    pub fn new(settings: &VolumeSettings, capacity: Capacity) -> Self {
        Self {
            policy: settings.policy.policy(capacity),
            streams: Streams::new(&settings.policy, capacity),
            pacer: Pacer::new(&settings.policy, capacity.block_size),
            throttle: Throttle::new(&settings.policy, capacity.block_size),
        }
    }
}

pub(crate) struct VolumeState {
    pub entry: CatalogEntry,
    /// `None` while the volume is absent: known to the flash, but not served.
    pub served: Option<Arc<Served>>,
    pub settings: VolumeSettings,
    pub decide: Deciders,
    /// The policy's history from the checkpoint, until the volume is attached.
    pub saved_history: Vec<u8>,
    pub flash_use: FlashUse,
    pub flash_failures: u32,

    pub index: Index,
    pub lists: Lists,
    pub holdings: Holdings,
    /// Frames that have a slot too.
    pub in_both_tiers: u64,
    /// Blocks that are dirty in DRAM and not on flash.
    pub dirty_in_dram: u64,
    /// Bytes whose newest data failed with a flash.
    pub lost: Losses,

    pub last_stamp: u64,
    /// Frames that have been saved, ever.
    pub saved_frames: u64,
    /// By stamp. An entry stays until its writes are durable.
    pub unsaved: BTreeMap<u64, Unsaved>,
    /// Writes up to this stamp are to be saved now.
    pub save_through: u64,
    /// Single blocks that are to be saved now, each up to a stamp.
    pub urgent: BTreeMap<Block, u64>,

    pub claims: Claims,
    pub destager: Destager,
    /// Drains in progress. Writes go through to the origin meanwhile, so that a drain ends.
    pub drains: u32,
    /// The same goes while dirty data would have no second copy.
    pub lacks_mirror: bool,
    /// PARP's memory, of DRAM and of flash.
    pub shares: [PartitionHistory; 2],
    pub stats: Stats,
    /// Requests that wait for this volume's state to change.
    pub waiters: Waiters,
}

impl VolumeState {
    pub fn absent(entry: CatalogEntry, capacity: Capacity) -> Self {
        let settings = VolumeSettings {
            priority: 1,
            ..VolumeSettings::default()
        };
        Self {
            entry,
            served: None,
            decide: Deciders::new(&settings, capacity),
            settings,
            saved_history: Vec::new(),
            flash_use: FlashUse::Active,
            flash_failures: 0,
            index: Index::default(),
            lists: Lists::default(),
            holdings: Holdings::default(),
            in_both_tiers: 0,
            dirty_in_dram: 0,
            lost: Losses::default(),
            last_stamp: 0,
            saved_frames: 0,
            unsaved: BTreeMap::new(),
            save_through: 0,
            urgent: BTreeMap::new(),
            claims: Claims::default(),
            destager: Destager::default(),
            drains: 0,
            lacks_mirror: false,
            shares: Default::default(),
            stats: Stats::default(),
            waiters: Waiters::default(),
        }
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.holdings.tally.dirty + self.dirty_in_dram
    }

    /// Dirty blocks, without those that are lost and so can never be destaged.
    pub fn destageable_blocks(&self) -> u64 {
        self.holdings.tally.destageable + self.dirty_in_dram
    }

    pub fn cached_blocks(&self) -> u64 {
        self.holdings.tally.live + self.lists.len.total() - self.in_both_tiers
    }

    pub fn is_saved_through(&self, stamp: u64) -> bool {
        self.unsaved
            .first_key_value()
            .is_none_or(|(&oldest, _)| oldest > stamp)
    }

    /// Whether someone may be waiting for a write to be saved.
    pub fn has_writes_due(&self) -> bool {
        !self.urgent.is_empty() || !self.is_saved_through(self.save_through)
    }

    /// Whether a write may be acknowledged before the origin has it.
    pub fn writes_back(&self) -> bool {
        self.settings.mode == Mode::WriteBack && self.drains == 0 && !self.lacks_mirror
    }

    pub fn set_flash_use(&mut self, flash_use: FlashUse) {
        self.flash_use = flash_use;
        if let Some(served) = &self.served {
            served
                .has_flash
                .store(flash_use == FlashUse::Active, Relaxed);
        }
    }

    pub fn is_closed(&self) -> bool {
        self.served
            .as_ref()
            .is_none_or(|served| served.closed.load(Relaxed))
    }

    pub fn origin_is_failing(&self) -> bool {
        self.served
            .as_ref()
            .is_none_or(|served| served.origin.is_troubled())
    }
}

#[derive(Default)]
pub(crate) struct Volumes {
    by_id: Vec<Option<Box<VolumeState>>>,
    count: usize,
}

impl Volumes {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get_mut(&mut self, id: VolumeId) -> Option<&mut VolumeState> {
        self.by_id.get_mut(usize::from(id.0))?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &VolumeState)> {
        let numbered = (0..=u16::MAX).map(VolumeId).zip(&self.by_id);
        numbered.filter_map(|(id, volume)| Some((id, volume.as_deref()?)))
    }

    pub fn ids(&self) -> Vec<VolumeId> {
        self.iter().map(|(id, _)| id).collect()
    }

    pub fn named(&self, name: &str) -> Option<VolumeId> {
        self.iter()
            .find(|(_, volume)| volume.entry.name == name)
            .map(|(id, _)| id)
    }

    pub fn insert(&mut self, volume: VolumeState) -> VolumeId {
        let id = VolumeId(volume.entry.number);
        let at = usize::from(id.0);
        self.by_id
            .resize_with(self.by_id.len().max(at + 1), || None);
        self.count += usize::from(self.by_id[at].replace(Box::new(volume)).is_none());
        id
    }

    pub fn remove(&mut self, id: VolumeId) -> Option<Box<VolumeState>> {
        let mut volume = self.by_id[usize::from(id.0)].take()?;
        volume.waiters.wake();
        self.count -= 1;
        Some(volume)
    }
}

impl At<VolumeId> for Volumes {
    type Output = VolumeState;
    fn index(&self, id: VolumeId) -> &VolumeState {
        self.by_id[usize::from(id.0)]
            .as_deref()
            .expect("a volume outlives its work")
    }
}

impl IndexMut<VolumeId> for Volumes {
    fn index_mut(&mut self, id: VolumeId) -> &mut VolumeState {
        self.get_mut(id).expect("a volume outlives its work")
    }
}
