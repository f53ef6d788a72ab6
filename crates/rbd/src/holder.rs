//! Who has an image's lock, and whether they live.

use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::RbdUrl;
use crate::librbd::{Image, Lock, Locker};
use crate::session::Connection;
use crate::tenancy::Heartbeat;

/// If Ceph keeps us waiting this long, it may be keeping the holder from beating too.
const SLOW_PROBE: Duration = Duration::from_secs(1);
const MAX_NAMED_LOCKERS: usize = 4;
const MAX_SHOWN_COOKIE: usize = 100;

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
pub struct Occupant(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Hotplate { pid: u32, host: String },
    Program(Locker),
    Advisory { lockers: Vec<Locker>, image: String },
}

/// A heartbeat, and since when it has been seen unchanged.
struct Sighting {
    client: String,
    heartbeat: Heartbeat,
    since: Instant,
}

/// Looks at one image's lock again and again.
pub(crate) struct Observer<'a> {
    connection: &'a Connection,
    url: &'a RbdUrl,
    view: &'a Image,
    header: &'a str,
    sighting: Option<Sighting>,
}

impl<'a> Observer<'a> {
    pub fn new(
        connection: &'a Connection,
        url: &'a RbdUrl,
        view: &'a Image,
        header: &'a str,
    ) -> Self {
        Self {
            connection,
            url,
            view,
            header,
            sighting: None,
        }
    }

    pub fn probe(&mut self) -> io::Result<Holder> {
        let (started, pool) = (Instant::now(), &self.view.pool);
        let locker = match pool.lock_on(self.header)? {
            Lock::Free => return Ok(Holder::Nobody),
            Lock::Managed(locker) => locker,
            Lock::Advisory(lockers) => {
                let image = self.url.image_spec();
                return Ok(Holder::Alive(Occupant(Kind::Advisory { lockers, image })));
            }
        };
        if locker.client == self.connection.cluster.client() {
            return Ok(Holder::Ourselves);
        }
        if self.connection.fenced.lock().contains(&locker.client) {
            return Ok(Holder::Silent(locker));
        }
        match Heartbeat::read(pool, &locker.client)? {
            Some(heartbeat) => Ok(self.judge_by_heartbeat(locker, heartbeat, started)),
            None => self.judge_by_watch(locker),
        }
    }

    /// For how long this has been that client's last heartbeat, at least.
    pub fn silence(&self, client: &str, heartbeat: &Heartbeat) -> Duration {
        let is_same = |last: &&Sighting| last.client == client && last.heartbeat == *heartbeat;
        let watched = self.sighting.as_ref().filter(is_same);
        watched.map_or(Duration::ZERO, |sighting| sighting.since.elapsed())
    }

    fn judge_by_heartbeat(&mut self, locker: Locker, beat: Heartbeat, started: Instant) -> Holder {
        let last = self.sighting.as_ref();
        let holder = match last.filter(|last| last.client == locker.client) {
            Some(last) if last.heartbeat != beat => {
                let (pid, host) = (beat.pid, beat.host.clone());
                Holder::Alive(Occupant(Kind::Hotplate { pid, host }))
            }
            Some(last) if started.elapsed() < SLOW_PROBE => {
                let silence = started.saturating_duration_since(last.since);
                return match silence >= beat.longest_lease() {
                    true => Holder::Silent(locker),
                    false => Holder::NotKnownYet,
                };
            }
            _ => Holder::NotKnownYet,
        };
        self.sighting = Some(Sighting {
            client: locker.client,
            heartbeat: beat,
            since: Instant::now(),
        });
        holder
    }

    /// For another program, or a hotplate that was fenced for the sake of another image. Ceph
    /// ends the watch of a client that it has not heard from, or has blocklisted.
    fn judge_by_watch(&self, locker: Locker) -> io::Result<Holder> {
        if self.view.is_watched_by(&locker.client)? {
            return Ok(Holder::Alive(Occupant(Kind::Program(locker))));
        }
        // One that has just closed the image may have others open, and must not be blocklisted.
        Ok(match self.view.pool.lock_on(self.header)? {
            Lock::Managed(still) if still == locker => Holder::Silent(locker),
            _ => Holder::NotKnownYet,
        })
    }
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
