//! The ordered mark that every record about a cache carries.
//!
//! A new mark is always drawn above every mark that its writer has seen. Of two records about
//! the same origin or the same cache, the one with the higher mark is therefore the later.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Identifies a cache or a volume. Stored as hexadecimal text, since JSON numbers are too short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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

/// The fields stand in the order in which they are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    /// Rises whenever a copy is taken over or a mirror takes the lead.
    #[serde(deserialize_with = "counter")]
    pub epoch: u64,
    /// Rises at each opening, when volumes are attached, and when the mirror is lost.
    #[serde(deserialize_with = "counter")]
    pub generation: u64,
    /// `None` for an origin that is on no cache.
    pub cache: Option<Id>,
}

impl Mark {
    /// Keeps arithmetic on a stored counter from overflowing.
    pub const MAX_COUNTER: u64 = 1 << 62;

    /// The next mark after this one, for `cache`.
    #[must_use]
    pub fn next(self, cache: Option<Id>) -> Self {
        Self {
            generation: self.generation + 1,
            cache,
            ..self
        }
    }

    /// A mark of the same cache that is above this one and above `floor`.
    #[must_use]
    pub fn above(self, floor: Self) -> Self {
        self.max(floor).next(self.cache)
    }

    /// The first mark of the next epoch. Two machines that know nothing of each other may both
    /// begin it, so its generation leaps ahead at random.
    #[must_use]
    pub fn next_epoch(self, random: u64) -> Self {
        Self {
            epoch: self.epoch + 1,
            generation: self.generation + 1 + random % (1 << 36),
            ..self
        }
    }

    /// Whether this was drawn in the same history of its cache as `later`, as far as one can tell.
    pub fn leads_up_to(self, later: Self) -> bool {
        self <= later && (self.epoch < later.epoch || later.generation - self.generation < 1 << 16)
    }

    /// Version 1 ordered the copies of one cache by their openings, and then their checkpoints.
    pub fn of_version_1(cache: Option<Id>, epoch: u64, openings: u64, checkpoint: u64) -> Self {
        const CHECKPOINT_BITS: u32 = 24;
        // The upper half of the count of openings only repeats the epoch.
        let openings = openings & u64::from(u32::MAX);
        Self {
            epoch: epoch.min(Self::MAX_COUNTER / 2),
            generation: openings << CHECKPOINT_BITS | checkpoint.min((1 << CHECKPOINT_BITS) - 1),
            cache,
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "epoch {}, generation {}", self.epoch, self.generation)
    }
}

fn counter<'de, D: serde::Deserializer<'de>>(stored: D) -> Result<u64, D::Error> {
    let value = u64::deserialize(stored)?;
    (value < Mark::MAX_COUNTER)
        .then_some(value)
        .ok_or_else(|| serde::de::Error::custom("a mark is impossibly high"))
}
