//! One request to the server, from its caller to its answer.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hotplate_device::{Buf, Extent};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::wire::*;

/// What the caller asks for. It is already within the server's limits.
#[derive(Default)]
pub(super) struct Operation {
    pub request: Request,
    /// For a write.
    pub data: Arc<[Bytes]>,
    /// For a read.
    pub bufs: Vec<Buf>,
    /// What block status found.
    pub extent: Option<Extent>,
}

impl Operation {
    pub fn new(command: u16, range: Range<u64>) -> Self {
        let (offset, len) = (range.start, (range.end - range.start) as u32);
        Self {
            request: Request {
                command,
                offset,
                len,
                ..Request::default()
            },
            ..Self::default()
        }
    }

    pub fn read(range: Range<u64>) -> Self {
        let bufs = Buf::spanning((range.end - range.start) as usize);
        Self {
            bufs,
            ..Self::new(NBD_CMD_READ, range)
        }
    }

    pub fn range(&self) -> Range<u64> {
        self.request.offset..self.request.offset + u64::from(self.request.len)
    }

    /// Whether it may change the contents.
    pub fn is_write(&self) -> bool {
        matches!(self.request.command, NBD_CMD_WRITE | NBD_CMD_WRITE_ZEROES) || self.is_trim()
    }

    pub fn is_trim(&self) -> bool {
        self.request.command == NBD_CMD_TRIM
    }

    pub fn is_flush(&self) -> bool {
        self.request.command == NBD_CMD_FLUSH
    }

    /// Writes to the same bytes are carried out in this order.
    pub fn order(&self) -> u64 {
        self.request.cookie
    }

    /// The memory that a write keeps alive.
    pub fn payload_len(&self) -> usize {
        if self.request.command == NBD_CMD_WRITE {
            self.request.len as usize
        } else {
            0
        }
    }

    /// The same write or flush again.
    pub fn repeat(&self) -> Self {
        Self {
            request: self.request,
            data: self.data.clone(),
            ..Self::default()
        }
    }
}

pub(super) struct Caller {
    pub answer: oneshot::Sender<io::Result<Operation>>,
    /// Bounds the jobs that exist.
    pub _place: OwnedSemaphorePermit,
}

pub(super) struct Job {
    pub operation: Operation,
    /// `None` for what the driver does of its own accord.
    pub caller: Option<Caller>,
}

impl Job {
    pub fn internal(operation: Operation) -> Self {
        Self {
            operation,
            caller: None,
        }
    }

    pub fn is_awaited(&self) -> bool {
        self.caller
            .as_ref()
            .is_some_and(|caller| !caller.answer.is_closed())
    }

    pub fn finish(self, result: Result<(), &io::Error>) {
        if let Some(caller) = self.caller {
            let result = result.map_err(|error| io::Error::new(error.kind(), error.to_string()));
            // The caller may have given up.
            let _ = caller.answer.send(result.map(|()| self.operation));
        }
    }
}

pub(super) fn server_error(error: u32) -> io::Error {
    let (kind, what) = match error {
        NBD_EPERM => (ErrorKind::PermissionDenied, "that it is not permitted"),
        NBD_EIO => (ErrorKind::Other, "an I/O error"),
        NBD_ENOMEM => (ErrorKind::OutOfMemory, "that it is out of memory"),
        NBD_ENOSPC => (ErrorKind::StorageFull, "that no space is left"),
        NBD_EOVERFLOW => (ErrorKind::InvalidInput, "that the request is too long"),
        NBD_ENOTSUP => (
            ErrorKind::Unsupported,
            "that it does not support the request",
        ),
        NBD_ESHUTDOWN => (ErrorKind::ConnectionAborted, "that it is shutting down"),
        _ => (ErrorKind::InvalidInput, "that the request is invalid"),
    };
    io::Error::new(kind, format!("the NBD server reported {what}"))
}

pub(super) fn zeroes(len: usize) -> Vec<Bytes> {
    static ZEROES: [u8; Buf::MAX_LEN] = [0; Buf::MAX_LEN];
    let piece = |start| Bytes::from_static(&ZEROES[..ZEROES.len().min(len - start)]);
    (0..len).step_by(ZEROES.len()).map(piece).collect()
}

/// Requests waiting or in flight.
pub(crate) const MAX_JOBS: usize = 128;
