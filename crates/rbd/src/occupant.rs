//! Who else has an image.

use std::fmt;

use crate::librbd::Locker;

pub(crate) enum Holder {
    Nobody,
    /// It must be fenced, since it may only be paused or cut off.
    Silent(Locker),
    Alive(Occupant),
    Ourselves,
    NotKnownYet,
}

/// A holder whose lock is not ours to break.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Occupant(pub(crate) Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Hotplate { pid: u32, host: String },
    Program(Locker),
    Advisory { lockers: Vec<Locker>, image: String },
}

impl Occupant {
    pub(crate) fn is_advisory(&self) -> bool {
        matches!(self.0, Kind::Advisory { .. })
    }

    pub(crate) fn remedy(&self) -> String {
        match &self.0 {
            Kind::Hotplate { .. } => {
                "stop that first, or make this a waiting gateway with `serve --wait-to-take-over`"
                    .into()
            }
            Kind::Program(_) => "stop that first, or make this a waiting gateway with `serve \
                 --wait-to-take-over`. Ceph takes about 30 s to notice a program that has died"
                .into(),
            Kind::Advisory { image, .. } => format!(
                "such a lock stays when its program ends. If it is no longer needed, run `rbd \
                 lock remove {image} ID CLIENT`"
            ),
        }
    }
}

impl fmt::Display for Occupant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Hotplate { pid, host } => {
                let host = host.escape_debug();
                write!(f, "another hotplate (process {pid} on {host})")
            }
            Kind::Program(locker) => {
                let (client, address) = (&locker.client, &locker.address);
                write!(f, "another program ({client} at {address})")
            }
            Kind::Advisory { lockers, .. } => {
                let name = |locker: &Locker| {
                    let id: String = locker.cookie.chars().take(MAX_SHOWN_COOKIE).collect();
                    format!("ID {id:?} of {} at {}", locker.client, locker.address)
                };
                let mut names: Vec<_> = lockers.iter().take(MAX_NAMED_LOCKERS).map(name).collect();
                if lockers.len() > names.len() {
                    names.push(format!("and {} more", lockers.len() - names.len()));
                }
                write!(f, "an advisory lock ({})", names.join(", "))
            }
        }
    }
}

const MAX_NAMED_LOCKERS: usize = 4;

const MAX_SHOWN_COOKIE: usize = 100;
