//! The origins that a state folder knows.

use hotplate_flash::{Id, KnownVolume};
use serde::{Deserialize, Serialize};

use super::Custody;

/// One origin, as it was last served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub volume: String,
    pub volume_id: Id,
    pub sector_size: u32,
    pub origin: String,
    pub origin_identity: String,
    /// Where its cache was last seen.
    pub flash: Option<String>,
    #[serde(flatten)]
    pub custody: Custody,
}

/// An identity alone will not do, since one that proves nothing may pass to another disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(Id, String);

impl Key {
    pub fn volume_id(&self) -> Id {
        self.0
    }

    pub fn origin_identity(&self) -> &str {
        &self.1
    }
}

impl Record {
    /// For a volume that only the flash knows.
    pub fn of(entry: &KnownVolume, flash: Option<String>) -> Self {
        Self {
            volume: entry.stored.name.clone(),
            volume_id: entry.id,
            sector_size: 512,
            origin: entry.stored.origin.clone(),
            origin_identity: entry.stored.origin_identity.clone(),
            flash,
            custody: Custody::of(entry),
        }
    }

    pub fn key(&self) -> Key {
        Key(self.volume_id, self.origin_identity.clone())
    }

    fn has(&self, Key(id, identity): &Key) -> bool {
        self.volume_id == *id && self.origin_identity == *identity
    }

    pub fn cache(&self) -> Option<Id> {
        self.custody.cache()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Records(Vec<Record>);

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &Record> + Clone {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.0.iter_mut()
    }

    pub fn position(&self, key: &Key) -> Option<usize> {
        self.0.iter().position(|record| record.has(key))
    }

    pub fn get(&self, key: &Key) -> Option<&Record> {
        self.0.get(self.position(key)?)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut Record> {
        self.0.iter_mut().find(|record| record.has(key))
    }

    /// The latest with exactly this identity.
    pub fn find(&self, identity: &str) -> Option<&Record> {
        let all = self.iter().filter(|r| r.origin_identity == identity);
        all.max_by_key(|record| record.custody.mark)
    }

    /// The record of the origin that `entry` is cached for.
    pub fn of_entry(&self, entry: &KnownVolume) -> Option<&Record> {
        let identity = &entry.stored.origin_identity;
        let has_its_id = |r: &&Record| r.volume_id == entry.id && r.cache() == entry.mark.cache;
        (self.get(&Key(entry.id, identity.clone())))
            .or_else(|| self.iter().find(has_its_id))
            .or_else(|| {
                self.find(identity)
                    .filter(|r| r.origin == entry.stored.origin)
            })
    }

    pub fn put(&mut self, record: Record) {
        match self.position(&record.key()) {
            Some(at) => self.0[at] = record,
            None => self.0.push(record),
        }
    }

    pub fn remove(&mut self, key: &Key) {
        self.0.retain(|record| !record.has(key));
    }

    pub fn knows(&self, cache: Option<Id>) -> bool {
        self.iter().any(|r| r.custody.mark_of(cache).is_some())
    }

    pub fn has_served(&self, origin: &str) -> bool {
        self.iter().any(|record| record.origin == origin)
    }
}

impl FromIterator<Record> for Records {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        Self(Vec::from_iter(records))
    }
}
