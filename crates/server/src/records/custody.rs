//! Which cache an origin is on, and what the origin lacks.

use hotplate_flash::{Id, KnownVolume, Losses, Mark};
use serde::{Deserialize, Serialize};

const MAX_FORMER: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Custody {
    /// Names the only cache whose copies of the origin are current.
    pub mark: Mark,
    /// How far each earlier cache had come when the origin left it. The last is the latest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former: Vec<Mark>,
    /// While this is set, the origin is served with that cache or not at all.
    pub may_be_dirty: bool,
    /// The mark under which the origin was given to the last cache that failed under it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_under: Option<Mark>,
    /// Reading these ranges is an error.
    #[serde(flatten)]
    pub losses: Losses,
    /// The exact ranges are only in the state folder of the server that wrote this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_coarse: bool,
}

/// What the state folder and the origin's witness say together.
#[derive(Clone, Debug)]
pub struct Latest {
    pub custody: Custody,
    /// The state folder has not heard of it.
    pub is_news: bool,
    /// The folder's cache, if that may have dirty data of which the witness knows nothing.
    pub overlooked: Option<Id>,
}

impl Custody {
    /// The most lost ranges that fit beside the rest into a file's extended attribute.
    pub const MAX_RANGES_ON_ORIGIN: usize = 32;

    /// As the flash itself has it.
    pub fn of(entry: &KnownVolume) -> Self {
        Self {
            mark: entry.mark,
            may_be_dirty: entry.stored.dirty_bytes > 0,
            losses: entry.losses.clone(),
            ..Self::default()
        }
    }

    pub fn cache(&self) -> Option<Id> {
        self.mark.cache
    }

    /// The cache that may hold dirty data of the origin, unless that is `present`.
    pub fn awaited(&self, present: Option<Id>) -> Option<Id> {
        (self.cache()).filter(|&cache| self.may_be_dirty && Some(cache) != present)
    }

    /// The mark of the cache that the origin is on, or else was on last.
    pub fn last_cached(&self) -> Option<Mark> {
        self.cached().next_back()
    }

    /// How far `cache` had come when it last had the origin.
    pub fn mark_of(&self, cache: Option<Id>) -> Option<Mark> {
        let cached = self.cached().filter(|mark| mark.cache == cache);
        cached.chain(self.losses.failure_of(cache)).max()
    }

    /// Whether this was written with knowledge of what happened under `mark`.
    pub fn has_seen(&self, mark: Mark) -> bool {
        self.mark_of(mark.cache) >= Some(mark)
    }

    /// Whatever follows from this has a higher mark.
    pub fn highest(&self) -> Mark {
        self.former
            .iter()
            .fold(self.mark, |highest, &mark| highest.max(mark))
    }

    fn cached(&self) -> impl DoubleEndedIterator<Item = Mark> {
        let present = self.mark.cache.map(|_| self.mark);
        self.former.iter().copied().chain(present)
    }

    /// Whether this follows from `other`. A higher mark alone may come from an unrelated history.
    pub fn covers(&self, other: &Self) -> bool {
        let has_seen = match other.last_cached() {
            Some(mark) => self.has_seen(mark),
            None => !self.is_of_version_1(),
        };
        self.mark == other.mark || (self.mark > other.mark && has_seen)
    }

    /// Version 1 did not order the changes within an epoch.
    pub fn is_of_version_1(&self) -> bool {
        self.mark.generation == 0
    }

    /// Puts the origin on the cache with this mark, which was drawn above ours.
    pub fn move_to(&mut self, mark: Mark, may_be_dirty: bool) {
        self.remember(self.mark);
        self.former.retain(|former| former.cache != mark.cache);
        self.failed_under
            .take_if(|failed| failed.cache == mark.cache);
        (self.mark, self.may_be_dirty) = (mark, may_be_dirty);
    }

    /// Says that no cache has anything of the origin but its lost ranges. `reached` is how far its
    /// cache is known to have come.
    pub fn release(&mut self, reached: Option<Mark>) {
        self.remember(self.mark);
        reached.into_iter().for_each(|mark| self.remember(mark));
        self.mark = self.highest().next(None);
        self.may_be_dirty = false;
    }

    /// Lets what the origin holds stand in for what was lost.
    pub fn give_up_losses(&mut self) {
        self.losses.clear();
        self.is_coarse = false;
        // On a cache, the mark must go on matching that of the flash's entry.
        if self.cache().is_none() {
            self.release(None);
        }
    }

    fn remember(&mut self, mark: Mark) {
        if mark.cache.is_none() {
            return;
        }
        let known = self.former.iter().position(|old| old.cache == mark.cache);
        let highest = known.map_or(mark, |at| self.former.remove(at).max(mark));
        self.former.push(highest);
        self.former
            .drain(..self.former.len().saturating_sub(MAX_FORMER));
    }

    /// Takes note of `earlier`, so that whatever is made from this covers it.
    pub fn absorb(&mut self, earlier: &Self) {
        let own = std::mem::take(&mut self.former);
        for mark in earlier.cached().chain(own) {
            self.remember(mark);
        }
        let present = self.mark;
        (self.former).retain(|old| old.cache != present.cache || *old > present);
    }

    /// For an origin or an image, which has little room.
    pub fn abridged(&self) -> Self {
        if self.losses.count() <= Self::MAX_RANGES_ON_ORIGIN {
            return self.clone();
        }
        let mut losses = self.losses.coarsened(Self::MAX_RANGES_ON_ORIGIN);
        // Later healings are not written there, so no cache's data can be said to be the newest.
        losses.unite(&losses.clone());
        Self {
            mark: self.mark,
            former: self.former.clone(),
            may_be_dirty: self.may_be_dirty,
            failed_under: self.failed_under,
            losses,
            is_coarse: true,
        }
    }
}

impl Latest {
    pub fn of(folder: Option<&Custody>, witness: Option<&Custody>) -> Option<Self> {
        let latest = |custody, is_news| Self {
            custody,
            is_news,
            overlooked: None,
        };
        let (folder, witness) = match (folder, witness) {
            (Some(folder), Some(witness)) => (folder, witness),
            (folder, witness) => {
                return Some(latest(folder.or(witness)?.clone(), folder.is_none()));
            }
        };
        let knows_losses = !witness.is_of_version_1();
        if folder.covers(witness) {
            let mut custody = folder.clone();
            // Ranges only ever shrink under one mark, and either record may have been told first.
            if folder.mark == witness.mark && knows_losses && !witness.is_coarse {
                custody.losses.intersect(&witness.losses);
            }
            return Some(latest(custody, false));
        }
        // Whoever serves an origin rewrites its witness, so that is the later of the two.
        let (mut custody, is_related) = (witness.clone(), witness.covers(folder));
        custody.absorb(folder);
        // Version 1's witness says that a flash failed, but not what was lost with it.
        let failure = witness
            .last_cached()
            .and_then(|mark| folder.losses.failure_of(mark.cache));
        if witness.is_coarse && witness.losses.is_empty() && failure.is_some() {
            (custody.losses, custody.is_coarse) = (folder.losses.clone(), folder.is_coarse);
        } else if !is_related || !knows_losses {
            custody.losses.unite(&folder.losses);
        }
        Some(Self {
            overlooked: folder
                .awaited(witness.cache())
                .filter(|_| !witness.has_seen(folder.mark)),
            ..latest(custody, true)
        })
    }
}
