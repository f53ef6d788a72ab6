//! Asynchronous requests. Each owns its memory until librbd is done, whoever still waits for it.

use std::ffi::c_int;
use std::{io, ptr};

use bytes::Bytes;
use hotplate_device::{Buf, Zeroing, total_len};
use libc::iovec;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::api::{Api, Handle};
use super::{Image, check};

const RBD_WRITE_ZEROES_FLAG_THICK_PROVISION: c_int = 1;

pub enum Request {
    Read(Vec<Buf>),
    Write(Vec<Bytes>),
    Zero(u64, Zeroing),
}

/// What librbd returned, and the request with its buffers.
type Outcome = (io::Result<usize>, Request);

struct InFlight {
    api: &'static Api,
    request: Request,
    vectors: Vec<iovec>,
    reply: oneshot::Sender<Outcome>,
    _place: OwnedSemaphorePermit,
}

impl Request {
    pub fn len(&self) -> u64 {
        match self {
            Self::Read(bufs) => total_len(bufs),
            Self::Write(data) => total_len(data),
            Self::Zero(len, _) => *len,
        }
    }

    fn vectors(&mut self) -> Vec<iovec> {
        let vector = |start: *mut u8, iov_len| iovec {
            iov_base: start.cast(),
            iov_len,
        };
        match self {
            Self::Read(bufs) => (bufs.iter_mut())
                .map(|buf| vector(buf.as_mut_ptr(), buf.len()))
                .collect(),
            Self::Write(data) => (data.iter())
                .map(|piece| vector(piece.as_ptr().cast_mut(), piece.len()))
                .collect(),
            Self::Zero(..) => Vec::new(),
        }
    }
}

impl Image {
    /// Does not block. `place` is held until the request has ended.
    pub fn submit(
        &self,
        offset: u64,
        mut request: Request,
        place: OwnedSemaphorePermit,
    ) -> io::Result<oneshot::Receiver<Outcome>> {
        let (api, image) = (self.api, self.handle);
        let vectors = request.vectors();
        let count = c_int::try_from(vectors.len()).map_err(io::Error::other)?;
        let len = usize::try_from(request.len()).map_err(io::Error::other)?;
        let (reply, outcome) = oneshot::channel();
        let in_flight = Box::into_raw(Box::new(InFlight {
            api,
            request,
            vectors,
            reply,
            _place: place,
        }));
        let mut done = ptr::null_mut();
        // SAFETY: the handle is live. `in_flight` owns the vectors and their memory. Once a call
        // has accepted the request only `complete` touches it; until then, or if none does, only
        // this function.
        unsafe {
            let mut returned =
                (api.rbd_aio_create_completion)(in_flight.cast(), complete, &mut done);
            if returned >= 0 {
                let vectors = (*in_flight).vectors.as_ptr();
                returned = match (*in_flight).request {
                    Request::Read(_) => (api.rbd_aio_readv)(image, vectors, count, offset, done),
                    Request::Write(_) => (api.rbd_aio_writev)(image, vectors, count, offset, done),
                    Request::Zero(_, how) => {
                        (api.rbd_aio_write_zeroes)(image, offset, len, done, zero_flags(how), 0)
                    }
                };
                if returned < 0 {
                    (api.rbd_aio_release)(done);
                }
            }
            if returned < 0 {
                drop(Box::from_raw(in_flight));
            }
            check(returned).map(|_| outcome)
        }
    }
}

fn zero_flags(how: Zeroing) -> c_int {
    match how {
        Zeroing::Deallocate => 0,
        Zeroing::KeepAllocated => RBD_WRITE_ZEROES_FLAG_THICK_PROVISION,
    }
}

/// Called once for each accepted request, on a thread of librbd's.
unsafe extern "C" fn complete(completion: Handle, argument: Handle) {
    // SAFETY: the argument is the box that `submit` gave up. The completion is live, and may be
    // released from its own callback.
    let (in_flight, returned) = unsafe {
        let in_flight = Box::from_raw(argument.cast::<InFlight>());
        let returned = (in_flight.api.rbd_aio_get_return_value)(completion);
        (in_flight.api.rbd_aio_release)(completion);
        (in_flight, returned)
    };
    let _nobody_waits = in_flight.reply.send((check(returned), in_flight.request));
}
