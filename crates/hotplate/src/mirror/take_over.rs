//! What it takes to serve one copy of the log without the other.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::{FlashLabel, Role};

use super::keeper::Heard;
use super::witness::{Testimony, Verdict, Witness};
use crate::devices::Opened;
use crate::state::{Id, State};

const FENCE_PATIENCE: Duration = Duration::from_secs(120);
const UNFENCED: &str = "nothing was taken over. Mend the command, or stop the old server yourself \
                        and use --assume-fenced";

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Taking over", about = None, long_about = None)]
pub struct TakeOver {
    /// Open this copy of the log as the only one, from any machine, and raise its epoch
    #[arg(long = "take-over")]
    pub is_wanted: bool,
    /// Run this shell command first; it must succeed only once the old server can write no more
    #[arg(long, value_name = "COMMAND", requires = "is_wanted")]
    #[arg(value_parser = not_blank)]
    fence_command: Option<String>,
    /// Your word that the old server can write no more, where no lock shows it
    #[arg(long, requires = "is_wanted")]
    assume_fenced: bool,
    /// Your word that this copy has every write, where no witness shows it
    #[arg(long, requires = "is_wanted")]
    assume_current: bool,
}

/// An unset variable in a script must not pass for a fence.
fn not_blank(line: &str) -> Result<String> {
    ensure!(
        !line.trim().is_empty(),
        "an empty command fences nothing; give one that stops the old server"
    );
    Ok(line.to_owned())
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
    /// Runs the fence command, before anything that the old server may hold is touched. Blocks.
    pub fn fence(&self) -> Result<()> {
        let Some(line) = &self.fence_command else {
            return Ok(());
        };
        tracing::info!("running the fence command");
        let mut shell = Command::new("/bin/sh");
        let started = shell.args(["-c", line]).stdin(Stdio::null()).spawn();
        let mut child = started.context("cannot run the fence command")?;
        let deadline = Instant::now() + FENCE_PATIENCE;
        while child.try_wait()?.is_none() {
            if Instant::now() > deadline {
                child.kill()?;
                bail!("the fence command took over {FENCE_PATIENCE:?}; {UNFENCED}");
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let status = child.wait()?;
        ensure!(
            status.success(),
            "the fence command failed ({status}); {UNFENCED}"
        );
        Ok(())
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
