//! The judge: which copy of the cache may be served, and what each volume may keep of it.
//!
//! Nothing here does I/O. Every command gathers the evidence, asks, and follows the verdict. A
//! [`Refusal`] carries the steps that lead on, and every message about them is written from it.
//!
//! - [`judge_copies`] chooses between the flash and its mirror.
//! - [`judge_volume`] decides for one origin, on the copy that was chosen.
//! - `disposal` decides what may be overwritten, formatted or given up.
//!
//! The rule is the same throughout: of two records about one cache, the higher mark is the later,
//! and a record that has not seen another does not overrule it. `docs/design.md` gives the reasons.

mod copies;
mod disposal;
mod identity;
mod refusal;
mod standing;
#[cfg(test)]
mod tests;
mod volume;

use hotplate_flash::{FlashLabel, Id, Mark, Role};

pub use copies::{Choice, Copies, Copy, judge_copies};
pub use disposal::{
    check_abandoning, check_attaching, check_formatting, check_overwriting, check_whole,
    refuse_damaged,
};
pub use identity::Claimant;
pub use refusal::{Refusal, Step};
pub use standing::{adoption, news_for};
pub use volume::{Admission, Hearing, check_acquainted, judge_volume};

use crate::records::{Pair, Pairs, Records, Testimony};

/// The operator's flags for a take-over.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TakeOver {
    pub is_wanted: bool,
    /// Succeeds only once the old server can write no more.
    pub fence_command: Option<String>,
    pub assume_fenced: bool,
    pub assume_current: bool,
}

/// What was learnt from one origin.
#[derive(Clone, Debug)]
pub struct Statement {
    pub origin: String,
    /// Whether our lock on it keeps out the servers of every machine.
    pub fences: bool,
    pub testimony: Option<Testimony>,
}

/// All that is written down outside the flash.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub origins: &'a Records,
    pub pairs: &'a Pairs,
    pub statements: &'a [Statement],
}

/// Who shows a copy to be out of date, and how.
pub struct Accusation {
    source: String,
    why: &'static str,
}

impl std::fmt::Display for Accusation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} shows that {}", self.source, self.why)
    }
}

impl Accusation {
    /// `None` unless `shown`, a mark of the copy's cache, is higher than the copy's.
    fn of(copy: &FlashLabel, shown: Mark, source: &str, has_mirror: bool) -> Option<Self> {
        let why = match copy.role {
            _ if shown <= copy.mark => return None,
            _ if shown.epoch > copy.mark.epoch => "the other copy has been taken over",
            Role::Mirror if !has_mirror => "the server lost this mirror, and went on without it",
            _ => "the server has since gone on with other copies",
        };
        let source = source.to_owned();
        Some(Self { source, why })
    }
}

impl<'a> Evidence<'a> {
    const FOLDER: &'static str = "the state folder";

    fn testimonies(&self) -> impl Iterator<Item = (&'a str, &'a Testimony)> + use<'a> {
        (self.statements.iter()).filter_map(|s| Some((s.origin.as_str(), s.testimony.as_ref()?)))
    }

    fn pairs_of(&self, cache: Option<Id>) -> impl Iterator<Item = &'a Pair> + use<'a> {
        let witnessed = (self.testimonies()).filter_map(move |(_, t)| t.pair_of(cache));
        self.pairs.find(cache).into_iter().chain(witnessed)
    }

    pub fn latest_pair(&self, cache: Option<Id>) -> Option<&'a Pair> {
        self.pairs_of(cache).max_by_key(|pair| pair.mark)
    }

    /// Every current copy of `cache` has at least this mark, by the state folder.
    fn mark_in_folder(&self, cache: Option<Id>) -> Option<Mark> {
        let recorded = self.origins.iter().filter_map(|r| r.custody.mark_of(cache));
        recorded
            .max()
            .max(self.pairs.find(cache).map(|pair| pair.mark))
    }

    /// `None` unless the copy is known to lack writes. That alone does not make it current.
    pub fn accusation(&self, copy: &FlashLabel) -> Option<Accusation> {
        let cache = copy.mark.cache;
        let has_mirror = self.latest_pair(cache).is_some_and(|p| p.mirror_is_current);
        let accuse =
            |shown: Option<Mark>, source: &str| Accusation::of(copy, shown?, source, has_mirror);
        let by_witness = |(origin, testimony): (&str, &Testimony)| {
            accuse(testimony.mark_of(cache), &format!("origin {origin}"))
        };
        accuse(self.mark_in_folder(cache), Self::FOLDER)
            .or_else(|| self.testimonies().find_map(by_witness))
            .or_else(|| self.accusation_of_version_1(copy))
    }

    fn accusation_of_version_1(&self, copy: &FlashLabel) -> Option<Accusation> {
        let pairs = || self.pairs_of(copy.mark.cache);
        let lost_at = pairs().filter_map(|pair| pair.mirror_lost_at).max()?;
        let has_returned = pairs().any(|pair| pair.mirror_is_current && pair.mark > lost_at);
        let is_that_mirror = copy.role == Role::Mirror && copy.mark.epoch == lost_at.epoch;
        (is_that_mirror && !has_returned).then(|| Accusation {
            source: "a witness".into(),
            why: "the server lost this mirror, and went on without it",
        })
    }

    /// No mark of `cache` that may ever have been drawn is above this.
    fn floor(&self, cache: Option<Id>) -> Mark {
        let witnessed = self.testimonies().filter_map(|(_, t)| t.mark_of(cache));
        let all = self.pairs_of(cache).map(Pair::highest).chain(witnessed);
        all.chain(self.mark_in_folder(cache))
            .max()
            .unwrap_or_default()
    }

    /// Whether some origin lacks data that `cache` may have.
    fn is_needed(&self, cache: Option<Id>) -> bool {
        let witnessed = self.testimonies().map(|(_, testimony)| &testimony.custody);
        let mut all = self.origins.iter().map(|r| &r.custody).chain(witnessed);
        cache.is_some_and(|id| all.any(|c| c.awaited(None) == cache || c.losses.awaits(id)))
    }

    /// Whether there may be another copy that somebody can take over.
    pub fn was_mirrored(&self, copy: &FlashLabel) -> bool {
        let pair = self.latest_pair(copy.mark.cache);
        copy.role != Role::Alone || copy.is_stand_in || pair.is_some_and(|p| p.was_mirrored)
    }
}
