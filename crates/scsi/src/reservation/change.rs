//! RESERVE, RELEASE and PERSISTENT RESERVE OUT.

use std::time::Duration;

use hotplate_export::reservations::Action;
use hotplate_export::{Landing, Settling};

use super::codes;
use crate::Failure;
use crate::command::{Cdb, Span};
use crate::path::TaskAccess;

/// How long PREEMPT AND ABORT waits for the writes that it has aborted.
const SETTLING_TIME: Duration = Duration::from_secs(10);

pub async fn reserve(access: &TaskAccess) -> Result<(), Failure> {
    let reservations = access.path.unit.export().reservations();
    let turn = reservations.turn().await;
    let is_made = reservations.reserve(turn, &access.path.ports, || !access.is_aborted())?;
    is_made.then_some(()).ok_or(Failure::TaskAborted)
}

pub fn release(access: &TaskAccess) -> Result<(), Failure> {
    let reservations = access.path.unit.export().reservations();
    Ok(reservations.release(&access.path.ports)?)
}

pub async fn persistent(access: &TaskAccess, cdb: &Cdb, list: &[u8]) -> Result<(), Failure> {
    let (unit, ports) = (access.path.unit.clone(), access.path.ports.clone());
    let request = codes::parse(cdb, list)?;
    let turn = unit.export().reservations().turn().await;
    let place = access.place(Span::default()).await?;
    // Once it is being stored, the change must come into force even if the task is aborted.
    let landing = Landing::new(vec![place], async move {
        let reservations = unit.export().reservations();
        let preempted = reservations.change(&turn, &ports, &request).await?;
        Ok::<_, Failure>(match request.action {
            Action::Preempt { abort: true, .. } => {
                unit.abort_tasks(|port| preempted.iter().any(|ports| ports.initiator == port))
            }
            _ => Settling::default(),
        })
    });
    // The change is in force, so a retry would conflict. What still hangs keeps its place in line.
    let _ = tokio::time::timeout(SETTLING_TIME, landing.await?.settled()).await;
    Ok(())
}
