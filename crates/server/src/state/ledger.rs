//! Which cache each origin was last served with, and whether it may hold dirty data.

use std::fmt;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use hotplate_cache::StoredVolume;
use serde::{Deserialize, Serialize};

use crate::output::ranges;

/// Identifies a cache or a volume. Stored as hexadecimal text, since JSON numbers are too short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Id(pub u128);

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlashRef {
    pub cache_id: Id,
    pub device: String,
}

impl FlashRef {
    pub fn new(cache_id: Id, device: &impl ToString) -> Self {
        let device = device.to_string();
        Self { cache_id, device }
    }
}

/// One origin, as it was last served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub volume: String,
    pub volume_id: Id,
    pub sector_size: u32,
    pub origin: String,
    pub origin_identity: String,
    /// The only cache whose copies of the origin are current.
    pub flash: Option<FlashRef>,
    /// While this is set, the origin is served with that cache or not at all.
    pub may_be_dirty: bool,
    /// A cache that failed, and that the volume went on without.
    #[serde(default)]
    pub failed_cache: Option<Id>,
    /// Byte ranges whose newest data failed with a flash. Reading them is an error.
    #[serde(default)]
    pub lost: Vec<Range<u64>>,
}

impl Record {
    pub fn cache_id(&self) -> Option<Id> {
        self.flash.as_ref().map(|flash| flash.cache_id)
    }

    pub fn lost_bytes(&self) -> u64 {
        self.lost
            .iter()
            .map(|range| range.end.saturating_sub(range.start))
            .sum()
    }

    pub fn flash_device(&self) -> Option<&str> {
        self.flash.as_ref().map(|flash| flash.device.as_str())
    }

    /// The flash that may hold the origin's dirty data, unless that is `present`.
    pub fn awaited_flash(&self, present: Option<Id>) -> Option<&FlashRef> {
        let is_awaited = self.may_be_dirty && self.cache_id() != present;
        self.flash.as_ref().filter(|_| is_awaited)
    }

    /// Fails if dirty data of the origin may lie on another cache than `present`.
    pub fn check(&self, present: Option<Id>) -> Result<()> {
        if let Some(FlashRef { cache_id, device }) = self.awaited_flash(present) {
            let Self { volume, origin, .. } = self;
            bail!(
                "origin {origin} may lack writes of volume {volume} that are only on flash \
                 {device} (cache {cache_id}), and that cache is absent, blank or replaced. Bring \
                 it back and serve or drain with it, or give the writes up with `hotplate \
                 abandon {volume}`"
            );
        }
        Ok(())
    }

    /// Also fails if the origin lacks what a failed flash took with it.
    pub fn check_whole(&self, present: Option<Id>) -> Result<()> {
        let name = &self.volume;
        ensure!(
            self.lost.is_empty(),
            "volume {name} lost bytes {} when its flash failed. If that flash works again, drain \
             with --flash; otherwise accept the origin's older bytes with `hotplate abandon \
             {name}`",
            ranges(&self.lost)
        );
        self.check(present)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Ledger(Vec<Record>);

impl Ledger {
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.0.iter()
    }

    /// Says that these origins are complete, though their cache's copies are still current.
    pub fn mark_clean(&mut self, which: impl Fn(&Record) -> bool) {
        for record in self.0.iter_mut().filter(|record| which(record)) {
            record.may_be_dirty = false;
        }
    }

    /// Says that no cache has anything of these origins that is still of use.
    pub fn release(&mut self, which: impl Fn(&Record) -> bool) {
        for record in self.0.iter_mut().filter(|record| which(record)) {
            (record.flash, record.may_be_dirty) = (None, false);
        }
    }

    pub fn find(&self, identity: &str) -> Option<&Record> {
        self.records().find(|r| r.origin_identity == identity)
    }

    pub fn put(&mut self, record: Record) {
        *self.find_or_add(&record) = record.clone();
    }

    pub fn find_or_add(&mut self, new: &Record) -> &mut Record {
        let found = self
            .0
            .iter()
            .position(|r| r.origin_identity == new.origin_identity);
        let index = found.unwrap_or_else(|| {
            self.0.push(new.clone());
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    /// Lets what these origins hold stand in for what was lost.
    pub fn forget_losses(&mut self, which: impl Fn(&Record) -> bool) {
        for record in self.0.iter_mut().filter(|record| which(record)) {
            record.lost.clear();
        }
    }

    /// Fails if dirty data of the origin may lie on another cache than `present`. The name
    /// counts as well as the identity, which a restored file or a copied disk does not keep.
    pub fn check(&self, origin: &str, identity: &str, present: Option<Id>) -> Result<()> {
        self.records()
            .filter(|record| record.origin_identity == identity || record.origin == origin)
            .try_for_each(|record| record.check(present))
    }

    /// Whether the origin has been served, or handed back, since `cache` stored this volume.
    /// The engine itself sorts out a cache that had failed.
    pub fn is_stale(&self, stored: &StoredVolume, cache: Option<Id>) -> bool {
        let record = self.find(&stored.origin_identity);
        record.is_some_and(|record| record.cache_id() != cache && record.failed_cache != cache)
    }

    pub fn knows(&self, cache: Id) -> bool {
        self.records()
            .any(|r| [r.cache_id(), r.failed_cache].contains(&Some(cache)))
    }
}
