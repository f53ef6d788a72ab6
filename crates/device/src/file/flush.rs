//! One `fdatasync` at a time, shared by all who wait.
//!
//! Linux reports a failed write-back to a single `fdatasync`. Were two to run together, or one to
//! be abandoned, a caller could be told that lost writes are safe.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Mutex;

use super::Descriptor;
use crate::IoFuture;
use crate::syscall::{Action, Syscall};

#[derive(Default)]
pub(super) struct Flushes {
    started: AtomicU64,
    failures: AtomicU64,
    turn: Mutex<Turn>,
}

#[derive(Default)]
struct Turn {
    /// Left for the next caller if its own gives up.
    running: Option<IoFuture<'static, ()>>,
    last_errno: i32,
}

impl Flushes {
    pub async fn flush(&self, file: &Arc<Descriptor>, use_ring: bool) -> io::Result<()> {
        self.share(|| {
            let call = Syscall {
                file: file.clone(),
                action: Action::Sync,
                offset: 0,
                done: 0,
                _guard: None,
            };
            Box::pin(async move { call.run(use_ring).await?.0.map(drop) })
        })
        .await
    }

    /// Succeeds once a sync that began after the call has, and none has failed meanwhile.
    async fn share(&self, sync: impl Fn() -> IoFuture<'static, ()>) -> io::Result<()> {
        let (started, failures) = (self.started.load(SeqCst), self.failures.load(SeqCst));
        let mut turn = self.turn.lock().await;
        loop {
            if let Some(running) = &mut turn.running {
                if let Err(error) = running.await {
                    turn.last_errno = error.raw_os_error().unwrap_or(libc::EIO);
                    self.failures.fetch_add(1, SeqCst);
                }
                turn.running = None;
            }
            if self.failures.load(SeqCst) != failures {
                return Err(io::Error::from_raw_os_error(turn.last_errno));
            }
            if self.started.load(SeqCst) != started {
                return Ok(());
            }
            self.started.fetch_add(1, SeqCst);
            turn.running = Some(sync());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::future::join_all;

    use super::*;
    use crate::Simulation;

    #[test]
    fn waiters_share_the_next_sync_and_an_abandoned_failure_is_not_lost() {
        let (simulation, flushes) = (Simulation::new(1), Flushes::default());
        let sync = |result: fn() -> io::Result<()>| -> IoFuture<'static, ()> {
            let sleep = simulation.runtime().sleep(Duration::from_secs(1));
            Box::pin(async move {
                sleep.await;
                result()
            })
        };
        let good = || flushes.share(|| sync(|| Ok(())));
        let bad = || sync(|| Err(io::Error::from_raw_os_error(libc::ENOSPC)));
        simulation.block_on(async {
            assert!(
                join_all((0..9).map(|_| good()))
                    .await
                    .iter()
                    .all(Result::is_ok)
            );
            assert_eq!(simulation.now(), Duration::from_secs(2));

            assert!(futures::poll!(Box::pin(flushes.share(bad))).is_pending());
            assert_eq!(good().await.unwrap_err().kind(), io::ErrorKind::StorageFull);
            good().await.unwrap();
        });
    }
}
