//! Who has an image's lock, and whether they live.

use std::io;
use std::time::{Duration, Instant};

use crate::RbdUrl;
use crate::connection::Connection;
use crate::librbd::{Image, Lock, Locker};
use crate::occupant::{Holder, Kind, Occupant};
use crate::tenancy::Heartbeat;

/// If Ceph keeps us waiting this long, it may be keeping the holder from beating too.
const SLOW_PROBE: Duration = Duration::from_secs(1);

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
