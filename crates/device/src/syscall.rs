//! One system call on a file.
//!
//! A call owns all that the kernel touches, so whoever waits for it may give up at any time.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;

use bytes::Bytes;

use crate::Buf;
use crate::file::Descriptor;

/// `IOV_MAX`. With more pieces the transfer comes out short.
const MAX_PIECES: usize = 1024;

pub(crate) enum Action {
    Read(Vec<Buf>),
    Write(Vec<Bytes>),
    /// With `RWF_DSYNC`.
    WriteThrough(Vec<Bytes>),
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
    pub fn position(&self) -> u64 {
        self.offset + self.done as u64
    }

    pub fn run_here(&mut self) -> io::Result<usize> {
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
            Action::WriteThrough(data) => {
                let pieces: Vec<_> = unwritten(data, self.done).map(IoSlice::new).collect();
                let flags = rustix::io::ReadWriteFlags::DSYNC;
                rustix::io::pwritev2(&*self.file, &pieces, position, flags)?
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
