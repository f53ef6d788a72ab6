//! The lock around the state, waiting for the state to change, and starting jobs.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::future::{Either, select};
use hotplate_device::Runtime;
use parking_lot::Mutex;

use crate::flash::superblock::Superblock;
use crate::state::State;
use crate::units::BlockSize;
use crate::{Ledger, jobs};

pub(crate) struct Engine {
    pub runtime: Arc<dyn Runtime>,
    pub block_size: BlockSize,
    pub ledger: Option<Arc<dyn Ledger>>,
    /// The leading copy's; `None` with no flash. Held while the superblocks are written.
    pub superblocks: async_lock::Mutex<Option<Superblock>>,
    /// Held by whoever looks for a copy to take the place of a lead that has failed.
    pub replacing_lead: async_lock::Mutex<()>,
    pub has_mirror: bool,
    /// Held while the set of volumes, their catalog entries or the flash are changed.
    pub admin: async_lock::Mutex<()>,
    state: Mutex<State>,
}

/// Tasks that wait for some part of the state to change.
#[derive(Default)]
pub(crate) struct Waiters(Vec<Waker>);

impl Waiters {
    pub fn add(&mut self, waker: &Waker) {
        // A task that is polled for other reasons asks again and again.
        if !self
            .0
            .iter()
            .rev()
            .take(64)
            .any(|known| known.will_wake(waker))
        {
            self.0.push(waker.clone());
        }
    }

    pub fn wake(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

impl Engine {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        state: State,
        superblock: Option<Superblock>,
        ledger: Option<Arc<dyn Ledger>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            block_size: state.block_size,
            ledger,
            superblocks: async_lock::Mutex::new(superblock),
            replacing_lead: async_lock::Mutex::new(()),
            has_mirror: state.mirror.is_some(),
            admin: async_lock::Mutex::new(()),
            state: Mutex::new(state),
        })
    }

    /// Runs `change` under the lock, then starts the jobs that it asked for.
    ///
    /// They start on the calling worker, so a flush and its commit cross no thread.
    pub fn with<R>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> R) -> R {
        let now = self.runtime.now();
        let mut state = self.state.lock();
        state.now = state.now.max(now);
        let result = change(&mut state);
        let wanted = std::mem::take(&mut state.jobs_to_start);
        drop(state);
        wanted.into_iter().for_each(|job| jobs::start(self, job));
        result
    }

    /// Runs `step` under the lock, again each time that the waiters it gives up on are woken.
    pub async fn until<R>(
        self: &Arc<Self>,
        mut step: impl for<'a> FnMut(&'a mut State) -> Result<R, &'a mut Waiters>,
    ) -> R {
        poll_fn(|context| {
            self.with(|state| match step(state) {
                Ok(result) => Poll::Ready(result),
                Err(waiters) => {
                    waiters.add(context.waker());
                    Poll::Pending
                }
            })
        })
        .await
    }

    /// Waits for something that commits and the other flash jobs bring about.
    pub async fn until_flash(self: &Arc<Self>, mut done: impl FnMut(&mut State) -> bool) {
        self.until(|state| {
            if done(state) {
                Ok(())
            } else {
                Err(&mut state.flash_waiters)
            }
        })
        .await;
    }

    /// `None` if `work` takes longer than `limit`.
    pub async fn within<R>(&self, limit: Duration, work: impl Future<Output = R>) -> Option<R> {
        match select(std::pin::pin!(work), self.runtime.sleep(limit)).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }

    /// Runs `work` as a task of its own, which goes on to its end even if the caller gives up.
    pub async fn to_the_end<R: Send + 'static>(
        &self,
        work: impl Future<Output = R> + Send + 'static,
    ) -> Option<R> {
        let (sender, receiver) = futures::channel::oneshot::channel();
        self.runtime
            .spawn(Box::pin(async move { drop(sender.send(work.await)) }));
        receiver.await.ok()
    }

    /// Lets other tasks run between the steps of a long walk, also those whose sockets have only
    /// just become ready. In a simulation it is a plain yield.
    pub async fn breathe() {
        tokio::task::yield_now().await;
    }
}
