//! The rules of persistent reservations (SPC-4 5.13, 6.16), with no I/O.

use serde::{Deserialize, Serialize};

use super::conflict_unless;
use crate::command::{Cdb, valid_field};
use crate::field::be64;
use crate::sense::require;
use crate::{Failure, Ports, Sense};

const MAX_REGISTRATIONS: usize = 128;

/// The service actions of PERSISTENT RESERVE OUT (SPC-4 6.16.2).
const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE_EXISTING_KEY: u8 = 6;

/// The persistent reservation types, with their codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReservationKind {
    WriteExclusive = 1,
    ExclusiveAccess = 3,
    WriteExclusiveRegistrantsOnly = 5,
    ExclusiveAccessRegistrantsOnly = 6,
    WriteExclusiveAllRegistrants = 7,
    ExclusiveAccessAllRegistrants = 8,
}

use ReservationKind::*;

impl ReservationKind {
    /// From the scope and type byte. The only scope is the whole logical unit.
    fn from_code(code: u8) -> Option<Self> {
        let all = [
            WriteExclusive,
            ExclusiveAccess,
            WriteExclusiveRegistrantsOnly,
            ExclusiveAccessRegistrantsOnly,
            WriteExclusiveAllRegistrants,
            ExclusiveAccessAllRegistrants,
        ];
        all.into_iter().find(|kind| *kind as u8 == code)
    }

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
    pub ports: Ports,
    pub key: u64,
    pub all_target_ports: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reservation {
    pub kind: ReservationKind,
    /// `None` when all registrants hold it.
    pub holder: Option<Ports>,
}

impl Reservation {
    pub fn new(kind: ReservationKind, maker: &Ports) -> Self {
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
    key: u64,
    service_action_key: u64,
}

impl Request {
    pub fn parse(cdb: &Cdb, list: &[u8]) -> Result<Self, Sense> {
        const SPEC_I_PT: u8 = 0x08;
        const ALL_TG_PT: u8 = 0x04;
        const APTPL: u8 = 0x01;
        let invalid = Sense::INVALID_FIELD_IN_PARAMETER_LIST;
        let flags = list.get(20).copied().unwrap_or(0);
        require(flags & SPEC_I_PT == 0, invalid)?;
        require(list.len() == 24, Sense::PARAMETER_LIST_LENGTH_ERROR)?;
        let kind = ReservationKind::from_code(cdb[2]);
        let action = match cdb[1] & 0x1F {
            code @ (REGISTER | REGISTER_AND_IGNORE_EXISTING_KEY) => Action::Register {
                ignore_existing_key: code != REGISTER,
                all_target_ports: flags & ALL_TG_PT != 0,
                aptpl: flags & APTPL != 0,
            },
            RESERVE => Action::Reserve(kind.ok_or(Sense::INVALID_FIELD_IN_CDB)?),
            RELEASE => Action::Release(kind),
            CLEAR => Action::Clear,
            code => {
                valid_field(code == PREEMPT || code == PREEMPT_AND_ABORT)?;
                let abort = code == PREEMPT_AND_ABORT;
                Action::Preempt { kind, abort }
            }
        };
        Ok(Self {
            action,
            key: be64(list, 0),
            service_action_key: be64(list, 8),
        })
    }
}

/// What a change means for the other initiators.
#[derive(Debug, Default)]
pub struct Effects {
    pub attentions: Vec<(Ports, Sense)>,
    pub preempted: Vec<Ports>,
}

impl Persistent {
    pub fn key_of(&self, ports: &Ports) -> Option<u64> {
        let registration = self.registrations.iter().find(|r| r.ports == *ports);
        registration.map(|r| r.key)
    }

    pub fn is_holder(&self, ports: &Ports) -> bool {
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
    pub fn has_full_access(&self, ports: &Ports) -> bool {
        let shared = self.kind().is_some_and(ReservationKind::admits_registrants);
        self.is_holder(ports) || shared && self.key_of(ports).is_some()
    }

    pub fn allows(&self, ports: &Ports, write: bool) -> bool {
        self.kind()
            .is_none_or(|kind| !write && kind.lets_anyone_read() || self.has_full_access(ports))
    }

    /// Changes nothing if it fails.
    pub fn apply(&mut self, ports: &Ports, request: &Request) -> Result<Effects, Failure> {
        let own_key = self.key_of(ports);
        conflict_unless(match request.action {
            Action::Register {
                ignore_existing_key,
                ..
            } => ignore_existing_key || own_key.unwrap_or(0) == request.key,
            _ => own_key == Some(request.key),
        })?;
        let (mut effects, key) = (Effects::default(), request.service_action_key);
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
                    require(
                        self.kind() == kind,
                        Sense::INVALID_RELEASE_OF_PERSISTENT_RESERVATION,
                    )?;
                    self.release(ports, &mut effects);
                }
                return Ok(effects);
            }
            Action::Clear => {
                self.tell_others(ports, Sense::RESERVATIONS_PREEMPTED, &mut effects);
                self.registrations.clear();
                self.reservation = None;
            }
            Action::Preempt { kind, .. } => self.preempt(ports, key, kind, &mut effects)?,
        }
        self.generation = self.generation.wrapping_add(1);
        Ok(effects)
    }

    fn register(&mut self, ports: &Ports, key: u64, all_target_ports: bool) -> Result<(), Sense> {
        if let Some(registration) = self.registrations.iter_mut().find(|r| r.ports == *ports) {
            registration.key = key;
            return Ok(());
        }
        let room = self.registrations.len() < MAX_REGISTRATIONS;
        require(room, Sense::INSUFFICIENT_REGISTRATION_RESOURCES)?;
        self.registrations.push(Registration {
            ports: ports.clone(),
            key,
            all_target_ports,
        });
        Ok(())
    }

    fn unregister(&mut self, ports: &Ports, effects: &mut Effects) {
        self.registrations.retain(|r| r.ports != *ports);
        // True only for a single holder, now that the registration is gone.
        if self.is_holder(ports) || self.registrations.is_empty() {
            self.release(ports, effects);
        }
    }

    fn release(&mut self, ports: &Ports, effects: &mut Effects) {
        if self
            .reservation
            .take()
            .is_some_and(|released| released.kind.admits_registrants())
        {
            self.tell_others(ports, Sense::RESERVATIONS_RELEASED, effects);
        }
    }

    /// SPC-4 5.13.11.2.4 and 5.13.11.2.5.
    fn preempt(
        &mut self,
        ports: &Ports,
        key: u64,
        kind: Option<ReservationKind>,
        effects: &mut Effects,
    ) -> Result<(), Failure> {
        let new_kind = if self.reservation_key() == Some(key) {
            Some(kind.ok_or(Sense::INVALID_FIELD_IN_CDB)?)
        } else {
            require(key != 0, Sense::INVALID_FIELD_IN_PARAMETER_LIST)?;
            conflict_unless(self.registrations.iter().any(|r| r.key == key))?;
            None
        };
        // Only taking a reservation over spares the caller's own registration.
        let is_spared = |r: &Registration| new_kind.is_some() && r.ports == *ports;
        let loses = |r: &mut Registration| !is_spared(r) && (key == 0 || r.key == key);
        let losers = self.registrations.extract_if(.., loses);
        for loser in losers.filter(|loser| loser.ports != *ports) {
            effects
                .attentions
                .push((loser.ports.clone(), Sense::REGISTRATIONS_PREEMPTED));
            effects.preempted.push(loser.ports);
        }
        if let Some(kind) = new_kind {
            if self.kind() != Some(kind) {
                self.tell_others(ports, Sense::RESERVATIONS_RELEASED, effects);
            }
            self.reservation = Some(Reservation::new(kind, ports));
        } else if self.registrations.is_empty() {
            self.reservation = None;
        }
        Ok(())
    }

    fn tell_others(&self, ports: &Ports, attention: Sense, effects: &mut Effects) {
        let others = self.registrations.iter().filter(|r| r.ports != *ports);
        effects
            .attentions
            .extend(others.map(|r| (r.ports.clone(), attention)));
    }
}
