//! Waiting, on the clock and the tasks of a given runtime.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use hotplate_device::Runtime;
use tokio::sync::oneshot;

/// `None` if `work` takes longer than `limit`.
pub async fn within<T>(
    runtime: &dyn Runtime,
    limit: Duration,
    work: impl Future<Output = T>,
) -> Option<T> {
    match select(pin!(work), runtime.sleep(limit)).await {
        Either::Left((done, _)) => Some(done),
        Either::Right(_) => None,
    }
}

/// Starts `work` as a task, which goes on if the result is dropped. `None` if it was killed.
pub fn detached<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    runtime: &dyn Runtime,
    work: F,
) -> impl Future<Output = Option<T>> + use<T, F> {
    let (sender, result) = oneshot::channel();
    runtime.spawn(Box::pin(async move { drop(sender.send(work.await)) }));
    async { result.await.ok() }
}
