//! The reservations that are in force on one disk.
//!
//! - A change is stored with the disk before it comes into force, and before it is acknowledged.
//! - Changes happen one at a time, each under a [`Turn`].
//! - When a change shuts a client out, that client's pending writes are given up.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::rules::{
    Denial, News, Persistent, PortPair, Registration, Request, conflict_unless, require,
};
use super::status::{RegistrationStatus, ReservationStatus};
use super::stored;
use crate::{AttributeError, Disk, PendingWrites, shown};

/// What a request needs to be allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Passes all reservations, or has rules of its own for them.
    Presence,
    /// Passes persistent reservations, but not a plain one.
    Status,
    Read,
    Write,
}

/// The clients of one front end that can take part in reservations.
pub trait Registrants: Send + Sync {
    fn is_connected(&self, ports: &PortPair) -> bool;

    fn tell(&self, ports: &PortPair, news: News);
}

#[derive(Debug)]
pub enum ChangeError {
    Denied(Denial),
    Unstored(AttributeError),
}

/// The right to change the reservations.
pub struct Turn {
    _held: tokio::sync::OwnedMutexGuard<()>,
}

#[derive(Default)]
struct State {
    plain: Option<PortPair>,
    persistent: Persistent,
    unreadable: bool,
}

impl State {
    fn keeps_anyone_out(&self) -> bool {
        self.unreadable || self.plain.is_some() || self.persistent.reservation.is_some()
    }

    fn permit(&self, ports: &PortPair, access: Access) -> Result<(), Denial> {
        require(!self.unreadable, Denial::Unreadable)?;
        conflict_unless(match (&self.plain, access) {
            (_, Access::Presence) | (None, Access::Status) => true,
            (Some(holder), _) => holder == ports,
            (None, _) => self.persistent.allows(ports, access == Access::Write),
        })
    }

    /// All who hold a reservation, or are registered.
    fn members(&self) -> impl Iterator<Item = &PortPair> {
        let registered = self.persistent.registrations.iter().map(|r| &r.ports);
        registered.chain(&self.plain)
    }
}

pub struct Reservations {
    disk: Arc<dyn Disk>,
    pending: Arc<PendingWrites>,
    state: Mutex<State>,
    /// Whether `state` keeps anyone out. Read without the lock, by every request.
    is_restricted: AtomicBool,
    turn: Arc<tokio::sync::Mutex<()>>,
    registrants: Mutex<Vec<Weak<dyn Registrants>>>,
}

impl Reservations {
    pub(crate) fn load(disk: Arc<dyn Disk>, pending: Arc<PendingWrites>) -> Self {
        let mut state = State::default();
        match disk
            .attribute(stored::ATTRIBUTE)
            .as_deref()
            .map(stored::decode)
        {
            None => {}
            Some(Ok(persistent)) => state.persistent = persistent,
            Some(Err(cause)) => {
                tracing::error!(
                    volume = disk.name(),
                    "the stored SCSI reservations cannot be read ({cause}); the volume stays \
                     closed to all clients until hotplate is upgraded or `hotplate volume \
                     clear-reservations` is run"
                );
                state.unreadable = true;
            }
        }
        Self {
            disk,
            pending,
            is_restricted: state.keeps_anyone_out().into(),
            state: Mutex::new(state),
            turn: Arc::default(),
            registrants: Mutex::default(),
        }
    }

    /// They hear of changes for as long as they live.
    pub fn add_registrants(&self, registrants: Weak<dyn Registrants>) {
        let mut all = self.registrants.lock();
        all.retain(|known| known.strong_count() > 0);
        all.push(registrants);
    }

    /// If so, a protocol that cannot take part in reservations must let nothing pass.
    pub fn is_restricted(&self) -> bool {
        self.is_restricted.load(Ordering::Acquire)
    }

    pub fn permit(&self, ports: &PortPair, access: Access) -> Result<(), Denial> {
        match self.is_restricted() {
            true => self.state.lock().permit(ports, access),
            false => Ok(()),
        }
    }

    /// A conflict while there is a plain reservation.
    pub fn persistent(&self) -> Result<Persistent, Denial> {
        let state = self.state.lock();
        conflict_unless(state.plain.is_none()).map(|()| state.persistent.clone())
    }

    pub async fn turn(&self) -> Turn {
        Turn {
            _held: self.turn.clone().lock_owned().await,
        }
    }

    /// Makes a plain reservation. Beside registrations it does nothing, or conflicts (SPC-4 5.13.3).
    ///
    /// `is_wanted` is asked under the lock, so that whoever aborts the request and then releases
    /// the reservation cannot miss it. Returns its answer.
    pub fn reserve(
        &self,
        _: Turn,
        ports: &PortPair,
        is_wanted: impl FnOnce() -> bool,
    ) -> Result<bool, Denial> {
        let is_made = self.update(|state| {
            if !is_wanted() {
                return Ok(false);
            }
            let is_allowed = match state.persistent.registrations.is_empty() {
                true => state.plain.get_or_insert_with(|| ports.clone()) == ports,
                false => state.persistent.has_full_access(ports),
            };
            conflict_unless(is_allowed).map(|()| true)
        })?;
        self.shut_out_writes();
        Ok(is_made)
    }

    /// Ends the plain reservation of `ports`. It is no error to release what one does not hold.
    pub fn release(&self, ports: &PortPair) -> Result<(), Denial> {
        self.update(
            |State {
                 plain, persistent, ..
             }| {
                plain.take_if(|holder| holder == ports);
                conflict_unless(
                    persistent.registrations.is_empty() || persistent.has_full_access(ports),
                )
            },
        )
    }

    /// Ends the plain reservation, if `matches` picks its holder.
    pub fn release_plain(&self, matches: impl Fn(&PortPair) -> bool) {
        self.update(|state| state.plain.take_if(|holder| matches(holder)));
    }

    /// Changes the persistent reservations, and returns who was preempted. It must be run to its
    /// end: once a change is being stored, it has to come into force.
    pub async fn change(
        &self,
        _: &Turn,
        ports: &PortPair,
        request: &Request,
    ) -> Result<Vec<PortPair>, ChangeError> {
        let mut new = self.persistent().map_err(ChangeError::Denied)?;
        let effects = new.apply(ports, request).map_err(ChangeError::Denied)?;
        let stored = self
            .disk
            .set_attribute(stored::ATTRIBUTE, stored::encode(&new));
        stored.await.map_err(|error| {
            let volume = self.disk.name();
            tracing::warn!(volume, %error, "a persistent reservation could not be stored");
            ChangeError::Unstored(error)
        })?;
        self.update(|state| state.persistent = new);
        (effects.news.iter()).for_each(|(ports, news)| self.tell(ports, *news));
        self.shut_out_writes();
        Ok(effects.preempted)
    }

    /// Removes every reservation and registration, for an administrator.
    pub async fn clear(&self) -> Result<(), AttributeError> {
        let _turn = self.turn().await;
        self.disk.set_attribute(stored::ATTRIBUTE, None).await?;
        let old = self.update(|state| {
            let old = std::mem::take(state);
            state.persistent.generation = old.persistent.generation.wrapping_add(1);
            old
        });
        (old.members()).for_each(|ports| self.tell(ports, News::ReservationPreempted));
        Ok(())
    }

    /// Never waits for I/O.
    pub fn status(&self) -> ReservationStatus {
        let (plain, persistent, unreadable) = {
            let state = self.state.lock();
            (
                state.plain.clone(),
                state.persistent.clone(),
                state.unreadable,
            )
        };
        let registrants = self.registrants();
        let describe = |Registration { ports, key, .. }: &Registration| RegistrationStatus {
            initiator_port: shown(&ports.initiator),
            key: format!("{key:#x}"),
            holder: persistent.is_holder(ports),
            connected: registrants.iter().any(|some| some.is_connected(ports)),
        };
        ReservationStatus {
            reserved_by: plain.map(|ports| shown(&ports.initiator)),
            persistent_type: persistent.kind(),
            registrations: persistent.registrations.iter().map(describe).collect(),
            aptpl: persistent.aptpl,
            unreadable,
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        (self.is_restricted).store(state.keeps_anyone_out(), Ordering::Release);
        result
    }

    fn registrants(&self) -> Vec<Arc<dyn Registrants>> {
        self.registrants
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    fn tell(&self, ports: &PortPair, news: News) {
        (self.registrants().iter()).for_each(|some| some.tell(ports, news));
    }

    /// A write that has begun still lands, but before any later request for its range.
    fn shut_out_writes(&self) {
        let state = self.state.lock();
        if !state.keeps_anyone_out() {
            return;
        }
        let may_write = |ports: &&PortPair| state.permit(ports, Access::Write).is_ok();
        let allowed = state.members().filter(may_write);
        let allowed = Vec::from_iter(allowed.map(|ports| ports.initiator.clone()));
        // A write asks for its permit under the lock of the pending writes.
        drop(state);
        let is_allowed = |author: &str| allowed.iter().any(|initiator| initiator == author);
        drop((self.pending).give_up(|write| !write.bytes.is_empty() && !is_allowed(&write.author)));
    }
}
