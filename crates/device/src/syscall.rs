//! One system call on a file, made through the worker's io_uring or on a blocking thread.
//!
//! A call owns all that the kernel touches, so whoever waits for it may give up at any time.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;

use bytes::Bytes;

use crate::file::Descriptor;
use crate::{Buf, uring};

/// `IOV_MAX`. With more pieces the transfer comes out short.
const MAX_PIECES: usize = 1024;

pub(crate) enum Action {
    Read(Vec<Buf>),
    Write(Vec<Bytes>),
    Sync,
}

pub(crate) struct Syscall {
    pub file: Arc<Descriptor>,
    pub action: Action,
    /// Of the first piece.
    pub offset: u64,
    /// Bytes that earlier calls have transferred.
    pub done: usize,
    /// Released only when the kernel has finished.
    pub _guard: Option<Arc<dyn Send + Sync>>,
}

impl Syscall {
    /// The bytes transferred, and the call back.
    pub async fn run(self, use_ring: bool) -> io::Result<(io::Result<usize>, Self)> {
        let submitted = if use_ring {
            uring::submit(self)
        } else {
            Err(self)
        };
        match submitted {
            Ok(reply) => reply.await.map_err(|_| stopped()),
            Err(mut call) => {
                let file = call.file.clone();
                file.blocking(move |_| (call.run_here(), call)).await
            }
        }
    }

    pub fn position(&self) -> u64 {
        self.offset + self.done as u64
    }

    fn run_here(&mut self) -> io::Result<usize> {
        let position = self.position();
        Ok(match &mut self.action {
            Action::Read(bufs) => {
                let mut pieces: Vec<_> = unfilled(bufs, self.done).map(IoSliceMut::new).collect();
                rustix::io::preadv(&*self.file, &mut pieces, position)?
            }
            Action::Write(data) => {
                let pieces: Vec<_> = unwritten(data, self.done).map(IoSlice::new).collect();
                rustix::io::pwritev(&*self.file, &pieces, position)?
            }
            Action::Sync => self.file.sync_data().map(|()| 0)?,
        })
    }
}

pub(crate) fn unfilled(bufs: &mut [Buf], mut done: usize) -> impl Iterator<Item = &mut [u8]> {
    let rests = bufs.iter_mut().map(move |buf| {
        let skipped = done.min(buf.len());
        done -= skipped;
        &mut buf[skipped..]
    });
    rests.filter(|rest| !rest.is_empty()).take(MAX_PIECES)
}

pub(crate) fn unwritten(data: &[Bytes], mut done: usize) -> impl Iterator<Item = &[u8]> {
    let rests = data.iter().map(move |piece| {
        let skipped = done.min(piece.len());
        done -= skipped;
        &piece[skipped..]
    });
    rests.filter(|rest| !rest.is_empty()).take(MAX_PIECES)
}

/// Runs `work` off the event loop, if there is one. The caller limits how many run at once.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(work).await.map_err(|_| stopped()),
        Err(_) => Ok(work()),
    }
}

fn stopped() -> io::Error {
    io::Error::other("the worker has stopped")
}
