//! The records of format version 1, and the marks that they stand for.
//!
//! It knew the epoch, but no order within one. So an origin on a cache gets generation 0, and one
//! that has left it gets generation 1.

use std::ops::Range;

use hotplate_flash::{Id, Mark};
use serde::Deserialize;

use super::{Custody, Pair, Pairs};

#[derive(Deserialize)]
pub struct Record {
    volume: String,
    volume_id: Id,
    sector_size: u32,
    origin: String,
    origin_identity: String,
    flash: Option<FlashRef>,
    may_be_dirty: bool,
    #[serde(default)]
    failed_cache: Option<Id>,
    #[serde(default)]
    lost: Vec<Range<u64>>,
}

#[derive(Deserialize)]
struct FlashRef {
    cache_id: Id,
    device: String,
}

#[derive(Deserialize)]
pub struct Witness {
    cache_id: Option<Id>,
    epoch: u64,
    mirror: Option<String>,
    mirror_is_current: bool,
    #[serde(default)]
    was_mirrored: bool,
    revision: Revision,
    taking_over: Option<String>,
}

#[derive(Deserialize)]
struct Revision {
    generation: u64,
    checkpoint: u64,
}

#[derive(Deserialize)]
pub struct Testimony {
    origin_identity: String,
    may_be_dirty: bool,
    flash_failed: bool,
    witness: Witness,
}

fn start_of(cache: Option<Id>, epoch: u64) -> Mark {
    Mark::of_version_1(cache, epoch, 0, 0)
}

impl Witness {
    /// `None` for that of a server with no flash.
    pub fn upgraded(&self) -> Option<Pair> {
        let (
            cache,
            Revision {
                generation,
                checkpoint,
            },
        ) = (Some(self.cache_id?), &self.revision);
        let reached = Mark::of_version_1(cache, self.epoch, *generation, *checkpoint);
        let pair = Pair {
            mirror_is_current: self.mirror_is_current,
            was_mirrored: self.was_mirrored,
            mirror: self.mirror.clone(),
            ..Pair::default()
        };
        Some(match (&self.taking_over, self.mirror_is_current) {
            (Some(_), _) => Pair {
                mark: start_of(cache, self.epoch.saturating_sub(1)),
                reserved: Some(Mark::of_version_1(cache, self.epoch, u64::MAX, u64::MAX)),
                was_mirrored: true,
                ..pair
            },
            (None, true) => Pair {
                mark: reached,
                ..pair
            },
            (None, false) => Pair {
                mark: start_of(cache, self.epoch),
                mirror_lost_at: Some(reached),
                ..pair
            },
        })
    }
}

impl Record {
    /// `pairs` are those of the same state folder.
    pub fn upgraded(self, pairs: &Pairs) -> super::Record {
        let mark = |cache| start_of(cache, pairs.find(cache).map_or(1, |pair| pair.mark.epoch));
        let cache = self.flash.as_ref().map(|flash| flash.cache_id);
        let cache = cache.filter(|&cache| Some(cache) != self.failed_cache);
        let mut custody = Custody::default();
        // The folder's server had these caches, and has this origin on none of them now.
        let paired: Vec<_> = pairs.iter().filter_map(Pair::cache).collect();
        for former in paired.into_iter().rev().chain(self.failed_cache) {
            custody.release(Some(mark(Some(former))));
        }
        custody.mark.generation = 1;
        if cache.is_some() {
            custody.move_to(mark(cache), self.may_be_dirty);
        }
        custody.losses.add(mark(self.failed_cache), self.lost);
        super::Record {
            volume: self.volume,
            volume_id: self.volume_id,
            sector_size: self.sector_size,
            origin: self.origin,
            origin_identity: self.origin_identity,
            flash: self.flash.map(|flash| flash.device),
            custody,
        }
    }
}

impl Testimony {
    pub fn upgraded(self) -> super::Testimony {
        let pair = self.witness.upgraded();
        let mut custody = Custody::default();
        if let Some(Pair { mark, .. }) = pair {
            let mark = start_of(mark.cache, mark.epoch);
            custody.move_to(mark, self.may_be_dirty);
            if self.flash_failed {
                custody.release(None);
                custody.losses.add(mark, None);
                custody.is_coarse = true;
            }
        }
        super::Testimony {
            origin_identity: self.origin_identity,
            custody,
            pair,
        }
    }
}
