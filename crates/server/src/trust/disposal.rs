//! What may be overwritten, formatted or given up, and when an origin is complete.

use hotplate_flash::{FlashLabel, Id, Kinship, KnownVolume, Mark, Role, StoredVolume};

use super::{Copy, Evidence, Refusal, Step};
use crate::output::{bytes, ranges};
use crate::records::{Pair, Record};

/// For an origin whose dirty data may be on a cache that is not in use.
pub(super) fn awaiting(record: &Record, evidence: &Evidence<'_>) -> Refusal {
    let Record { volume, origin, .. } = record;
    let pair = evidence.pairs.find(record.cache());
    let (flash, mirror) = (record.flash.as_deref(), pair.and_then(Pair::current_mirror));
    let flash = flash.filter(|_| !pair.is_some_and(Pair::has_only_its_mirror));
    let cache = record.cache().map_or(String::new(), |id| id.to_string());
    let places = match (flash, mirror) {
        (Some(flash), Some(mirror)) => format!("flash {flash} and its mirror {mirror}"),
        (None, Some(mirror)) => format!("mirror {mirror}"),
        (Some(flash), None) => format!("flash {flash}"),
        (None, None) => "another server's flash".to_owned(),
    };
    let problem = format!(
        "origin {origin} may lack writes of volume {volume} that are only on {places} (cache \
         {cache}), and that cache is absent, blank or replaced"
    );
    let bring_back = flash.or(mirror).map(|device| Step::BringBack {
        device: device.into(),
    });
    let abandon = Step::Abandon {
        volume: volume.clone(),
        flash: None,
        if_so: "Only if every copy is gone for good, and to give the writes up",
    };
    let steps = [
        bring_back.or(Some(Step::UseCurrentCopy)),
        mirror.map(use_copy),
        Some(abandon),
    ];
    Refusal::new(problem, steps.into_iter().flatten())
}

fn use_copy(device: &str) -> Step {
    Step::UseCopy {
        device: device.into(),
    }
}

/// Fails for what no drain of `present` can give the origin: what another cache holds, or what a
/// failed one took with it.
pub fn check_whole(
    record: &Record,
    present: Option<Id>,
    evidence: &Evidence<'_>,
) -> Result<(), Refusal> {
    let (custody, volume) = (&record.custody, &record.volume);
    if custody.awaited(present).is_some() {
        return Err(awaiting(record, evidence));
    }
    if custody.losses.is_empty() {
        return Ok(());
    }
    let lost = ranges(&Vec::from_iter(custody.losses.ranges()));
    let problem = format!("volume {volume} lost bytes {lost} when its flash failed");
    let holders = custody.losses.failed().iter().rev();
    let holders = holders.filter(|mark| mark.cache.is_some_and(|id| custody.losses.awaits(id)));
    let mut steps = Vec::new();
    for pair in holders.map(|mark| evidence.pairs.find(mark.cache)) {
        let flash = pair.and_then(|pair| pair.flash.as_deref());
        let flash = flash.filter(|_| !pair.is_some_and(Pair::has_only_its_mirror));
        let mirror = pair.and_then(Pair::current_mirror);
        let (flash, mirror) = (flash.map(Into::into), mirror.map(Into::into));
        steps.push(Step::ReturnTo { flash, mirror });
    }
    steps.dedup();
    steps.push(Step::Overwrite {
        volume: volume.clone(),
    });
    steps.push(Step::Abandon {
        volume: volume.clone(),
        flash: None,
        if_so: "Only if no copy works again, and to accept the origin's older bytes",
    });
    Err(Refusal::new(problem, steps))
}

/// For dirty blocks that are damaged on `flash`, the copy in use, and on no other.
pub fn refuse_damaged(problem: String, volume: &str, flash: String) -> Refusal {
    let abandon = Step::Abandon {
        volume: volume.into(),
        flash: Some(flash),
        if_so: "To accept the origin's older bytes, stop the server, drain again, which destages all \
                the rest, and then",
    };
    Refusal::new(
        problem,
        [
            Step::Overwrite {
                volume: volume.into(),
            },
            abandon,
        ],
    )
}

impl Evidence<'_> {
    /// Whether the copy has what its cache last had, as far as anybody knows.
    fn is_of_use(&self, copy: &FlashLabel) -> bool {
        copy.role != Role::Incomplete && self.accusation(copy).is_none()
    }

    /// Whether the copy may have data that an origin lacks.
    pub fn is_needed_copy(&self, copy: &FlashLabel) -> bool {
        // A volume that has been absent since a take-over has no record here to speak for it.
        let has_stranger = !copy.volumes.iter().all(|entry| self.has_seen(entry));
        (has_stranger || self.is_needed(copy.mark.cache)) && self.is_of_use(copy)
    }

    fn has_seen(&self, entry: &KnownVolume) -> bool {
        let record = self.origins.of_entry(entry);
        record.is_some_and(|record| record.custody.has_seen(entry.mark))
    }
}

/// Fails if one of `copies`, which could be reached, still holds what the origin lacks.
pub fn check_abandoning(
    record: &Record,
    copies: &[Copy],
    evidence: &Evidence<'_>,
) -> Result<(), Refusal> {
    let (custody, volume) = (&record.custody, &record.volume);
    for Copy { name, label, .. } in copies {
        let Some(label) = label.as_ref().filter(|label| evidence.is_of_use(label)) else {
            continue;
        };
        let (cache, is_mirror) = (
            label.mark.cache,
            label.role == Role::Mirror || label.is_stand_in,
        );
        // A flash that has failed can often still show its label, and nothing else.
        let has_lost_data = is_mirror && cache.is_some_and(|id| custody.losses.awaits(id));
        let is_stored = label.volumes.iter().any(|entry| {
            entry.id == record.volume_id || entry.stored.origin_identity == record.origin_identity
        });
        if !is_stored || (custody.awaited(None) != cache && !has_lost_data) {
            continue;
        }
        let problem = format!(
            "nothing was abandoned, since {name} still holds the writes of volume {volume}"
        );
        let (flash, device) = (name.clone(), name.clone());
        let rescue = match is_mirror {
            true if has_lost_data => Step::ReturnTo {
                flash: None,
                mirror: Some(flash),
            },
            true => use_copy(name),
            false => Step::Drain {
                volume: Some(volume.clone()),
                flash,
            },
        };
        return Err(Refusal::new(problem, [rescue, Step::Format { device }]));
    }
    Ok(())
}

/// Fails unless `name`, which holds `found`, may become the second copy of the cache at `own`.
pub fn check_overwriting(
    own: Mark,
    name: &str,
    found: &FlashLabel,
    evidence: &Evidence<'_>,
) -> Result<(), Refusal> {
    let (cache, format) = (
        found.mark.cache,
        Step::Format {
            device: name.into(),
        },
    );
    // Nobody else has gone on with a mirror that is as this state folder's server left it.
    let is_ours = evidence.pairs.find(cache).is_some_and(|pair| {
        found.mark <= pair.highest().max(evidence.floor(cache))
            && (found.is_stand_in || found.role != Role::Alone)
    });
    let is_spent = is_ours && !evidence.is_needed_copy(found);
    let (problem, steps) = match found.kinship(own) {
        Kinship::Follower => return Ok(()),
        Kinship::AnotherCache if is_spent || found.volumes.is_empty() => return Ok(()),
        Kinship::AnotherCache => (
            "holds another cache than the flash does",
            vec![use_copy(name), format],
        ),
        Kinship::Newer => ("has been taken over", vec![use_copy(name)]),
        Kinship::WentOnAlone => (
            "went on alone before this copy took over, and may hold writes that this one lacks",
            vec![format],
        ),
    };
    Err(Refusal::new(format!("mirror {name} {problem}"), steps))
}

/// Fails if formatting `name` would destroy something. `volumes` have their bytes counted.
pub fn check_formatting(
    name: &str,
    label: &FlashLabel,
    volumes: &[StoredVolume],
    evidence: &Evidence<'_>,
) -> Result<(), Refusal> {
    let is_only_here = |entry: &&KnownVolume| !entry.losses.is_empty() && !evidence.has_seen(entry);
    let dirty = volumes.iter().find(|volume| volume.dirty_bytes > 0);
    let what = match (dirty, label.volumes.iter().find(is_only_here)) {
        (Some(v), _) => format!(
            "{} of dirty data of volume {}",
            bytes(v.dirty_bytes),
            v.name
        ),
        (None, Some(entry)) => format!("the list of what volume {} has lost", entry.stored.name),
        (None, None) => return Ok(()),
    };
    let (problem, format) = (
        format!("flash {name} holds {what}"),
        Step::Format {
            device: name.into(),
        },
    );
    Err(match evidence.accusation(label) {
        Some(accusation) => Refusal::new(
            format!("{problem}, but is a stale copy: {accusation}"),
            [format],
        ),
        None if label.role.leads() && !label.is_stand_in => Refusal::new(
            problem,
            [
                Step::Drain {
                    volume: None,
                    flash: name.into(),
                },
                format,
            ],
        ),
        None => Refusal::new(problem, [use_copy(name), format]),
    })
}

/// Fails unless `name`, which holds `found`, may be formatted as a running server's new flash.
/// `lead` is the mark of a mirror that has taken the last one's place.
pub fn check_attaching(
    name: &str,
    found: &FlashLabel,
    lead: Option<Mark>,
    evidence: &Evidence<'_>,
) -> Result<(), Refusal> {
    let is_follower = lead.is_some_and(|lead| found.kinship(lead) == Kinship::Follower);
    if found.volumes.is_empty() || is_follower {
        return Ok(());
    }
    let (problem, format) = (
        format!("flash {name} holds a cache with volumes"),
        Step::Format {
            device: name.into(),
        },
    );
    let drain = evidence.is_of_use(found).then(|| Step::Drain {
        volume: None,
        flash: name.into(),
    });
    Err(Refusal::new(problem, drain.into_iter().chain([format])))
}
