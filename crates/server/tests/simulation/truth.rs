//! Which copies hold each flushed write. This is read off the disks, and from no record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hotplate_flash::{Id, KnownVolume, Mark, Role};
use parking_lot::{Mutex, MutexGuard};

use crate::disk::Disk;
use crate::model::Model;
use crate::setup::{SECTOR, SECTORS, VOLUMES, number_in};
use crate::site::Site;

pub struct Truth {
    site: Arc<Site>,
    models: [Mutex<Model>; VOLUMES],
    /// The highest mark of each cache that has ever been seen on an SSD that was out of use.
    highest: Mutex<BTreeMap<Option<Id>, Mark>>,
    /// What the volumes were last served or drained with.
    pub last_cache: Mutex<Option<Id>>,
}

impl Truth {
    pub fn new(site: Arc<Site>) -> Arc<Self> {
        let models = std::array::from_fn(|volume| Mutex::new(Model::new(volume)));
        let (highest, last_cache) = Default::default();
        Arc::new(Self {
            site,
            models,
            highest,
            last_cache,
        })
    }

    pub fn model(&self, volume: usize) -> MutexGuard<'_, Model> {
        self.models[volume].lock()
    }

    pub fn for_all(&self, change: impl Fn(&mut Model)) {
        self.models
            .iter()
            .for_each(|model| change(&mut model.lock()));
    }

    /// Before an SSD is formatted, since it may have outrun its twin.
    pub fn remember_mark(&self, ssd: usize) {
        let ssd = self.site.ssd(ssd);
        if let Some(label) = ssd.label() {
            let mut highest = self.highest.lock();
            let known = highest.entry(label.mark.cache).or_default();
            *known = label.mark.max(*known);
        }
    }

    /// The SSDs with a whole copy of a cache that no other copy has gone beyond, dead ones too.
    pub fn newest(&self) -> Vec<usize> {
        let ssds = self.site.ssds();
        let labels = Vec::from_iter(ssds.iter().map(|ssd| ssd.label()));
        let mut marks = Vec::from_iter(self.highest.lock().values().copied());
        marks.extend(labels.iter().flatten().map(|label| label.mark));
        let is_newest = |number: &usize| {
            labels[*number].as_ref().is_some_and(|label| {
                let is_outrun = marks
                    .iter()
                    .any(|m| m.cache == label.mark.cache && *m > label.mark);
                label.is_used && label.role != Role::Incomplete && !is_outrun
            })
        };
        (0..ssds.len()).filter(is_newest).collect()
    }

    /// Those among them that can be relied on, once they are mended.
    pub fn intact(&self) -> Vec<usize> {
        let is_intact = |&number: &usize| {
            let ssd = self.site.ssd(number);
            !ssd.is_destroyed() && !ssd.is_rotten() && !self.has_lost_memory(number)
        };
        self.newest().into_iter().filter(is_intact).collect()
    }

    /// Whether a standby has acknowledged writes to it from a memory that is no more.
    pub fn has_lost_memory(&self, ssd: usize) -> bool {
        let bay = self.site.bays().iter().position(|&there| there == ssd);
        let standby = bay.and_then(|bay| self.site.standby(bay));
        let label = self
            .site
            .ssd(ssd)
            .label()
            .filter(|label| label.may_lack_writes);
        label.is_some_and(|label| {
            standby.is_none_or(|standby| standby.incomplete_at == Some(label.mark))
        })
    }

    fn lacking(&self, volume: usize) -> Vec<Vec<u64>> {
        let origin = self.site.origins[volume]
            .media
            .peek(0, SECTORS as usize * SECTOR);
        self.model(volume).lacking_in(&origin)
    }

    pub fn origin_is_whole(&self, volume: usize) -> bool {
        self.lacking(volume).is_empty()
    }

    /// Of the flushed sectors that the origin lacks, how many these SSDs have and have not.
    pub fn count_on(&self, ssds: &[usize], volume: usize) -> (usize, usize) {
        let lacking = self.lacking(volume);
        let disks = self.site.ssds();
        let holders = ssds.iter().filter(|_| !lacking.is_empty());
        let words = BTreeSet::from_iter(holders.flat_map(|&ssd| disks[ssd].words()));
        let held = lacking
            .iter()
            .filter(|any| any.iter().any(|word| words.contains(word)))
            .count();
        (held, lacking.len() - held)
    }

    /// After a failure that destroys data. Nothing else may make a flushed write's last copy go.
    pub fn assess_damage(&self) {
        let (intact, ssds) = (self.intact(), self.site.ssds());
        // A damaged copy that has no twin may call older data the newest.
        let cache = |ssd: usize| ssds[ssd].label().map(|label| label.mark.cache);
        let is_alone_and_damaged = |ssd: usize| {
            let is_damaged = ssds[ssd].is_rotten() || self.has_lost_memory(ssd);
            is_damaged && !intact.iter().any(|&twin| cache(twin) == cache(ssd))
        };
        let is_in_doubt = self.newest().into_iter().any(is_alone_and_damaged);
        // With it goes what was saved but not yet flushed, which a later flush then stands for.
        let in_use = Some(*self.last_cache.lock());
        let is_in_use = |&ssd: &usize| cache(ssd) == in_use;
        let is_gone = self.newest().iter().any(is_in_use) && !intact.iter().any(is_in_use);
        for volume in 0..VOLUMES {
            self.model(volume).is_tainted |= is_in_doubt;
            let is_doomed = is_in_doubt || is_gone || self.count_on(&intact, volume).1 > 0;
            if is_doomed && !std::mem::replace(&mut self.model(volume).is_doomed, true) {
                self.site.tell(format_args!("(v{volume} is doomed)"));
            }
        }
    }

    /// Whether giving up what only a cache has of the volume loses nothing that could be saved.
    pub fn may_give_up(&self, volume: usize) -> bool {
        let (held, gone) = self.count_on(&self.intact(), volume);
        let model = self.model(volume);
        held + gone == 0 || (gone > 0 && model.is_doomed) || model.is_tainted
    }

    /// Whether emptying the SSD would take the last intact copy of a flushed write.
    pub fn is_last_holder(&self, ssd: usize) -> bool {
        let mut others = self.intact();
        let gone = |ssds: &[usize]| {
            (0..VOLUMES)
                .map(|v| self.count_on(ssds, v).1)
                .sum::<usize>()
        };
        let gone_already = gone(&others);
        others.retain(|&other| other != ssd);
        gone(&others) > gone_already
    }

    /// Whether no SSD that still works, if only in part, has come further than this one.
    pub fn is_best_left(&self, ssd: usize) -> bool {
        let last_cache = *self.last_cache.lock();
        let rank = |ssd: &Disk| {
            let label = ssd
                .label()
                .filter(|label| label.role != Role::Incomplete && label.is_used);
            label.map(|label| (label.mark.cache == last_cache, label.mark))
        };
        let own = rank(&self.site.ssd(ssd));
        self.site
            .ssds()
            .iter()
            .all(|other| other.is_destroyed() || rank(other) <= own)
    }

    /// Whether the SSD has all that was last served. It is what `--assume-current` vouches for.
    pub fn is_current(&self, ssd: usize) -> bool {
        let label = self.site.ssd(ssd).label();
        let is_up_to_date = |entry: &KnownVolume| {
            entry.is_outdated
                || self.model(number_in(&entry.stored.name)).last_cache == entry.mark.cache
        };
        let has_last_cache = label.is_some_and(|label| {
            label.mark.cache == *self.last_cache.lock() && label.volumes.iter().all(is_up_to_date)
        });
        has_last_cache && self.intact().contains(&ssd)
    }
}
