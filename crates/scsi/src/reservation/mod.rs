//! Who may use a logical unit: persistent reservations (SPC-4 5.13), and the plain one that
//! RESERVE makes (SPC-2 5.5).

mod persistent;
mod report;
mod stored;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hotplate_cache::{Error, Volume};
use parking_lot::Mutex;

pub use persistent::ReservationKind;
use persistent::{Action, Persistent, Request};
pub(crate) use report::report;
pub use report::{RegistrationStatus, ReservationStatus};

use crate::command::{Cdb, Span};
use crate::landing::Landing;
use crate::opcodes::Need;
use crate::path::TaskAccess;
use crate::sense::require;
use crate::{Failure, LogicalUnit, Ports, Sense, Settling};

/// How long PREEMPT AND ABORT waits for the writes that it has aborted.
const SETTLING_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    /// The holder of a reservation made by RESERVE.
    plain: Option<Ports>,
    persistent: Persistent,
    /// The stored reservations could not be read, so nobody is known to be allowed.
    unreadable: bool,
}

pub(crate) struct Reservations {
    volume: Volume,
    state: Mutex<State>,
    /// Whether `state` keeps anyone out. Read without the lock, by every command.
    restricted: AtomicBool,
    /// Held by a change from its decision until it is stored and in force.
    changing: Arc<tokio::sync::Mutex<()>>,
}

impl Reservations {
    pub fn load(volume: Volume) -> Self {
        let stored = volume.attribute(stored::ATTRIBUTE);
        let reservations = Self {
            volume,
            state: Mutex::default(),
            restricted: AtomicBool::new(false),
            changing: Arc::default(),
        };
        match stored.as_deref().map(stored::decode) {
            None => {}
            Some(Ok(persistent)) => reservations.update(|state| state.persistent = persistent),
            Some(Err(cause)) => {
                tracing::error!(
                    volume = reservations.volume.name(),
                    "the stored SCSI reservations cannot be read ({cause}); the volume stays \
                     closed to all clients until hotplate is upgraded or `hotplate volume \
                     clear-reservations` is run"
                );
                reservations.update(|state| state.unreadable = true);
            }
        }
        reservations
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let restricted =
            state.unreadable || state.plain.is_some() || state.persistent.reservation.is_some();
        self.restricted.store(restricted, Ordering::Release);
        self.volume.set_reserved(restricted);
        result
    }

    pub fn permit(&self, ports: &Ports, need: Need) -> Result<(), Failure> {
        if need == Need::Nothing || !self.restricted.load(Ordering::Acquire) {
            return Ok(());
        }
        let state = self.state.lock();
        require(!state.unreadable, Sense::MANUAL_INTERVENTION_REQUIRED)?;
        conflict_unless(match (&state.plain, need) {
            (_, Need::Presence) | (None, Need::Status) => true,
            (Some(holder), _) => holder == ports,
            (None, _) => state.persistent.allows(ports, need != Need::Read),
        })
    }

    /// Ends the plain reservation, if `matches` picks its holder.
    pub fn release_plain(&self, matches: impl Fn(&Ports) -> bool) {
        self.update(|state| state.plain.take_if(|holder| matches(holder)));
    }
}

fn conflict_unless(allowed: bool) -> Result<(), Failure> {
    allowed.then_some(()).ok_or(Failure::ReservationConflict)
}

/// RESERVE. Beside registrations it does nothing, or conflicts (SPC-4 5.13.3).
pub(crate) async fn reserve(access: &TaskAccess) -> Result<(), Failure> {
    let (ports, reservations) = (&*access.path.ports, &access.path.unit.reservations);
    let _changing = reservations.changing.lock().await;
    reservations.update(|state| {
        // Checked under the lock, so that a reset either stops this or releases it.
        if access.is_aborted() {
            return Err(Failure::TaskAborted);
        }
        if !state.persistent.registrations.is_empty() {
            return conflict_unless(state.persistent.has_full_access(ports));
        }
        conflict_unless(state.plain.get_or_insert_with(|| ports.clone()) == ports)
    })?;
    access.path.unit.shut_out_writes();
    Ok(())
}

/// RELEASE. It is no error to release what one does not hold.
pub(crate) fn release(access: &TaskAccess) -> Result<(), Failure> {
    let ports = &*access.path.ports;
    access.path.unit.reservations.update(|state| {
        state.plain.take_if(|holder| holder == ports);
        let persistent = &state.persistent;
        conflict_unless(persistent.registrations.is_empty() || persistent.has_full_access(ports))
    })
}

/// PERSISTENT RESERVE OUT.
pub(crate) async fn change(access: &TaskAccess, cdb: &Cdb, list: &[u8]) -> Result<(), Failure> {
    let (unit, ports) = (access.path.unit.clone(), access.path.ports.clone());
    let request = Request::parse(cdb, list)?;
    let changing = unit.reservations.changing.clone().lock_owned().await;
    let place = access.place(Span::default()).await?;
    // Once it is being stored, the change must come into force even if the task is aborted.
    let landing = Landing::new(vec![place], async move {
        let _changing = changing;
        unit.apply(&ports, &request).await
    });
    // The change is in force, so a retry would conflict. What still hangs keeps its place in line.
    let _ = tokio::time::timeout(SETTLING_TIME, landing.await?.settled()).await;
    Ok(())
}

impl LogicalUnit {
    async fn apply(&self, ports: &Ports, request: &Request) -> Result<Settling, Failure> {
        let mut new = {
            let state = self.reservations.state.lock();
            conflict_unless(state.plain.is_none())?;
            state.persistent.clone()
        };
        let effects = new.apply(ports, request)?;
        let text = stored::encode(&new);
        if let Err(error) = self.volume().set_attribute(stored::ATTRIBUTE, text).await {
            let volume = self.volume().name();
            tracing::warn!(volume, %error, "a persistent reservation could not be stored");
            return Err(match error {
                Error::Io(error) => Failure::of_io(&error, Sense::INTERNAL_TARGET_FAILURE),
                _ => Sense::INSUFFICIENT_REGISTRATION_RESOURCES.into(),
            });
        }
        self.reservations.update(|state| state.persistent = new);
        self.tell(&effects.attentions);
        self.shut_out_writes();
        Ok(match request.action {
            Action::Preempt { abort: true, .. } => self.abort_tasks(|port| {
                effects
                    .preempted
                    .iter()
                    .any(|ports| ports.initiator == port)
            }),
            _ => Settling::default(),
        })
    }

    fn tell(&self, attentions: &[(Ports, Sense)]) {
        for path in self.paths() {
            let own = attentions.iter().filter(|(ports, _)| *ports == *path.ports);
            own.for_each(|(_, attention)| path.raise(*attention));
        }
    }

    /// Removes every reservation and registration, for an administrator.
    pub async fn clear_reservations(&self) -> Result<(), Error> {
        let _changing = self.reservations.changing.lock().await;
        self.volume().set_attribute(stored::ATTRIBUTE, None).await?;
        let old = self.reservations.update(|state| {
            let old = std::mem::take(state);
            state.persistent.generation = old.persistent.generation.wrapping_add(1);
            old
        });
        let registrants = old.persistent.registrations.into_iter().map(|r| r.ports);
        let losers = registrants.chain(old.plain);
        self.tell(
            &losers
                .map(|ports| (ports, Sense::RESERVATIONS_PREEMPTED))
                .collect::<Vec<_>>(),
        );
        Ok(())
    }
}
