//! The witness that an origin carries, so that every server that reaches it knows the same.

use hotplate_flash::{Id, Mark};
use serde::{Deserialize, Serialize};

use super::{Custody, Pair};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Testimony {
    /// A copy of an origin inherits the witness, but is another disk.
    pub origin_identity: String,
    pub custody: Custody,
    /// Of the cache that the origin is on, or was on last.
    pub pair: Option<Pair>,
}

impl Testimony {
    pub fn pair_of(&self, cache: Option<Id>) -> Option<&Pair> {
        self.pair.as_ref().filter(|pair| pair.cache() == cache)
    }

    /// Every current copy of `cache` has at least this mark.
    pub fn mark_of(&self, cache: Option<Id>) -> Option<Mark> {
        let paired = self.pair_of(cache).map(|pair| pair.mark);
        self.custody.mark_of(cache).max(paired)
    }
}
