//! An open file whose calls, and whose closing, hold up nobody else when it hangs.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::blocking::blocking;

/// For each file. They stand in for io_uring, so this bounds the queue depth without it.
const THREADS: usize = 128;

static CLOSING: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Descriptor {
    /// Taken only by `drop`.
    file: Option<File>,
    threads: Arc<Semaphore>,
    sync_at_close: bool,
}

impl Descriptor {
    pub(super) fn new(file: File, sync_at_close: bool) -> Arc<Self> {
        Arc::new(Self {
            file: Some(file),
            threads: Arc::new(Semaphore::new(THREADS)),
            sync_at_close,
        })
    }

    /// Whether this process may still hold the lock of a file that it has dropped.
    pub(super) fn is_any_closing() -> bool {
        CLOSING.load(SeqCst) > 0
    }

    /// Runs `work` on one of this file's threads, which stays taken if the caller gives up.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&File) -> T + Send + 'static,
    ) -> io::Result<T> {
        let thread = self.threads.clone().acquire_owned().await;
        let (thread, file) = (thread.map_err(io::Error::other)?, self.clone());
        blocking(move || {
            let _thread = thread;
            work(&file)
        })
        .await
    }
}

impl Deref for Descriptor {
    type Target = File;

    fn deref(&self) -> &File {
        self.file.as_ref().expect("it is open until it is dropped")
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        File::as_fd(self)
    }
}

impl Drop for Descriptor {
    /// Closing waits for the device, so it leaves the event loop. Stopping workers wait for it.
    fn drop(&mut self) {
        CLOSING.fetch_add(1, SeqCst);
        let closing = Closing {
            file: self.file.take(),
            sync: self.sync_at_close,
        };
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn_blocking(move || drop(closing));
        }
    }
}

/// Works in `drop`, because a runtime that is stopping drops its jobs instead of running them.
struct Closing {
    file: Option<File>,
    sync: bool,
}

impl Drop for Closing {
    fn drop(&mut self) {
        if let Some(file) = self.file.take().filter(|_| self.sync) {
            let _ = file.sync_all();
        }
        CLOSING.fetch_sub(1, SeqCst);
    }
}
