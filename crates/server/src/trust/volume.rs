//! Whether an origin may be served on a cache, and what it keeps of that cache's data.

use hotplate_cache::{Contents, Keep};
use hotplate_device::Likeness;
use hotplate_flash::{Id, KnownVolume, Mark};

use super::disposal::awaiting;
use super::identity::{Claimant, Kin};
use super::standing::{Standing, is_simulated, losses, standing};
use super::{Evidence, Refusal, Step, TakeOver};
use crate::config::FLAG_VOLUME;
use crate::output::{bytes, ranges};
use crate::records::{Custody, Key, Latest, Record, Testimony};

const SAME_DISK: &str = "If this is the same disk after all, or an exact copy";
const GIVE_WRITES_UP: &str = "Only if that is gone for good, and to give its writes up";

/// All that is known about one origin.
pub struct Hearing<'a> {
    pub claimant: &'a Claimant<'a>,
    pub testimony: Option<&'a Testimony>,
    /// The mark and the name of the copy that leads, unless there is no flash.
    pub cache: Option<(Mark, &'a str)>,
    /// Its volumes that are not attached.
    pub entries: &'a [KnownVolume],
    /// How the origin compares with [`Claimant::entry_among`] those.
    pub contents: Contents,
    pub evidence: Evidence<'a>,
    pub take_over: &'a TakeOver,
}

/// How a volume is to be attached.
#[derive(Debug)]
pub struct Admission {
    /// `None` if a new one must be drawn.
    pub id: Option<Id>,
    pub keep: Keep,
    /// The origin's past, and the ranges that it lacks.
    pub custody: Custody,
    /// The record that the volume's new one takes the place of.
    pub replaces: Option<Key>,
    /// Other records that may be about this origin. Their caches' clean copies are now in doubt.
    pub releases: Vec<Key>,
    /// Stored volumes that are in its way, none of which has anything to lose.
    pub forget: Vec<String>,
}

pub fn judge_volume(hearing: &Hearing<'_>) -> Result<Admission, Refusal> {
    let (claimant, records) = (hearing.claimant, hearing.evidence.origins);
    let (entry, trust) = hearing.recognise()?.unzip();
    let record = claimant.record_among(records, entry);
    hearing.check_cache_is_current()?;
    let witnessed = hearing.testimony.map(|testimony| &testimony.custody);
    let latest = Latest::of(record.map(|record| &record.custody), witnessed);
    let mut admission = Admission {
        id: entry.map(|entry| entry.id).or(record.map(|r| r.volume_id)),
        keep: Keep::Nothing,
        custody: latest.clone().map(|l| l.custody).unwrap_or_default(),
        replaces: record.map(Record::key),
        releases: Vec::new(),
        forget: Vec::new(),
    };
    let standing = entry.map(|entry| hearing.standing(entry, latest.as_ref()));
    let is_its_own = |other: &&Record| Some(other.key()) == record.map(Record::key);
    for other in records.iter().filter(|other| !is_its_own(other)) {
        hearing.check_other_record(other, admission.id)?;
        let is_clean = claimant.may_be(other) && !other.custody.may_be_dirty;
        admission.releases.extend(is_clean.then(|| other.key()));
    }
    if let Some(latest) = latest
        .as_ref()
        .filter(|_| standing != Some(Standing::Vouched))
    {
        let checked = hearing.check_nothing_is_awaited(latest, record, entry.is_some());
        checked.map_err(|mut refusal| {
            // This copy may have followed the cache that is missed, on another machine.
            if standing == Some(Standing::Unrelated) && hearing.testimony.is_none() {
                refusal
                    .steps
                    .insert(refusal.steps.len() - 1, Step::AssumeCurrent);
            }
            refusal
        })?;
    }
    if let (Some(entry), Some(standing), Some(trust)) = (entry, standing, trust) {
        admission.keep = hearing.keep(entry, standing, latest.as_ref())?;
        admission.custody.losses = losses(entry, standing, &admission.custody);
        admission.keep = hearing.check_contents(entry, trust, admission.keep)?;
    }
    hearing.check_losses_are_known(latest.as_ref(), entry.zip(standing))?;
    admission.custody.is_coarse = false;
    for other in hearing
        .entries
        .iter()
        .filter(|e| Some(e.id) != entry.map(|e| e.id))
    {
        if other.stored.name == claimant.volume {
            admission.forget.push(other.stored.name.clone());
        } else if Some(other.id) == admission.id {
            admission.id = None;
        }
    }
    Ok(admission)
}

/// How much the origin's identity proves.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Proved,
    /// Unless its contents differ.
    Likely,
    /// Only if its contents agree.
    Possible,
    /// Only if its contents agree, and are more than zeroes.
    Resemblance,
    Unproved,
}

impl<'a> Hearing<'a> {
    fn present(&self) -> Option<Id> {
        self.cache.and_then(|(mark, _)| mark.cache)
    }

    fn flash(&self) -> String {
        self.cache.map_or("none", |(_, name)| name).to_owned()
    }

    fn accept(&self, if_so: &'static str) -> Step {
        let volume = self.claimant.volume.to_owned();
        Step::AcceptOrigin { volume, if_so }
    }

    fn discard(&self, entry: &KnownVolume, if_so: &'static str) -> Step {
        let (volume, flash) = (entry.stored.name.clone(), Some(self.flash()));
        Step::Abandon {
            volume,
            flash,
            if_so,
        }
    }

    fn recognise(&self) -> Result<Option<(&'a KnownVolume, Trust)>, Refusal> {
        let claimant = self.claimant;
        let found = claimant
            .entry_among(self.entries)
            .filter(|e| !is_simulated(e));
        let found = found.and_then(|entry| {
            let is_in_place = entry.stored.origin == claimant.origin;
            let trust = match claimant.kin_of(entry)? {
                (Kin::Resembles, _) if matches!(self.contents, Contents::Differ(_)) => return None,
                (_, Likeness::Same) => Trust::Proved,
                (Kin::Resembles, _) => Trust::Resemblance,
                (_, Likeness::Alike) => Trust::Likely,
                (_, Likeness::Unknown) if is_in_place => Trust::Possible,
                _ => Trust::Unproved,
            };
            Some((entry, trust))
        });
        let is_in_the_way = |entry: &&KnownVolume| {
            entry.stored.name == claimant.volume
                && !is_simulated(entry)
                && found.is_none_or(|(found, _)| found.id != entry.id)
        };
        match self.entries.iter().find(is_in_the_way) {
            Some(entry) => Err(self.another_origin(entry, "belongs")),
            None => Ok(found),
        }
    }

    fn another_origin(&self, entry: &KnownVolume, belongs: &str) -> Refusal {
        let (claimant, stored, flash) = (self.claimant, &entry.stored, self.flash());
        let problem = format!(
            "flash {flash} {belongs} to another origin: it caches volume {} for {} ({}), not {} ({})",
            stored.name,
            stored.origin,
            stored.origin_identity,
            claimant.origin,
            claimant.device.identity
        );
        let (origin, volume) = (stored.origin.clone(), Some(stored.name.clone()));
        let steps = [Step::GiveOrigin { origin }, Step::Drain { volume, flash }];
        Refusal::new(problem, steps.into_iter().chain([self.accept(SAME_DISK)]))
    }

    /// The origin was not asked when the copy was chosen, if it is attached later.
    fn check_cache_is_current(&self) -> Result<(), Refusal> {
        let (Some((mark, flash)), Some(testimony)) = (self.cache, self.testimony) else {
            return Ok(());
        };
        let Some(shown) = testimony.mark_of(mark.cache).filter(|shown| *shown > mark) else {
            return Ok(());
        };
        let problem = format!(
            "flash {flash} is a stale copy: origin {} shows that the other copy has been taken \
             over, and has come to {shown}",
            self.claimant.origin
        );
        Err(Refusal::new(
            problem,
            [
                Step::UseCurrentCopy,
                Step::StandBy,
                Step::Format {
                    device: flash.into(),
                },
            ],
        ))
    }

    fn standing(&self, entry: &KnownVolume, latest: Option<&Latest>) -> Standing {
        let is_vouched = self.take_over.is_wanted && self.take_over.assume_current;
        match standing(entry, latest.map(|latest| &latest.custody)) {
            // A witness would have been told of this cache, had the origin been given to it.
            Standing::Unrelated if is_vouched && self.testimony.is_none() => Standing::Vouched,
            standing => standing,
        }
    }

    /// For a record that the origin does not continue, but may be about it all the same.
    fn check_other_record(&self, record: &Record, own_id: Option<Id>) -> Result<(), Refusal> {
        let claimant = self.claimant;
        if claimant.may_be(record) && record.custody.awaited(self.present()).is_some() {
            return Err(awaiting(record, &self.evidence));
        }
        // The name that flags give a volume says nothing about its origin.
        let has_its_name = record.volume == claimant.volume && record.volume != FLAG_VOLUME;
        // Version 1 left the old record behind when a volume was moved to another origin.
        let is_left_behind = Some(record.volume_id) == own_id;
        let may_be_it = (has_its_name || claimant.may_be(record)) && !is_left_behind;
        if !may_be_it || record.custody.losses.is_empty() {
            return Ok(());
        }
        let Record { volume, origin, .. } = record;
        let problem = format!(
            "volume {volume} lost bytes {} on {origin}, and {} seems to be another origin",
            ranges(&Vec::from_iter(record.custody.losses.ranges())),
            claimant.origin
        );
        let abandon = Step::Abandon {
            volume: volume.clone(),
            flash: None,
            if_so: "To forget that they were lost",
        };
        let (give, accept) = (
            Step::GiveOrigin {
                origin: origin.clone(),
            },
            self.accept(SAME_DISK),
        );
        Err(Refusal::new(problem, [give, accept, abandon]))
    }

    fn check_nothing_is_awaited(
        &self,
        latest: &Latest,
        record: Option<&Record>,
        is_stored: bool,
    ) -> Result<(), Refusal> {
        let (custody, present, origin) = (&latest.custody, self.present(), &self.claimant.origin);
        let awaited = custody.awaited(present);
        let by_folder = match latest.is_news {
            true => latest
                .overlooked
                .filter(|&cache| Some(cache) != present && custody.cache() != present),
            false => awaited,
        };
        if let Some(record) = record.filter(|_| by_folder.is_some()) {
            return Err(awaiting(record, &self.evidence));
        }
        if self.claimant.accept_origin {
            return Ok(());
        }
        if let Some(cache) = awaited {
            let problem = format!(
                "origin {origin} may lack writes that another server's cache ({cache}) holds"
            );
            return Err(Refusal::new(
                problem,
                [Step::UseCurrentCopy, self.accept(GIVE_WRITES_UP)],
            ));
        }
        // Version 1 forgot a drained volume before it recorded that.
        let epoch = self.cache.map_or(0, |(mark, _)| mark.epoch);
        let is_certain =
            !custody.is_of_version_1() || (latest.is_news && custody.mark.epoch < epoch);
        if is_stored || !is_certain || custody.awaited(None).is_none() {
            return Ok(());
        }
        let problem = format!(
            "origin {origin} may lack writes that only the other copy of this cache holds: it was \
             added there while this copy was out of date"
        );
        Err(Refusal::new(
            problem,
            [Step::UseCurrentCopy, self.accept(GIVE_WRITES_UP)],
        ))
    }

    fn keep(
        &self,
        entry: &KnownVolume,
        standing: Standing,
        latest: Option<&Latest>,
    ) -> Result<Keep, Refusal> {
        let recorded = latest.map(|latest| &latest.custody.losses);
        let mut lists = recorded.into_iter().chain([&entry.losses]);
        // Version 1 marked an entry as outdated only when the flash had failed.
        let has_failed = lists.any(|losses| losses.failure_of(self.present()).is_some())
            || (entry.is_outdated && entry.mark.generation == 0);
        let is_news = latest.is_some_and(|latest| latest.is_news);
        match standing {
            Standing::Current => return Ok(Keep::Everything),
            Standing::Later | Standing::Vouched => return Ok(Keep::DirtyData),
            Standing::Superseded if has_failed => {
                return Ok(Keep::WhatWasLost);
            }
            _ if entry.stored.dirty_bytes == 0 => return Ok(Keep::Nothing),
            _ => {}
        }
        let since = match (standing, is_news) {
            (_, true) => "has since been served by another server",
            (Standing::Superseded, _) => "has since been used without this flash",
            _ => "has also been used without this flash",
        };
        let (flash, dirty) = (self.flash(), bytes(entry.stored.dirty_bytes));
        let problem = format!(
            "flash {flash} holds {dirty} of dirty data for {}, but that origin {since}, so the \
             data may be out of date",
            self.claimant.origin
        );
        let may_be_later = standing == Standing::Unrelated && self.testimony.is_none();
        let steps = may_be_later.then_some(Step::AssumeCurrent).into_iter();
        Err(Refusal::new(
            problem,
            steps.chain([self.discard(entry, "To discard it")]),
        ))
    }

    /// Returns what may still be kept, of `keep`.
    fn check_contents(
        &self,
        entry: &KnownVolume,
        trust: Trust,
        keep: Keep,
    ) -> Result<Keep, Refusal> {
        let is_confirmed = match (&self.contents, trust) {
            (Contents::Differ(_), _) | (_, Trust::Unproved) => false,
            (Contents::Inconclusive, trust) => trust == Trust::Proved,
            (Contents::Blank, trust) => trust != Trust::Resemblance,
            (Contents::Agree, _) => true,
        };
        if is_confirmed {
            return Ok(keep);
        }
        let keep = keep.min(Keep::DirtyData);
        let has_data = keep > Keep::Nothing && entry.stored.dirty_bytes > 0;
        // An origin that went on without the cache has changed, of course.
        let is_expected = keep == Keep::WhatWasLost && trust == Trust::Proved;
        if !has_data || is_expected || self.claimant.accept_origin {
            return Ok(keep);
        }
        let evidence = match (&self.contents, trust) {
            (Contents::Differ(evidence), Trust::Proved | Trust::Likely) => evidence,
            (_, Trust::Likely) => return Ok(keep),
            _ => return Err(self.another_origin(entry, "may belong")),
        };
        let (name, dirty) = (self.claimant.volume, bytes(entry.stored.dirty_bytes));
        let or_another = if trust == Trust::Proved {
            ""
        } else {
            ", or is another disk"
        };
        let problem = format!(
            "the origin of volume {name} was changed while the cache was stopped{or_another} \
             ({evidence}), and the cache holds {dirty} of dirty data for it"
        );
        let origin = entry.stored.origin.clone();
        let steps = (trust != Trust::Proved)
            .then_some(Step::GiveOrigin { origin })
            .into_iter();
        let accept = self.accept("To write the dirty data over the origin all the same");
        let discard = self.discard(entry, "To keep the origin as it is");
        Err(Refusal::new(problem, steps.chain([accept, discard])))
    }

    fn check_losses_are_known(
        &self,
        latest: Option<&Latest>,
        entry: Option<(&KnownVolume, Standing)>,
    ) -> Result<(), Refusal> {
        let flash_knows = matches!(entry, Some((_, Standing::Current | Standing::Later)));
        let is_unknown = match latest {
            Some(latest) => latest.custody.is_coarse && !flash_knows,
            None => entry.is_some_and(|(e, _)| {
                e.is_outdated && e.mark.generation == 0 && e.stored.dirty_bytes > 0
            }),
        };
        if !is_unknown || self.claimant.accept_origin {
            return Ok(());
        }
        let problem = format!(
            "the flash failed and its server went on from origin {} without it, and only that \
             server knows exactly which ranges were lost",
            self.claimant.origin
        );
        let accept = self.accept("To go on with what is known of them here");
        Err(Refusal::new(problem, [Step::UseStateFolder, accept]))
    }
}

/// Fails for a flash that has volumes, but neither one that is wanted nor one that the state
/// folder knows. That is more likely another server's than meant for this one.
pub fn check_acquainted(
    claimants: &[Claimant<'_>],
    entries: &[KnownVolume],
    evidence: &Evidence<'_>,
    flash: &str,
) -> Result<(), Refusal> {
    let (Some(first), Some(KnownVolume { stored, mark, .. })) =
        (claimants.first(), entries.first())
    else {
        return Ok(());
    };
    let is_wanted = |claimant: &Claimant<'_>| {
        claimant.entry_among(entries).is_some()
            || entries.iter().any(|e| e.stored.name == claimant.volume)
    };
    if claimants.iter().any(is_wanted) || evidence.origins.knows(mark.cache) {
        return Ok(());
    }
    let problem = format!(
        "flash {flash} caches volume {} for another origin: {} ({}), not {}",
        stored.name, stored.origin, stored.origin_identity, first.origin
    );
    let (origin, flash) = (stored.origin.clone(), flash.to_owned());
    Err(Refusal::new(
        problem,
        [
            Step::GiveOrigin { origin },
            Step::Drain {
                volume: None,
                flash,
            },
        ],
    ))
}
