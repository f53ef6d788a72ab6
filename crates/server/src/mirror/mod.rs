//! The mirror, as the server opens it and speaks of it. `trust` decides which copy is served.

mod source;

use std::time::Duration;

use anyhow::{Result, anyhow};
use hotplate_cache::Cache;
use hotplate_flash::{MirrorState, MirrorStatus};

pub(crate) use source::Source;

use crate::machine::Machine;
use crate::trust::TakeOver;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Runs the operator's fence command, if there is one. This comes before any device is opened.
pub async fn fence(machine: &dyn Machine, take_over: &TakeOver) -> Result<()> {
    let Some(line) = &take_over.fence_command else {
        return Ok(());
    };
    tracing::info!("running the fence command");
    machine.run_fence_command(line).await
}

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
pub(crate) async fn end_superseded(machine: &dyn Machine, why: &str) {
    let ending = machine.end(anyhow!(
        "taken over: {why}. Another server has these volumes now; this flash can become its \
         mirror, with `hotplate standby`"
    ));
    match ending.await {}
}

pub fn state_in_words(mirror: &MirrorStatus) -> &'static str {
    match mirror.state {
        MirrorState::TakenOver => "TAKEN OVER",
        _ if mirror.leads => "in place of the flash",
        MirrorState::Current => "current",
        MirrorState::Syncing => "being brought up to date",
        MirrorState::Lost => "LOST",
    }
}

/// What to tell the operator, unless all is well.
pub fn problem(mirror: &MirrorStatus) -> Option<String> {
    let (device, state) = (&mirror.device, state_in_words(mirror));
    let why = (mirror.problem.as_ref()).map_or(String::new(), |why| format!(": {why}"));
    let remedy = match mirror.state {
        MirrorState::Lost if mirror.leads => {
            return Some(format!(
                "the flash has failed, and mirror {device} has the only copy{why}. `hotplate flash \
                 attach DEVICE` takes a new flash"
            ));
        }
        MirrorState::Syncing if mirror.leads => {
            return Some(format!(
                "the flash is being filled from mirror {device}. Wait for that to finish"
            ));
        }
        MirrorState::Current => return None,
        MirrorState::Syncing => "Wait for that to finish",
        MirrorState::Lost => "Mend it or put a blank one in its place, and it is filled again",
        MirrorState::TakenOver => "Use the other server",
    };
    Some(format!(
        "mirror {device} is {state}, and cannot be taken over{why}. {remedy}"
    ))
}
