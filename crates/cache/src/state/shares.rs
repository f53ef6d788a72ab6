//! Divides DRAM, flash and the room for dirty data among the volumes.

use hotplate_flash::VolumeId;
use hotplate_policy::{Partition, divide_reclaim};

use super::State;
use super::volume::VolumeState;

/// The part of a tier that may be dirty. The rest gives reclaim something to free.
const DIRTY_PERCENT: u64 = 75;

#[derive(Clone, Copy)]
enum Shared {
    Dram,
    Flash,
}

impl State {
    /// The volume that gives up a frame next. `None` if none has any.
    pub fn dram_debtor(&mut self, grown: VolumeId) -> Option<VolumeId> {
        let resident = self.dram.total_lengths().resident();
        if self.dram.lengths(grown).resident() == resident {
            return (resident > 0).then_some(grown);
        }
        loop {
            let Some((id, owed)) = self.debts.pop_front() else {
                let round = (self.dram.limits().total / 64).clamp(1, 1024);
                self.debts = self.divide(Shared::Dram, round, round).into();
                continue;
            };
            if self.volumes.get(id).is_some() && self.dram.lengths(id).resident() > 0 {
                if owed > 1 {
                    self.debts.push_back((id, owed - 1));
                }
                return Some(id);
            }
        }
    }

    /// The volumes that give up `wanted` chunks between them, and how many each.
    pub fn flash_debtors(&mut self, wanted: u32) -> Vec<(VolumeId, u64)> {
        self.divide(Shared::Flash, wanted.into(), wanted.max(1).into())
    }

    pub fn exceeds_flash_share(&self, id: VolumeId) -> bool {
        self.table().chunk_count(id) > self.max_chunks(&self.volumes[id])
    }

    fn max_chunks(&self, volume: &VolumeState) -> u64 {
        // Room for the chunks that it is filling, and one to reclaim.
        volume
            .max_share_of(self.table().open_chunks().into())
            .max(4)
    }

    fn divide(&mut self, tier: Shared, wanted: u64, high: u64) -> Vec<(VolumeId, u64)> {
        let partition = |id, volume: &VolumeState| {
            let (blocks, whole, max_blocks) = match tier {
                Shared::Dram => (
                    self.dram.lengths(id).resident(),
                    self.dram.limits().total,
                    u64::MAX,
                ),
                Shared::Flash => (
                    self.table().chunk_count(id),
                    self.table().open_chunks().into(),
                    self.max_chunks(volume),
                ),
            };
            Partition {
                blocks,
                priority: volume.settings.priority,
                min_blocks: whole * u64::from(volume.settings.min_share) / 100,
                max_blocks,
                history: volume.shares[tier as usize],
            }
        };
        let all = self
            .volumes
            .iter()
            .map(|(id, volume)| (id, partition(id, volume)));
        let (ids, mut partitions): (Vec<_>, Vec<_>) =
            all.filter(|(_, partition)| partition.blocks > 0).unzip();
        let taken = divide_reclaim(&mut partitions, wanted, high);
        for (&id, partition) in ids.iter().zip(partitions) {
            self.volumes[id].shares[tier as usize] = partition.history;
        }
        ids.into_iter()
            .zip(taken)
            .filter(|&(_, taken)| taken > 0)
            .collect()
    }

    /// The most dirty blocks that the volume may hold now.
    ///
    /// With neighbours it gets half of what they have left free, so however many origins are
    /// dead, there is room for one more volume's writes.
    pub fn dirty_allowance(&self, id: VolumeId) -> u64 {
        let volume = &self.volumes[id];
        let leaving = self.table().leaving_dirty_blocks();
        let (tier, others) = if volume.rescue.has_flash() {
            (
                self.table().capacity(),
                self.table().dirty_blocks() + self.dram.total_dirty_blocks()
                    - self.dirty_blocks(id),
            )
        } else {
            (
                self.dram.limits().total,
                self.dram.total_dirty_blocks() - self.dram.dirty_blocks(id),
            )
        };
        let pool = tier * DIRTY_PERCENT / 100;
        let elsewhere = leaving.destageable + leaving.lost.min(others);
        let pool = pool
            + if volume.rescue.has_flash() {
                elsewhere
            } else {
                0
            };
        let left = pool.saturating_sub(others);
        let allowance = if self.volumes.count() > 1 {
            left / 2
        } else {
            left
        };
        allowance.min(volume.max_share_of(pool)).max(1)
    }
}
