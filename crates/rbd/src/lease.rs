//! How long this process may go on trusting that its images are its own.

use std::collections::BTreeMap;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Notify;

/// Nanoseconds on a clock that goes on while the machine is suspended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::Boottime);
        Self(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_nanos() as u64)
    }
}

/// While it is valid, no other gateway uses any of our images. It lapses when Ceph does not
/// answer, and comes back when Ceph does. Once lost, it is never valid again.
pub struct Lease {
    /// The earliest of the terms.
    until: AtomicU64,
    /// When each tenancy's term ends.
    terms: Mutex<BTreeMap<String, Moment>>,
    lost: OnceLock<String>,
    changed: Notify,
    on_loss: Box<dyn Fn(&str) + Send + Sync>,
}

impl Lease {
    pub(crate) fn new(on_loss: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self {
            until: AtomicU64::new(u64::MAX),
            terms: Mutex::default(),
            lost: OnceLock::new(),
            changed: Notify::new(),
            on_loss: Box::new(on_loss),
        }
    }

    /// Always so for a process that holds no image.
    pub fn is_valid(&self) -> bool {
        let until = self.until.load(SeqCst);
        self.lost.get().is_none() && (until == u64::MAX || Moment::now().0 < until)
    }

    /// Waits while it has lapsed, and fails if it is lost.
    pub async fn confirm(&self) -> io::Result<()> {
        while !self.is_valid() {
            let changed = self.changed.notified();
            self.check_not_lost()?;
            if !self.is_valid() {
                changed.await;
            }
        }
        Ok(())
    }

    pub(crate) fn check_not_lost(&self) -> io::Result<()> {
        let fenced = |why| Err(io::Error::other(format!("fenced: {why}")));
        self.lost.get().map_or(Ok(()), fenced)
    }

    /// `None` ends that tenancy's part in the lease.
    pub(crate) fn set_term(&self, tenancy: &str, end: Option<Moment>) {
        let mut terms = self.terms.lock();
        match end {
            Some(end) => terms.insert(tenancy.to_owned(), end),
            None => terms.remove(tenancy),
        };
        let earliest = terms.values().min().map_or(u64::MAX, |end| end.0);
        self.until.store(earliest, SeqCst);
        self.changed.notify_waiters();
    }

    /// No request learns of the loss before `on_loss` has returned.
    pub(crate) fn lose(&self, why: String) {
        self.lost.get_or_init(|| {
            (self.on_loss)(&why);
            why
        });
        self.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn in_an_hour() -> Option<Moment> {
        Some(Moment::now().plus(Duration::from_secs(3600)))
    }

    #[test]
    fn one_lapsed_term_holds_everything_up_until_it_is_renewed() {
        let lease = Lease::new(|_| ());
        lease.set_term("ssd", in_an_hour());
        lease.set_term("hdd", Some(Moment::now()));
        let mut confirming = Box::pin(lease.confirm());
        assert!((&mut confirming).now_or_never().is_none());
        lease.set_term("hdd", in_an_hour());
        assert!(confirming.now_or_never().unwrap().is_ok());
    }

    #[test]
    fn no_renewal_brings_back_a_lost_lease() {
        let lease = Lease::new(|_| ());
        lease.lose("taken".into());
        lease.set_term("ssd", in_an_hour());
        assert!(!lease.is_valid());
        let error = lease.confirm().now_or_never().unwrap().unwrap_err();
        assert_eq!(error.to_string(), "fenced: taken");
    }
}
