//! The clock, task spawning and randomness: real in the server, simulated in tests.

use std::time::Duration;

use futures::future::{BoxFuture, Either, select};

pub trait Runtime: Send + Sync + 'static {
    /// Monotonic time since the runtime started.
    fn now(&self) -> Duration;

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;

    /// Runs `task` later, on the calling worker if there is one. Never polls it before returning.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Good enough for identifiers that must be unique across machines, unless simulated.
    fn random(&self) -> u64;

    /// For a cache or a volume.
    fn random_id(&self) -> u128 {
        u128::from(self.random()) << 64 | u128::from(self.random())
    }
}

impl dyn Runtime {
    /// `None` if `work` takes longer than `limit`.
    pub async fn within<R>(&self, limit: Duration, work: impl Future<Output = R>) -> Option<R> {
        match select(std::pin::pin!(work), self.sleep(limit)).await {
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
        self.spawn(Box::pin(async move { drop(sender.send(work.await)) }));
        receiver.await.ok()
    }
}

/// Lets other tasks run between the steps of a long walk, also those whose sockets have only
/// just become ready. In a simulation it is a plain yield.
pub async fn breathe() {
    tokio::task::yield_now().await;
}
