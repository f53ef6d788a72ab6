//! The rules of persistent reservations, with no I/O. They are those of SPC-4 5.13, which NVMe shares.

use serde::{Deserialize, Serialize};

const MAX_REGISTRATIONS: usize = 128;

/// The two ends of a client's way to a disk, to which reservations belong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortPair {
    pub initiator: String,
    pub target: String,
}

/// Why a request is not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Conflict,
    /// The stored reservations could not be read, so nobody is known to be allowed.
    Unreadable,
    TooManyRegistrations,
    /// The holder has asked to release another kind than it holds.
    ReleaseOfOtherKind,
    /// A reservation is to be taken over, with no kind for the new one.
    KindMissing,
    /// Registrations are to be preempted, with no key to tell which.
    KeyMissing,
}

/// What a registrant is told about another's change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    ReservationPreempted,
    ReservationReleased,
    RegistrationPreempted,
}

pub(super) fn require(condition: bool, denial: Denial) -> Result<(), Denial> {
    if condition { Ok(()) } else { Err(denial) }
}

pub(super) fn conflict_unless(allowed: bool) -> Result<(), Denial> {
    require(allowed, Denial::Conflict)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReservationKind {
    WriteExclusive,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

use ReservationKind::*;

impl ReservationKind {
    fn lets_anyone_read(self) -> bool {
        matches!(
            self,
            WriteExclusive | WriteExclusiveRegistrantsOnly | WriteExclusiveAllRegistrants
        )
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, WriteExclusive | ExclusiveAccess)
    }

    pub(super) fn is_held_by_all(self) -> bool {
        matches!(
            self,
            WriteExclusiveAllRegistrants | ExclusiveAccessAllRegistrants
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registration {
    pub ports: PortPair,
    pub key: u64,
    pub all_target_ports: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reservation {
    pub kind: ReservationKind,
    /// `None` when all registrants hold it.
    pub holder: Option<PortPair>,
}

impl Reservation {
    pub fn new(kind: ReservationKind, maker: &PortPair) -> Self {
        let holder = (!kind.is_held_by_all()).then(|| maker.clone());
        Self { kind, holder }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Persistent {
    pub generation: u32,
    pub registrations: Vec<Registration>,
    pub reservation: Option<Reservation>,
    /// Activate persist through power loss. It is only reported, since they always persist.
    pub aptpl: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Register {
        ignore_existing_key: bool,
        all_target_ports: bool,
        aptpl: bool,
    },
    Reserve(ReservationKind),
    Release(Option<ReservationKind>),
    Clear,
    /// The type is only looked at when a reservation is taken over.
    Preempt {
        kind: Option<ReservationKind>,
        abort: bool,
    },
}

#[derive(Debug)]
pub struct Request {
    pub action: Action,
    /// The key that the sender is registered with.
    pub key: u64,
    /// The key to register, or to preempt.
    pub other_key: u64,
}

/// What a change means for the other initiators.
#[derive(Debug, Default)]
pub struct Effects {
    pub news: Vec<(PortPair, News)>,
    pub preempted: Vec<PortPair>,
}

impl Persistent {
    pub fn key_of(&self, ports: &PortPair) -> Option<u64> {
        let registration = self.registrations.iter().find(|r| r.ports == *ports);
        registration.map(|r| r.key)
    }

    pub fn is_holder(&self, ports: &PortPair) -> bool {
        self.reservation
            .as_ref()
            .is_some_and(|reservation| match &reservation.holder {
                Some(holder) => holder == ports,
                None => self.key_of(ports).is_some(),
            })
    }

    /// The key that the reservation goes by, which is zero if all registrants hold it.
    pub fn reservation_key(&self) -> Option<u64> {
        let holder = self.reservation.as_ref()?.holder.as_ref();
        Some(holder.and_then(|holder| self.key_of(holder)).unwrap_or(0))
    }

    pub fn kind(&self) -> Option<ReservationKind> {
        self.reservation
            .as_ref()
            .map(|reservation| reservation.kind)
    }

    /// Whether there is a reservation, and it lets this initiator do everything.
    pub fn has_full_access(&self, ports: &PortPair) -> bool {
        let shared = self.kind().is_some_and(ReservationKind::admits_registrants);
        self.is_holder(ports) || shared && self.key_of(ports).is_some()
    }

    pub fn allows(&self, ports: &PortPair, write: bool) -> bool {
        self.kind()
            .is_none_or(|kind| !write && kind.lets_anyone_read() || self.has_full_access(ports))
    }

    /// Changes nothing if it fails.
    pub fn apply(&mut self, ports: &PortPair, request: &Request) -> Result<Effects, Denial> {
        let own_key = self.key_of(ports);
        conflict_unless(match request.action {
            Action::Register {
                ignore_existing_key,
                ..
            } => ignore_existing_key || own_key.unwrap_or(0) == request.key,
            _ => own_key == Some(request.key),
        })?;
        let (mut effects, key) = (Effects::default(), request.other_key);
        match request.action {
            Action::Register {
                all_target_ports,
                aptpl,
                ..
            } => {
                match key {
                    0 if own_key.is_none() => return Ok(effects),
                    0 => self.unregister(ports, &mut effects),
                    _ => self.register(ports, key, all_target_ports)?,
                }
                self.aptpl = aptpl;
            }
            Action::Reserve(kind) => {
                conflict_unless(
                    self.kind()
                        .is_none_or(|held| held == kind && self.is_holder(ports)),
                )?;
                self.reservation = Some(Reservation::new(kind, ports));
                return Ok(effects);
            }
            Action::Release(kind) => {
                if self.is_holder(ports) {
                    require(self.kind() == kind, Denial::ReleaseOfOtherKind)?;
                    self.release(ports, &mut effects);
                }
                return Ok(effects);
            }
            Action::Clear => {
                self.tell_others(ports, News::ReservationPreempted, &mut effects);
                self.registrations.clear();
                self.reservation = None;
            }
            Action::Preempt { kind, .. } => self.preempt(ports, key, kind, &mut effects)?,
        }
        self.generation = self.generation.wrapping_add(1);
        Ok(effects)
    }

    fn register(
        &mut self,
        ports: &PortPair,
        key: u64,
        all_target_ports: bool,
    ) -> Result<(), Denial> {
        if let Some(registration) = self.registrations.iter_mut().find(|r| r.ports == *ports) {
            registration.key = key;
            return Ok(());
        }
        let room = self.registrations.len() < MAX_REGISTRATIONS;
        require(room, Denial::TooManyRegistrations)?;
        self.registrations.push(Registration {
            ports: ports.clone(),
            key,
            all_target_ports,
        });
        Ok(())
    }

    fn unregister(&mut self, ports: &PortPair, effects: &mut Effects) {
        self.registrations.retain(|r| r.ports != *ports);
        // True only for a single holder, now that the registration is gone.
        if self.is_holder(ports) || self.registrations.is_empty() {
            self.release(ports, effects);
        }
    }

    fn release(&mut self, ports: &PortPair, effects: &mut Effects) {
        if self
            .reservation
            .take()
            .is_some_and(|released| released.kind.admits_registrants())
        {
            self.tell_others(ports, News::ReservationReleased, effects);
        }
    }

    /// SPC-4 5.13.11.2.4 and 5.13.11.2.5.
    fn preempt(
        &mut self,
        ports: &PortPair,
        key: u64,
        kind: Option<ReservationKind>,
        effects: &mut Effects,
    ) -> Result<(), Denial> {
        let new_kind = if self.reservation_key() == Some(key) {
            Some(kind.ok_or(Denial::KindMissing)?)
        } else {
            require(key != 0, Denial::KeyMissing)?;
            conflict_unless(self.registrations.iter().any(|r| r.key == key))?;
            None
        };
        // Only taking a reservation over spares the caller's own registration.
        let is_spared = |r: &Registration| new_kind.is_some() && r.ports == *ports;
        let loses = |r: &mut Registration| !is_spared(r) && (key == 0 || r.key == key);
        let losers = self.registrations.extract_if(.., loses);
        for loser in losers.filter(|loser| loser.ports != *ports) {
            effects
                .news
                .push((loser.ports.clone(), News::RegistrationPreempted));
            effects.preempted.push(loser.ports);
        }
        if let Some(kind) = new_kind {
            if self.kind() != Some(kind) {
                self.tell_others(ports, News::ReservationReleased, effects);
            }
            self.reservation = Some(Reservation::new(kind, ports));
        } else if self.registrations.is_empty() {
            self.reservation = None;
        }
        Ok(())
    }

    fn tell_others(&self, ports: &PortPair, news: News, effects: &mut Effects) {
        let others = self.registrations.iter().filter(|r| r.ports != *ports);
        effects.news.extend(others.map(|r| (r.ports.clone(), news)));
    }
}
