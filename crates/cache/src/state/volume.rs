//! One volume's parts, apart from its blocks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hotplate_device::Waiters;
use hotplate_policy::{Capacity, Pacer, PartitionHistory, Policy, Streams, Throttle};

use crate::claims::Claims;
use crate::live::LiveVolume;
use crate::rescue::Rescue;
use crate::stats::Stats;
use crate::write_back::WriteBack;
use crate::{Mode, VolumeSettings};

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
    /// `None` while the volume is absent: known to the flash, but not served.
    pub live: Option<Arc<LiveVolume>>,
    pub settings: VolumeSettings,
    pub decide: Deciders,
    /// The policy's history from the checkpoint, until the volume is attached.
    pub stored_history: Vec<u8>,
    pub claims: Claims,
    pub write_back: WriteBack,
    pub rescue: Rescue,
    /// PARP's memory, of DRAM and of flash.
    pub shares: [PartitionHistory; 2],
    pub stats: Stats,
    /// Requests that wait for this volume's state to change.
    pub waiters: Waiters,
}

impl VolumeState {
    pub fn absent(capacity: Capacity, has_flash: bool) -> Self {
        let settings = VolumeSettings {
            priority: 1,
            ..VolumeSettings::default()
        };
        Self {
            live: None,
            decide: Deciders::new(&settings, capacity),
            settings,
            stored_history: Vec::new(),
            claims: Claims::default(),
            write_back: WriteBack::default(),
            rescue: Rescue::new(has_flash),
            shares: Default::default(),
            stats: Stats::default(),
            waiters: Waiters::default(),
        }
    }

    /// Whether a write may be acknowledged before the origin has it.
    pub fn writes_back(&self) -> bool {
        self.settings.mode == Mode::WriteBack && self.write_back.allows_dirty_data()
    }

    pub fn max_share_of(&self, whole: u64) -> u64 {
        whole * u64::from(self.settings.max_share) / 100
    }

    pub fn is_closed(&self) -> bool {
        self.live
            .as_ref()
            .is_none_or(|live| live.closed.load(Relaxed))
    }

    pub fn origin_is_failing(&self) -> bool {
        self.live
            .as_ref()
            .is_none_or(|live| live.origin.is_troubled())
    }
}
