//! Which copy of the cache leads: the flash, its mirror, or neither.

use hotplate_flash::{FlashLabel, Mark, Role};

use super::{Accusation, Evidence, Refusal, Step, TakeOver};

/// A device that was given as the flash or as the mirror.
#[derive(Clone, Debug)]
pub struct Copy {
    pub name: String,
    /// `None` if it is blank or cannot be read.
    pub label: Option<FlashLabel>,
    /// It cannot be opened, read or written, or its metadata is damaged.
    pub is_faulty: bool,
}

pub struct Copies<'a> {
    pub flash: &'a Copy,
    pub mirror: Option<&'a Copy>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub mirror_leads: bool,
    /// The copy's new mark must be above this.
    pub floor: Mark,
}

impl Copy {
    /// A cache that was only formatted holds nothing.
    fn used(&self) -> Option<&FlashLabel> {
        self.label.as_ref().filter(|label| label.is_used)
    }
}

/// `evidence` has a statement for every origin of the cache, also for those that were not reached.
pub fn judge_copies(
    copies: &Copies<'_>,
    evidence: &Evidence<'_>,
    take_over: &TakeOver,
) -> Result<Choice, Refusal> {
    let Copies { flash, mirror } = *copies;
    let leading_mirror = mirror.filter(|mirror| must_lead(mirror, flash, evidence, take_over));
    let (lead, other) = leading_mirror.map_or((flash, mirror), |mirror| (mirror, Some(flash)));
    let mut choice = Choice {
        mirror_leads: leading_mirror.is_some(),
        floor: Mark::default(),
    };
    let Some(label) = lead.used() else {
        if take_over.is_wanted && !lead.is_faulty {
            let problem = format!(
                "flash {} is blank: there is nothing to take over",
                lead.name
            );
            return Err(Refusal::new(problem, [Step::LeaveOutTakeOver]));
        }
        return Ok(choice);
    };
    let twin = other.and_then(Copy::used);
    let trial = Trial {
        copies,
        evidence,
        mirror_leads: choice.mirror_leads,
        name: format!(
            "{} {}",
            if choice.mirror_leads {
                "mirror"
            } else {
                "flash"
            },
            lead.name
        ),
        label,
        twin: twin.filter(|twin| twin.mark.cache == label.mark.cache),
    };
    trial.check_not_stale()?;
    trial.check_mirror_is_ours()?;
    match take_over.is_wanted {
        true => trial.check_take_over(take_over)?,
        false => trial.check_plain_start()?,
    }
    choice.floor = evidence.floor(label.mark.cache);
    Ok(choice)
}

/// Whether the mirror is the better copy. It may still be refused.
fn must_lead(mirror: &Copy, flash: &Copy, evidence: &Evidence<'_>, take_over: &TakeOver) -> bool {
    let Some(other) = mirror.used().filter(|label| label.role != Role::Incomplete) else {
        return false;
    };
    let is_current = !mirror.is_faulty && evidence.accusation(other).is_none();
    let Some(own) = flash.used() else {
        // A blank flash can start a new cache, where nothing waits for the old one.
        let cache = other.mark.cache;
        return is_current && (evidence.is_needed(cache) || flash.is_faulty);
    };
    if own.mark.cache != other.mark.cache {
        return false;
    }
    // A new mark reaches the flash first. The mirror has every write until that is recorded.
    let is_in_step = own.mark == other.mark
        || (own.mark.epoch == other.mark.epoch
            && evidence
                .latest_pair(own.mark.cache)
                .is_some_and(|pair| pair.mark == other.mark));
    let is_full = own.role == Role::Mirror && (take_over.is_wanted || !other.is_stand_in);
    let was_being_filled =
        !own.role.leads() && !is_full && other.role.leads() && other.mark == own.mark;
    other.mark > own.mark || was_being_filled || (flash.is_faulty && is_current && is_in_step)
}

/// The copy that is to lead, and all that is known of it.
struct Trial<'a> {
    copies: &'a Copies<'a>,
    evidence: &'a Evidence<'a>,
    mirror_leads: bool,
    name: String,
    label: &'a FlashLabel,
    /// The other device, if it holds the same cache.
    twin: Option<&'a FlashLabel>,
}

impl Trial<'_> {
    fn check_not_stale(&self) -> Result<(), Refusal> {
        let (name, label) = (&self.name, self.label);
        if label.role == Role::Incomplete {
            let problem = format!("{name} is a mirror that was never completed, and is of no use");
            return Err(Refusal::new(problem, self.ways_to_current_copy()));
        }
        // A mirror that is being filled has the mark of a lead that is not here.
        let by_twin = || {
            let twin = self.twin.filter(|twin| twin.role == Role::Incomplete)?;
            Accusation::of(label, twin.mark, "its other copy", true)
        };
        let Some(accusation) = self.evidence.accusation(label).or_else(by_twin) else {
            return Ok(());
        };
        let problem = format!("{name} is a stale copy, and cannot be used: {accusation}");
        Err(Refusal::new(problem, self.ways_to_current_copy()))
    }

    fn ways_to_current_copy(&self) -> Vec<Step> {
        let (cache, Copies { flash, mirror }) = (self.label.mark.cache, self.copies);
        let device = mirror
            .filter(|_| self.mirror_leads)
            .unwrap_or(flash)
            .name
            .clone();
        let format = Step::Format { device };
        let is_latest = |pair: &&crate::records::Pair| pair.mark >= self.evidence.floor(cache);
        let Some(pair) = self.evidence.pairs.find(cache).filter(is_latest) else {
            return vec![Step::UseCurrentCopy, Step::StandBy, format];
        };
        let was_read = |name: &&str| {
            (mirror.iter().chain([flash])).any(|copy| copy.name == *name && copy.label.is_some())
        };
        let own = pair.flash.as_deref().filter(|_| !pair.mirror_leads);
        let current = own.into_iter().chain(pair.current_mirror());
        let away = current.filter(|name| !was_read(name));
        let bring_back = away.map(|name| Step::BringBack {
            device: name.into(),
        });
        bring_back.chain([Step::UseCurrentCopy, format]).collect()
    }

    /// Flags speak of the flash. Another server's copy must be named as that, to be taken over.
    fn check_mirror_is_ours(&self) -> Result<(), Refusal> {
        let Some(mirror) = self
            .copies
            .mirror
            .filter(|_| self.mirror_leads && !self.is_ours())
        else {
            return Ok(());
        };
        let why = match self.twin {
            Some(_) => "has been taken over, so the flash is a stale copy",
            None => "has the cache that the flash lacks, but another server used it last",
        };
        let steps = [
            Step::UseCopy {
                device: mirror.name.clone(),
            },
            Step::StandBy,
        ];
        Err(Refusal::new(format!("{} {why}", self.name), steps))
    }

    fn check_take_over(&self, flags: &TakeOver) -> Result<(), Refusal> {
        let (mut problems, mut steps) = (Vec::new(), Vec::new());
        let unfenced = self.evidence.statements.iter().find(|s| !s.fences);
        if let Some(unfenced) =
            unfenced.filter(|_| flags.fence_command.is_none() && !flags.assume_fenced)
        {
            let origin = &unfenced.origin;
            problems.push(format!(
                "origin {origin} cannot keep the old server from writing to it"
            ));
            steps.push(Step::Fence);
        }
        // Its twin may have been given volumes since, and would be outranked.
        let is_bare = self.evidence.was_mirrored(self.label) && self.evidence.statements.is_empty();
        let doubt = self
            .doubt()
            .or(is_bare.then(|| "it has no origin that could show otherwise".into()));
        if let Some(doubt) = doubt.filter(|_| !flags.assume_current) {
            problems.push(format!("this copy may be out of date, since {doubt}"));
            steps.extend(
                self.ways_round_lost_memory()
                    .into_iter()
                    .chain([Step::AssumeCurrent]),
            );
        }
        if problems.is_empty() {
            return Ok(());
        }
        let problem = format!(
            "{} was not taken over: {}",
            self.name,
            problems.join(", and ")
        );
        Err(Refusal::new(problem, steps))
    }

    fn check_plain_start(&self) -> Result<(), Refusal> {
        let (name, label, Copies { flash, mirror }) = (&self.name, self.label, self.copies);
        let refuse =
            |why: &str, steps: Vec<Step>| Err(Refusal::new(format!("{name} {why}"), steps));
        let bring_back = |device: &str| Step::BringBack {
            device: device.into(),
        };
        if !self.mirror_leads && (label.role == Role::Mirror || label.is_stand_in) {
            let why = "cannot be used as it is: it is the mirror of another flash";
            return refuse(why, vec![Step::TakeOver]);
        }
        if label.role == Role::Primary && mirror.is_none() {
            let known = self.evidence.pairs.find(label.mark.cache);
            let known = known
                .and_then(|pair| pair.mirror.as_deref())
                .map(bring_back);
            let why =
                "cannot be used as it is: its mirror is missing, and may have been taken over";
            return refuse(why, known.into_iter().chain([Step::TakeOver]).collect());
        }
        if label.may_lack_writes {
            let why = format!("may be out of date, since {FROM_MEMORY}");
            let steps = self
                .ways_round_lost_memory()
                .into_iter()
                .chain([Step::AssumeCurrent]);
            return refuse(&why, steps.collect());
        }
        // In hand, the other copy shows that it was not taken over. A stand-in's was our own flash.
        let is_shown = self
            .twin
            .is_some_and(|twin| twin.mark.epoch >= label.mark.epoch);
        let Some(doubt) = self.doubt().filter(|_| !is_shown && !label.is_stand_in) else {
            return Ok(());
        };
        let other = if self.mirror_leads {
            Some(*flash)
        } else {
            *mirror
        };
        let why = format!("lacks its other copy, which may have been taken over, since {doubt}");
        let steps = other.map(|other| bring_back(&other.name)).into_iter();
        refuse(&why, steps.chain([Step::TakeOver]).collect())
    }

    /// Whether the server of this state folder began the copy's epoch.
    fn is_ours(&self) -> bool {
        let mark = self.label.mark;
        self.evidence
            .pairs
            .find(mark.cache)
            .is_some_and(|pair| mark.epoch == pair.mark.epoch || Some(mark) == pair.reserved)
    }

    fn ways_round_lost_memory(&self) -> Vec<Step> {
        let device = self.copies.flash.name.clone();
        match self.mirror_leads && self.label.may_lack_writes {
            true => vec![Step::BringBack { device }, Step::RestartStandby],
            false => Vec::new(),
        }
    }

    /// Why a copy that nothing accuses may still lack writes. The state folder cannot vouch for it,
    /// since it would not know of a take-over elsewhere.
    fn doubt(&self) -> Option<String> {
        if self.label.may_lack_writes {
            return Some(FROM_MEMORY.to_owned());
        }
        let mut statements = self.evidence.statements.iter();
        let silent = statements.find(|statement| statement.testimony.is_none())?;
        let doubt = format!("origin {} has no witness to say otherwise", silent.origin);
        self.evidence.was_mirrored(self.label).then_some(doubt)
    }
}

const FROM_MEMORY: &str =
    "its standby acknowledged writes from memory, and did not stop in good order";
