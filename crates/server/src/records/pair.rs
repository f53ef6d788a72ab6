//! Which copies of a cache are current.

use hotplate_flash::{Id, Mark};
use serde::{Deserialize, Serialize};

const MAX_PAIRS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pair {
    /// Every current copy has at least this mark.
    pub mark: Mark,
    /// Whether both copies were current.
    pub mirror_is_current: bool,
    /// A mirror has been current since the last take-over, so somebody may take that over.
    pub was_mirrored: bool,
    /// The flash had failed, and the mirror led in its place.
    #[serde(default)]
    pub mirror_leads: bool,
    /// A copy may have been given this mark, but served nothing under it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserved: Option<Mark>,
    /// Version 1 drew no new mark when it lost its mirror, but noted how far it had come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mirror_lost_at: Option<Mark>,
    /// As the server that wrote this called them.
    pub flash: Option<String>,
    pub mirror: Option<String>,
}

impl Pair {
    pub fn cache(&self) -> Option<Id> {
        self.mark.cache
    }

    /// Every new mark must be above this.
    pub fn highest(&self) -> Mark {
        let others = self.reserved.max(self.mirror_lost_at);
        self.mark.max(others.unwrap_or_default())
    }

    pub fn has_only_its_mirror(&self) -> bool {
        self.mirror_leads && !self.mirror_is_current
    }

    /// The mirror, if it had every write.
    pub fn current_mirror(&self) -> Option<&str> {
        (self.mirror.as_deref()).filter(|_| self.mirror_is_current || self.mirror_leads)
    }
}

/// The latest of each cache that has had a mirror, or has been taken over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pairs(Vec<Pair>);

impl Pairs {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The most recently used comes first.
    pub fn iter(&self) -> impl Iterator<Item = &Pair> {
        self.0.iter()
    }

    pub fn find(&self, cache: Option<Id>) -> Option<&Pair> {
        self.iter().find(|pair| pair.cache() == cache)
    }

    pub fn put(&mut self, pair: Pair) {
        self.0.retain(|old| old.cache() != pair.cache());
        self.0.insert(0, pair);
        self.0.truncate(MAX_PAIRS);
    }
}
