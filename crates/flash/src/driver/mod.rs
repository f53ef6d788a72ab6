//! All that a store writes. Each file here uses only those listed before it.

mod lead;

mod superblocks;

mod write;

mod checkpoint;
mod seal;

mod groom;

mod reshape;

mod members;

mod resync;

mod start;
mod watch;

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use hotplate_device::{DeviceError, Runtime};

use crate::drive::{PATIENCE, no_answer};
use crate::error::Error;
use crate::format::superblock::Superblock;
use crate::ledger::CopyLedger;
use crate::media::Media;
use crate::open::Opening;
use crate::store::Store;
use crate::store::jobs::StoreJob;
use crate::store::journal::Ticket;

/// A mirror's source gives up first, and says why.
const FOLLOWER_PATIENCE: Duration = PATIENCE.saturating_add(Duration::from_secs(1));

/// Whoever keeps a store, usually under the same lock as the index of its blocks.
pub trait Host: Send + Sync {
    /// Runs `change` once, under that lock, and then sees to the store's events and jobs.
    fn with_store(&self, change: &mut dyn FnMut(&mut Store));
}

/// Does the I/O of one store. It never holds the host's lock while it waits.
pub struct Driver {
    host: Weak<dyn Host>,
    runtime: Arc<dyn Runtime>,
    ledger: Option<Arc<dyn CopyLedger>>,
    /// The leading copy's; `None` with no flash. Held while the superblocks are written.
    superblock: async_lock::Mutex<Option<Superblock>>,
    /// Held by whoever looks for a copy to take the place of a lead that has failed.
    replacing_lead: async_lock::Mutex<()>,
    has_mirror: bool,
}

/// No commit is in flight, and none starts, until this is dropped.
struct CommitsHeld<'a>(&'a Driver);

impl Drop for CommitsHeld<'_> {
    fn drop(&mut self) {
        self.0.with(Store::let_commits_go_on);
    }
}

impl Driver {
    /// `opening` is `None` for a store with no flash. The host must outlive every call.
    pub fn new(
        host: Weak<dyn Host>,
        runtime: Arc<dyn Runtime>,
        ledger: Option<Arc<dyn CopyLedger>>,
        opening: Option<&Opening>,
    ) -> Self {
        Self {
            host,
            runtime,
            ledger,
            superblock: opening.map(|opening| opening.superblock.clone()).into(),
            replacing_lead: ().into(),
            has_mirror: opening.is_some_and(|opening| opening.follower.is_some()),
        }
    }

    pub fn has_mirror(&self) -> bool {
        self.has_mirror
    }

    /// Waits for something that commits and the other jobs bring about.
    pub async fn until(&self, mut is_done: impl FnMut(&mut Store) -> bool) {
        poll_fn(|context| {
            self.with(|store| {
                if is_done(store) {
                    return Poll::Ready(());
                }
                store.waiters().add(context.waker());
                Poll::Pending
            })
        })
        .await;
    }

    /// Also returns once the flash has failed, so look at the store again afterwards.
    pub async fn wait_for(&self, ticket: Ticket) {
        self.until(|store| store.is_honoured(ticket)).await;
    }

    /// No block is written after this returns.
    pub async fn retire(&self) {
        self.until(Store::try_retire).await;
    }

    fn with<R>(&self, change: impl FnOnce(&mut Store) -> R) -> R {
        let host = self
            .host
            .upgrade()
            .expect("the host outlives its driver's work");
        let (mut change, mut result) = (Some(change), None);
        host.with_store(&mut |store| result = change.take().map(|change| change(store)));
        result.expect("the host runs it once")
    }

    async fn hold_commits(&self) -> CommitsHeld<'_> {
        self.until(|store| store.try_take(StoreJob::Commit)).await;
        CommitsHeld(self)
    }

    /// Gives the mirror up on an error. A retry would only keep clients waiting.
    async fn on_mirror<T>(
        &self,
        mirror: &Arc<Media>,
        work: impl Future<Output = Result<T, DeviceError>>,
    ) -> Option<T> {
        let result = self.bounded(mirror, work).await;
        let lose = |error: DeviceError| {
            self.with(|store| {
                store
                    .copies_mut()
                    .lose_follower(mirror, &Error::Device(error))
            })
        };
        result.map_err(lose).ok()
    }

    /// For work on a copy that can be done without.
    async fn bounded<T, E: From<DeviceError>>(
        &self,
        copy: &Media,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let result = self.runtime.within(FOLLOWER_PATIENCE, work).await;
        result.unwrap_or_else(|| Err(copy.no_answer("reaching").into()))
    }

    /// The same for devices that are no copy yet.
    async fn bounded_on<T, E: From<DeviceError>>(
        &self,
        name: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let result = self.runtime.within(FOLLOWER_PATIENCE, work).await;
        result.unwrap_or_else(|| Err(no_answer("reaching", name, PATIENCE).into()))
    }
}
