//! A second copy of the log: opening it, deciding which copy may be served, and leaving word of
//! that for other servers. `docs/high-availability.md` has the rules.

mod keeper;
mod place;
mod source;
mod start;
mod take_over;
mod witness;

use std::time::Duration;

use anyhow::anyhow;
use hotplate_cache::{Cache, MirrorState, MirrorStatus};

pub use keeper::Witnesses;
pub use start::Start;
pub use take_over::TakeOver;
pub use witness::Pairings;

use crate::machine::Machine;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Ends the process once the engine has seen its mirror taken over. Never returns.
pub async fn end_if_taken_over(machine: &dyn Machine, cache: &Cache) {
    while let Some(mirror) = cache.mirror_status() {
        if mirror.state == MirrorState::TakenOver {
            end_superseded(machine, &mirror.problem.unwrap_or_default()).await;
        }
        machine.runtime().sleep(LOOK_EVERY).await;
    }
    std::future::pending().await
}

/// Not a clean stop, which would write to origins that are now another server's.
/// Never returns.
async fn end_superseded(machine: &dyn Machine, why: &str) {
    let ending = machine.end(anyhow!(
        "taken over: {why}. Another server has these volumes now; this flash can become its \
         mirror, with `hotplate standby`"
    ));
    match ending.await {}
}

pub fn state_in_words(mirror: &MirrorStatus) -> &'static str {
    match mirror.state {
        MirrorState::Current => "current",
        MirrorState::Syncing => "being brought up to date",
        MirrorState::Lost => "LOST",
        MirrorState::TakenOver => "TAKEN OVER",
    }
}

/// What to tell the operator, unless all is well.
pub fn problem(mirror: &MirrorStatus) -> Option<String> {
    let (device, state) = (&mirror.device, state_in_words(mirror));
    let why = (mirror.problem.as_ref()).map_or(String::new(), |why| format!(": {why}"));
    let remedy = match mirror.state {
        MirrorState::Current => return None,
        MirrorState::Syncing => "Wait for that to finish",
        MirrorState::Lost => "Mend it or put a blank one in its place, and it is filled again",
        MirrorState::TakenOver => "Use the other server",
    };
    Some(format!(
        "mirror {device} is {state}, and cannot be taken over{why}. {remedy}"
    ))
}
