//! What a server notes, outside both copies of the log, about which of them is current.

use hotplate_cache::{FlashLabel, Revision, Role};
use serde::{Deserialize, Serialize};

use crate::state::Id;

const MAX_PAIRINGS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Witness {
    /// `None` if the server had no flash.
    pub cache_id: Option<Id>,
    pub epoch: u64,
    pub mirror: Option<String>,
    pub mirror_is_current: bool,
    /// A mirror has been current in this epoch, so there is a copy that can be taken over.
    #[serde(default)]
    pub was_mirrored: bool,
    pub revision: Revision,
    /// The identity of the copy whose epoch is being raised to this one, until that is done.
    pub taking_over: Option<String>,
}

/// A witness as an origin carries it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Testimony {
    /// A copy of an origin inherits the witness, but is another disk.
    pub origin_identity: String,
    pub may_be_dirty: bool,
    /// The volume went on without the flash. Only the mirror was told.
    pub flash_failed: bool,
    pub witness: Witness,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Current,
    /// The witness is older than the copy.
    Unknown,
    Stale(&'static str),
}

impl Witness {
    pub fn supersedes(&self, cache_id: Option<Id>, epoch: u64) -> bool {
        self.cache_id == cache_id && self.epoch > epoch
    }

    /// Nothing that was known of the mirror holds for another cache or epoch.
    pub fn follow(&mut self, cache_id: Option<Id>, epoch: u64) {
        if (self.cache_id, self.epoch) != (cache_id, epoch) {
            (self.cache_id, self.epoch) = (cache_id, epoch);
            (self.mirror_is_current, self.was_mirrored) = (false, false);
            self.revision = Revision::default();
        }
    }

    /// Whether this found the mirror current after `other` was written.
    pub fn renews(&self, other: &Self) -> bool {
        (self.cache_id, self.epoch) == (other.cache_id, other.epoch)
            && self.mirror_is_current
            && self.revision > other.revision
    }

    /// Of the copy with this label, on the device with this identity.
    pub fn judge(&self, copy: &FlashLabel, identity: &str) -> Verdict {
        let was_interrupted = self.taking_over.as_deref() == Some(identity);
        if self.cache_id != Some(Id(copy.cache_id)) {
            Verdict::Stale("it has since been served with another cache")
        } else if was_interrupted && self.epoch == copy.epoch + 1 {
            Verdict::Current
        } else if self.epoch > copy.epoch {
            Verdict::Stale("the other copy has been taken over")
        } else if self.epoch < copy.epoch {
            Verdict::Unknown
        } else if copy.role == Role::Mirror && !self.mirror_is_current {
            Verdict::Stale("the server lost this mirror, and went on without it")
        } else if self.mirror_is_current && copy.revision < self.revision {
            Verdict::Stale("the server has since gone on with other copies")
        } else {
            Verdict::Current
        }
    }
}

/// The state folder's witnesses: the latest of each cache.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pairings(Vec<Witness>);

impl Pairings {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn find(&self, cache_id: Option<Id>) -> Option<&Witness> {
        self.0.iter().find(|witness| witness.cache_id == cache_id)
    }

    /// Whether the copy has had a current mirror since it was formatted or taken over.
    pub fn was_mirrored(&self, copy: &FlashLabel) -> bool {
        let own = self.find(Some(Id(copy.cache_id)));
        copy.role != Role::Alone
            || own.is_some_and(|own| own.epoch == copy.epoch && own.was_mirrored)
    }

    pub fn put(&mut self, witness: Witness) {
        self.0.retain(|old| old.cache_id != witness.cache_id);
        self.0.insert(0, witness);
        self.0.truncate(MAX_PAIRINGS);
    }

    /// Whether this folder's server was the last to have the witness's cache.
    pub fn wrote(&self, witness: &Witness) -> bool {
        (self.find(witness.cache_id)).is_some_and(|own| own.epoch >= witness.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn revision(checkpoint: u64) -> Revision {
        let generation = 1;
        Revision {
            generation,
            checkpoint,
        }
    }

    /// Of cache 7 at epoch 2, last brought up to date at checkpoint 5.
    fn witness(mirror_is_current: bool) -> Witness {
        Witness {
            cache_id: Some(Id(7)),
            epoch: 2,
            mirror_is_current,
            revision: revision(5),
            ..Witness::default()
        }
    }

    fn copy(cache_id: u128, role: Role, epoch: u64, checkpoint: u64) -> FlashLabel {
        FlashLabel {
            cache_id,
            epoch,
            role,
            revision: revision(checkpoint),
            may_lack_writes: false,
        }
    }

    #[test]
    fn only_a_copy_with_every_write_is_current() {
        for (mirror_is_current, copy, expected) in [
            (true, copy(7, Role::Mirror, 2, 5), "Current"),
            (true, copy(7, Role::Primary, 2, 9), "Current"),
            (false, copy(7, Role::Primary, 2, 4), "Current"),
            (false, copy(7, Role::Mirror, 2, 5), "lost this mirror"),
            (true, copy(7, Role::Mirror, 2, 4), "other copies"),
            (true, copy(7, Role::Primary, 1, 9), "taken over"),
            (true, copy(7, Role::Mirror, 3, 9), "Unknown"),
            (true, copy(8, Role::Mirror, 2, 5), "another cache"),
        ] {
            let verdict = format!("{:?}", witness(mirror_is_current).judge(&copy, "a"));
            assert!(verdict.contains(expected), "{copy:?}: {verdict}");
        }
    }

    #[test]
    fn an_interrupted_take_over_can_be_repeated_on_the_same_copy_only() {
        let interrupted = Witness {
            taking_over: Some("a".into()),
            ..witness(false)
        };
        let copy = copy(7, Role::Mirror, 1, 5);
        assert_eq!(interrupted.judge(&copy, "a"), Verdict::Current);
        assert!(matches!(interrupted.judge(&copy, "b"), Verdict::Stale(_)));
    }
}
