//! Whether a volume on the flash or the record of its origin is the later, and what each must learn.

use hotplate_flash::{KnownVolume, Losses};

use crate::devices::SIMULATED;
use crate::records::{Custody, Record};

/// How a volume on the flash stands to the records of its origin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// They say that the origin is on this cache, or there are none.
    Current,
    /// The origin left this cache, but has been given to it again since.
    Later,
    /// They have not heard of it, and the operator says that it is current.
    Vouched,
    /// They have not heard of it, and know of something else.
    Unrelated,
    /// The origin has gone on without it.
    Superseded,
}

pub(super) fn standing(entry: &KnownVolume, custody: Option<&Custody>) -> Standing {
    let cache = entry.mark.cache;
    match custody {
        _ if entry.is_outdated => Standing::Superseded,
        None => Standing::Current,
        Some(custody) if custody.cache() == cache => Standing::Current,
        Some(custody) if is_of_another_history(entry, custody) => Standing::Unrelated,
        Some(custody) if custody.has_seen(entry.mark) => Standing::Superseded,
        Some(custody) if custody.last_cached().is_some_and(|m| m.cache == cache) => Standing::Later,
        Some(_) => Standing::Unrelated,
    }
}

/// Where there is no witness, a stale copy may have been taken over, and have drawn marks anew.
fn is_of_another_history(entry: &KnownVolume, custody: &Custody) -> bool {
    let own = custody
        .failed_under
        .filter(|own| own.cache == entry.mark.cache);
    let is_seen = entry.mark.generation > 0 && custody.has_seen(entry.mark);
    is_seen && own.is_some_and(|own| !entry.mark.leads_up_to(own))
}

/// The flash may list more than is lost, where it is short of room or was not told of a healing.
pub(super) fn losses(entry: &KnownVolume, standing: Standing, custody: &Custody) -> Losses {
    let (mut recorded, mut own) = (custody.losses.clone(), entry.losses.clone());
    match standing {
        // Version 1 kept them in the state folder alone. Since then, such an entry was never served.
        Standing::Current if entry.mark.generation == 0 && own.is_empty() => recorded,
        Standing::Unrelated if entry.mark.generation == 0 && entry.stored.dirty_bytes == 0 => {
            recorded
        }
        Standing::Current | Standing::Later if entry.mark > custody.mark => own,
        Standing::Later => own,
        Standing::Current if custody.is_coarse => {
            own.intersect(&recorded);
            own
        }
        Standing::Current if entry.mark == custody.mark => {
            recorded.intersect(&own);
            recorded
        }
        Standing::Superseded if !own.is_empty() && !has_gone_beyond(custody, entry) => own,
        Standing::Current | Standing::Superseded => recorded,
        Standing::Vouched | Standing::Unrelated => {
            own.unite(&recorded);
            own
        }
    }
}

/// Such an origin ended with the process that made it.
pub(super) fn is_simulated(entry: &KnownVolume) -> bool {
    entry.stored.origin_identity.starts_with(SIMULATED)
}

/// What the state folder should note of a volume that is on the flash but is not attached, so that
/// its origin is never served without it. `None` if the folder knows as much, or better.
/// `is_vouched` says that the operator calls this copy current, and no witness has been heard.
pub fn adoption(
    entry: &KnownVolume,
    record: Option<&Record>,
    flash: &str,
    is_vouched: bool,
) -> Option<Record> {
    let mut adopted = Record::of(entry, Some(flash.to_owned()));
    let Some(record) = record else {
        return (!is_simulated(entry) && !entry.is_outdated).then_some(adopted);
    };
    let standing = match standing(entry, Some(&record.custody)) {
        Standing::Unrelated if is_vouched => Standing::Vouched,
        standing => standing,
    };
    let is_later = standing == Standing::Current && entry.mark > record.custody.mark;
    if !is_later && !matches!(standing, Standing::Later | Standing::Vouched) {
        return None;
    }
    adopted.custody.absorb(&record.custody);
    adopted.custody.losses = losses(entry, standing, &record.custody);
    adopted.sector_size = record.sector_size;
    Some(adopted)
}

/// What the origin lacks, if it has gone on without this cache and the flash does not say so.
pub fn news_for(entry: &KnownVolume, record: &Record) -> Option<Losses> {
    let losses = &record.custody.losses;
    // The records of version 1 cannot be put in order with its flash.
    let is_known = entry.mark.generation == 0 || (entry.is_outdated && entry.losses == *losses);
    (has_gone_beyond(&record.custody, entry) && !is_known).then(|| losses.clone())
}

fn has_gone_beyond(custody: &Custody, entry: &KnownVolume) -> bool {
    let has_left = custody.cache() != entry.mark.cache && custody.has_seen(entry.mark);
    has_left && !is_of_another_history(entry, custody)
}
