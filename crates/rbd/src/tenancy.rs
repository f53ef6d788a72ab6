//! What a process does in each pool where it holds images: it beats, and it checks its locks.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Lease;
use crate::lease::Moment;
use crate::librbd::{Pool, is_blocklisted};

const BEATS_PER_LEASE: u32 = 5;
const LOCK_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The contents of a client's heartbeat object.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    beat: u64,
    /// For this long after it sent the beat, the client may answer from its cache.
    lease_ms: u32,
    pub host: String,
    pub pid: u32,
}

impl Heartbeat {
    pub fn object(client: &str) -> String {
        format!("hotplate.heartbeat.{client}")
    }

    pub fn read(pool: &Pool, client: &str) -> io::Result<Option<Self>> {
        let object = Self::object(client);
        let damaged = |error| {
            io::Error::other(format!(
                "the heartbeat of its holder, {client}, is damaged: {error}; once that process \
                 has ended, remove the object {object} with `rados rm`"
            ))
        };
        let parse = |bytes: Vec<u8>| serde_json::from_slice(&bytes).map_err(damaged);
        pool.read(&object)?.map(parse).transpose()
    }

    /// The lease, with room for clocks that run at different rates.
    pub fn longest_lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms.into()).mul_f64(1.02)
    }
}

/// A lock that is checked for as long as this exists.
pub(crate) struct HeldLock {
    pub header: String,
    pub url: String,
}

pub(crate) struct Tenancy {
    shared: Arc<Shared>,
    threads: Vec<(mpsc::Sender<()>, JoinHandle<()>)>,
}

struct Shared {
    pool: Arc<Pool>,
    /// For messages.
    pool_name: String,
    /// Tells this tenancy's term of the lease from every other.
    term: String,
    lease: Arc<Lease>,
    locks: Mutex<Vec<Weak<HeldLock>>>,
}

impl Tenancy {
    /// Returns after the first beat, so that no lock of ours is ever seen without one.
    pub fn start(
        pool: Arc<Pool>,
        pool_name: String,
        lease: Arc<Lease>,
        length: Duration,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            term: format!("{:p}", Arc::as_ptr(&pool)),
            pool,
            pool_name,
            lease,
            locks: Mutex::default(),
        });
        let mut heartbeat = Heartbeat {
            beat: 0,
            lease_ms: u32::try_from(length.as_millis()).map_err(io::Error::other)?,
            host: (rustix::system::uname().nodename().to_string_lossy()).into_owned(),
            pid: std::process::id(),
        };
        shared.beat(&mut heartbeat)?;
        let threads = Vec::new();
        let mut tenancy = Self { shared, threads };
        tenancy.repeat("ceph-heartbeat", length / BEATS_PER_LEASE, move |shared| {
            shared.beat(&mut heartbeat)
        })?;
        // Apart, because one image's OSD being down must not look like our death.
        tenancy.repeat("ceph-locks", LOCK_CHECK_PERIOD, Shared::check_locks)?;
        Ok(tenancy)
    }

    pub fn guard(&self, lock: &Arc<HeldLock>) {
        let mut locks = self.shared.locks.lock();
        locks.retain(|lock| lock.strong_count() > 0);
        locks.push(Arc::downgrade(lock));
    }

    fn repeat(
        &mut self,
        name: &'static str,
        period: Duration,
        mut job: impl FnMut(&Shared) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (stop, stopped) = mpsc::channel();
        let shared = self.shared.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let (lease, pool) = (&shared.lease, &shared.pool_name);
            while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout)
                && lease.check_not_lost().is_ok()
            {
                match job(&shared) {
                    Err(error) if is_blocklisted(&error) => lease.lose(BLOCKLISTED.into()),
                    Err(error) => tracing::warn!("{name} in pool {pool}: {error}"),
                    Ok(()) => {}
                }
            }
        })?;
        self.threads.push((stop, thread));
        Ok(())
    }
}

pub(crate) const BLOCKLISTED: &str = "Ceph has blocklisted this process";

impl Shared {
    fn object(&self) -> String {
        Heartbeat::object(&self.pool.cluster.client())
    }

    fn beat(&self, heartbeat: &mut Heartbeat) -> io::Result<()> {
        heartbeat.beat += 1;
        // Counted from before the write: others count from when they see it, which is later.
        let end = Moment::now().plus(Duration::from_millis(heartbeat.lease_ms.into()));
        (self.pool).write(&self.object(), &serde_json::to_vec(heartbeat)?)?;
        if Moment::now() > end {
            let pool = &self.pool_name;
            tracing::warn!("pool {pool} did not answer within the lease, and clients had to wait");
        }
        self.lease.set_term(&self.term, Some(end));
        Ok(())
    }

    fn check_locks(&self) -> io::Result<()> {
        let (locks, us) = (self.locks.lock().clone(), self.pool.cluster.client());
        for lock in locks {
            let Some(header) = lock.upgrade().map(|lock| lock.header.clone()) else {
                continue;
            };
            let is_ours = self.pool.lock_on(&header)?.is_held_by(&us);
            // It may have been given up meanwhile.
            if let (false, Some(lock)) = (is_ours, lock.upgrade()) {
                self.lease.lose(lock_is_gone(&lock.url));
            }
        }
        Ok(())
    }
}

pub(crate) fn lock_is_gone(url: &str) -> String {
    format!("the lock on {url} was taken away")
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        let shared = &self.shared;
        for (stop, thread) in self.threads.drain(..) {
            drop(stop);
            let _ = thread.join();
        }
        shared.lease.set_term(&shared.term, None);
        let _only_litter = shared.pool.remove(&shared.object());
    }
}
