//! Work that blocks, on a helper thread.

use std::io::{self};

/// Runs `work` off the event loop, if there is one. The caller limits how many run at once.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(work).await.map_err(|_| stopped()),
        Err(_) => Ok(work()),
    }
}

pub(crate) fn stopped() -> io::Error {
    io::Error::other("the worker has stopped")
}
