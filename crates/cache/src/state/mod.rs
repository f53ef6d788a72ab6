//! The engine's parts under their one lock, and the changes that take several of them.
//!
//! Each part guards its own fields. What holds between them:
//!
//! - DRAM, the store and `volumes` have the same volumes.
//! - Every change to the store's table is passed on to the index in the same hold of the lock.
//! - A volume's policy hears of each of its blocks that enters or leaves a tier.
//!
//! Each file here uses only those that are listed before it.

mod jobs;

pub(crate) mod blocks;

mod hits;

mod shares;

mod evict;
mod slots;

mod events;
pub(crate) mod room;
mod status;
pub(crate) mod volume;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hotplate_flash::{
    BlockSize, CatalogEntry, Commit, Masks, PerVolume, Store, StoreJob, Table, VolumeId,
};
use hotplate_policy::{Capacity, Occupancy};

use self::volume::VolumeState;
use crate::dram::fill::Fill;
use crate::dram::frames::List;
use crate::dram::index::{Index, Location};
use crate::dram::limits::DramLimits;
use crate::dram::{Dram, Snapshot};
use crate::live::LiveVolume;
use crate::pace::DevicePace;

/// Work in the background. It starts when there is something for it, and ends when there is not.
pub(crate) enum Job {
    Flash(StoreJob),
    Destage(Arc<LiveVolume>),
    Fill(Arc<LiveVolume>, Vec<Arc<Fill>>),
}

pub(crate) struct State {
    pub now: Duration,
    pub block_size: BlockSize,
    pub dram: Dram,
    pub store: Store,
    pub volumes: PerVolume<VolumeState>,
    /// Commits that have been written, and wait for earlier ones. By their numbers.
    pub written: BTreeMap<u64, (Commit, Vec<Snapshot>)>,
    /// Of large commits.
    pub flash_pace: DevicePace,
    /// Until then, clients are expected to wait for commits.
    pub awaited_until: Duration,
    /// Volumes that may have frames for a commit, and the one whose turn it is to be first.
    committers: (BTreeSet<VolumeId>, VolumeId),
    /// Frames that PARP's last round asked of each volume, and that it has not given up yet.
    debts: VecDeque<(VolumeId, u64)>,
    checksum_errors: u64,
    jobs_to_start: Vec<Job>,
}

impl State {
    /// Every volume of the store starts out absent.
    pub fn new(store: Store, mut indexes: PerVolume<Index>, dram_bytes: u64) -> Self {
        let block_size = store.table().geometry().block_size;
        let ids = Vec::from_iter(store.entries().map(|(id, _)| id));
        let mut state = Self {
            now: Duration::ZERO,
            block_size,
            dram: Dram::new(DramLimits::new(dram_bytes, block_size)),
            store,
            volumes: PerVolume::default(),
            written: BTreeMap::new(),
            flash_pace: DevicePace::default(),
            awaited_until: Duration::ZERO,
            committers: Default::default(),
            debts: VecDeque::new(),
            checksum_errors: 0,
            jobs_to_start: Vec::new(),
        };
        (ids.into_iter()).for_each(|id| state.take_in(id, indexes.remove(id).unwrap_or_default()));
        state
    }

    /// It starts out absent.
    pub fn add_volume(&mut self, entry: CatalogEntry) {
        let id = VolumeId(entry.number);
        self.store.add_volume(entry);
        self.take_in(id, Index::default());
    }

    /// For a volume that the store no longer has.
    pub fn drop_volume(&mut self, id: VolumeId) {
        let mut volume = self.volumes.remove(id).expect("it was known");
        assert!(
            volume.live.is_none(),
            "a volume is forgotten while it is served"
        );
        volume.waiters.wake();
        self.dram.remove_volume(id);
        self.committers.0.remove(&id);
    }

    pub fn set_live(&mut self, id: VolumeId, live: Option<Arc<LiveVolume>>) {
        self.volumes[id].live = live;
        let has_clients = self.volumes.iter().any(|(_, volume)| volume.live.is_some());
        self.store.set_has_clients(has_clients);
    }

    pub fn table(&self) -> &Table {
        self.store.table()
    }

    /// Those of the block's slot. Empty if it has none.
    pub fn masks_at(&self, location: Location) -> Masks {
        self.table().masks(self.dram.slot_at(location))
    }

    pub fn is_dirty(&self, location: Location) -> bool {
        (location.frame()).is_some_and(|frame| self.dram[frame].is_unpersisted())
            || self.masks_at(location).is_dirty()
    }

    pub fn dirty_blocks(&self, id: VolumeId) -> u64 {
        self.table().tally(id).dirty + self.dram.dirty_blocks(id)
    }

    /// Dirty blocks, without those that are lost and so can never be destaged.
    pub fn destageable_blocks(&self, id: VolumeId) -> u64 {
        self.table().tally(id).destageable + self.dram.dirty_blocks(id)
    }

    pub fn cached_blocks(&self, id: VolumeId) -> u64 {
        self.table().tally(id).live + self.dram.own_blocks(id)
    }

    /// Whether a served volume's dirty data is still leaving a flash that has failed.
    pub fn is_rescuing(&self) -> bool {
        (self.volumes.iter())
            .any(|(_, volume)| volume.live.is_some() && volume.rescue.is_under_way())
    }

    /// How much a job does in one hold of the lock, so that no hit waits long behind it.
    pub fn blocks_per_step(&self) -> usize {
        2 * (self.dram.limits().batch).max(self.table().geometry().chunk_slots().into()) as usize
    }

    pub fn capacity(&self, id: VolumeId) -> Capacity {
        Capacity {
            block_size: self.block_size.bytes() as u32,
            dram_blocks: self.dram.limits().total,
            flash_blocks: self.table().capacity(),
            volume_blocks: self
                .block_size
                .touching(&(0..self.store.entry(id).size))
                .len() as u64,
        }
    }

    pub fn occupancy(&self, id: VolumeId) -> Occupancy {
        let (table, lengths) = (self.table(), self.dram.lengths(id));
        Occupancy {
            probation: lengths.of(List::Probation),
            copies: lengths.of(List::Copies),
            flash_blocks: table.tally(id).live,
            flash_has_room: self.volumes[id].rescue.has_flash()
                && table.free_chunks() > table.free_chunks_wanted() + 1,
        }
    }

    /// Has each part recount itself, and panics unless they all agree.
    pub fn check(&self) {
        self.store.check();
        self.dram.check(self.table());
        assert!(
            self.store
                .entries()
                .map(|(id, _)| id)
                .eq(self.volumes.ids())
        );
        for (id, volume) in self.volumes.iter() {
            volume.write_back.check();
            (volume.rescue).check(self.store.is_working(), self.table().tally(id).live);
            let is_in_use = self.dram.lengths(id).total() > 0 || !volume.claims.is_empty();
            assert!(
                volume.live.is_some() || !is_in_use,
                "{id:?} is absent, but in use"
            );
        }
    }

    fn take_in(&mut self, id: VolumeId, index: Index) {
        let volume = VolumeState::absent(self.capacity(id), self.store.is_working());
        self.volumes.insert(id, volume);
        self.dram.add_volume(id, index);
    }
}
