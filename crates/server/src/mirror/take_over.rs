//! What it takes to serve one copy of the log without the other.

use anyhow::{Result, ensure};
use hotplate_cache::{FlashLabel, Role};

use super::keeper::Heard;
use super::witness::{Testimony, Verdict, Witness};
use crate::devices::Opened;
use crate::machine::Machine;
use crate::state::{Id, State};

/// The operator's flags.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TakeOver {
    pub is_wanted: bool,
    /// Succeeds only once the old server can write no more.
    pub fence_command: Option<String>,
    pub assume_fenced: bool,
    pub assume_current: bool,
}

/// One copy of the log, and all that is known of it from elsewhere.
pub(super) struct Case<'a> {
    pub flash: &'a Opened,
    pub label: FlashLabel,
    pub state: &'a State,
    /// The origins of its volumes that can carry a witness, now locked by us.
    pub heard: &'a [Heard],
    /// The names of the others.
    pub silent: &'a [String],
}

impl TakeOver {
    /// Runs the fence command, before anything that the old server may hold is touched.
    pub async fn fence(&self, machine: &dyn Machine) -> Result<()> {
        let Some(line) = &self.fence_command else {
            return Ok(());
        };
        tracing::info!("running the fence command");
        machine.run_fence_command(line).await
    }

    /// Fails unless the copy is current and the old server fenced. `fence` has been called.
    pub(super) fn check(&self, case: &Case<'_>) -> Result<()> {
        let mut lacking = Vec::new();
        let unfenced = case.heard.iter().filter(|heard| !heard.place.fences());
        let mut unfenced = unfenced.map(|heard| &heard.place.name).chain(case.silent);
        if let (Some(origin), None, false) =
            (unfenced.next(), &self.fence_command, self.assume_fenced)
        {
            lacking.push(format!(
                "Origin {origin} cannot keep the old server from writing to it: give a \
                 --fence-command that stops that server, or stop it yourself and add \
                 --assume-fenced."
            ));
        }
        if let (Some(doubt), false) = (case.doubt()?, self.assume_current) {
            lacking.push(format!(
                "This copy may be out of date, since {doubt}: if you know that it has every \
                 write, or accept losing those that it lacks, add --assume-current."
            ));
        }
        ensure!(
            lacking.is_empty(),
            "flash {} was not taken over. {}",
            case.flash.spec,
            lacking.join(" ")
        );
        Ok(())
    }
}

impl Case<'_> {
    /// Fails if the copy is known to be stale. `None` if it is known to be current.
    pub fn doubt(&self) -> Result<Option<String>> {
        let (label, flash) = (&self.label, &self.flash.spec);
        let cache_id = Some(Id(label.cache_id));
        let stale = |source: &str, why: &str| {
            anyhow::anyhow!(
                "flash {flash} is a stale copy, and cannot be used: {source} shows that {why}. \
                 Use the copy that is current"
            )
        };
        // The folder can only accuse: it would not know of a take-over elsewhere.
        if let Some(own) = self.state.pairings.find(cache_id)
            && let Verdict::Stale(why) = own.judge(label, &self.flash.identity)
        {
            return Err(stale("the state folder", why));
        }
        let mut unwitnessed = self.silent.first();
        for heard @ Heard { place, testimony } in self.heard {
            // A mirror is told of the failure, unless it was the one to fail, in a take-over.
            let was_told = |found: &Testimony| {
                label.role == Role::Mirror && found.witness.taking_over.is_none()
            };
            let verdict = match testimony {
                None => Verdict::Unknown,
                Some(found) if heard.outlived(self.state, cache_id) && !was_told(found) => {
                    Verdict::Stale("the flash failed, and the server went on without it")
                }
                Some(found) => (self.latest(&found.witness)).judge(label, &self.flash.identity),
            };
            match verdict {
                Verdict::Current => {}
                Verdict::Unknown => unwitnessed = Some(&place.name),
                Verdict::Stale(why) => return Err(stale(&format!("origin {}", place.name), why)),
            }
        }
        if label.may_lack_writes {
            let why = "its standby acknowledged writes from memory, and did not stop in good order";
            return Ok(Some(why.to_owned()));
        }
        // A copy that always stood alone has no other that could have gone on without it.
        let unwitnessed = unwitnessed.filter(|_| self.state.pairings.was_mirrored(label));
        Ok(unwitnessed.map(|origin| format!("origin {origin} has no witness to say otherwise")))
    }

    /// An origin that was not being served has missed the news of the mirror's return.
    fn latest<'a>(&'a self, witness: &'a Witness) -> &'a Witness {
        let all = (self.heard.iter()).filter_map(|heard| Some(&heard.testimony.as_ref()?.witness));
        let later = all.filter(|other| other.renews(witness));
        later.max_by_key(|other| other.revision).unwrap_or(witness)
    }
}
