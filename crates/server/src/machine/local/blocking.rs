//! Work that blocks, on a thread where it may.

use anyhow::Result;
use tokio::task::spawn_blocking;

use crate::machine::Outcome;

pub(crate) fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Outcome<'static, T> {
    Box::pin(async { spawn_blocking(work).await? })
}
