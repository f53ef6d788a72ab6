//! A worker's io_uring. Calls queue up while its tasks run, and enter the kernel together.
//!
//! Only each file's calls are limited, never their sum, so a file that hangs keeps no other out.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::os::fd::{AsRawFd, RawFd};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use std::{io, mem};

use io_uring::{IoUring, opcode, squeue, types};
use slab::Slab;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;

use crate::blocking::stopped;
use crate::syscall::{Action, Syscall, unfilled, unwritten};

/// Calls on one file in the kernel at once, and the length of the submission queue. Completions
/// that do not fit into their queue wait in the kernel until it is entered again.
const DEPTH: usize = 256;
const RETRY: Duration = Duration::from_millis(1);

type Outcome = (io::Result<usize>, Syscall);
type Queue = VecDeque<(Syscall, oneshot::Sender<Outcome>)>;

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
}

struct Ring {
    ring: IoUring,
    /// By file descriptor, which a call keeps open.
    lanes: Vec<Lane>,
    /// Calls that their lanes have admitted, on their way to the kernel.
    admitted: Queue,
    in_flight: Slab<InFlight>,
    driver: Option<Waker>,
}

#[derive(Default)]
struct Lane {
    /// Its calls that are admitted or in flight.
    taken: usize,
    /// As long as its callers let it grow: each holds its buffers and waits.
    waiting: Queue,
}

struct InFlight {
    call: Syscall,
    reply: oneshot::Sender<Outcome>,
    _pieces: Vec<libc::iovec>,
}

/// Gives this thread a ring, and its tokio runtime a task that drives it.
pub(crate) fn start() -> io::Result<()> {
    // Completions then wait for the worker's next system call, instead of interrupting it.
    // Linux has this from 5.19 on.
    let cooperative = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32);
    let ring = cooperative.or_else(|_| IoUring::new(DEPTH as u32))?;
    // A seccomp filter may allow the setup and still deny this.
    ring.submit()?;
    // Before Linux 5.6 there is neither this nor the plain read that is used below.
    ring.submitter()
        .register_probe(&mut io_uring::Probe::new())?;
    // Flushes and all else that must wait take the kernel's threads, of which there are four for
    // each core. Linux lets that be raised from 5.15 on.
    let mut limits = [MAX_HELPER_THREADS, 0];
    if let Err(error) = ring.submitter().register_iowq_max_workers(&mut limits) {
        tracing::debug!("a device that hangs may hold up others in io_uring: {error}");
    }
    // SAFETY: the ring is closed by `stop`, after the runtime has dropped the task that owns this.
    let completions =
        unsafe { AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE) }?;
    RING.set(Some(Ring {
        ring,
        lanes: Vec::new(),
        admitted: Queue::new(),
        in_flight: Slab::with_capacity(DEPTH),
        driver: None,
    }));
    tokio::spawn(async move {
        loop {
            let error = poll_fn(|context| drive(&completions, context)).await;
            tracing::debug!("io_uring took no requests, trying again: {error}");
            tokio::time::sleep(RETRY).await;
        }
    });
    Ok(())
}

/// Waits for the calls in the kernel, and closes the ring. The runtime must be gone.
pub(crate) fn stop() {
    drop(RING.take());
}

/// Gives the call back if this thread has no ring.
pub(crate) fn submit(call: Syscall) -> Result<oneshot::Receiver<Outcome>, Syscall> {
    RING.with_borrow_mut(|ring| {
        let Some(ring) = ring else {
            return Err(call);
        };
        let (reply, outcome) = oneshot::channel();
        ring.enqueue(call, reply);
        // The driver runs after the tasks that are ready now, which makes the batch.
        if let Some(driver) = ring.driver.take() {
            driver.wake();
        }
        Ok(outcome)
    })
}

/// Ends only with an error.
fn drive(completions: &AsyncFd<RawFd>, context: &mut Context<'_>) -> Poll<io::Error> {
    loop {
        let turned = RING.with_borrow_mut(|ring| {
            let ring = ring.as_mut().expect("the ring outlives its runtime");
            ring.driver = Some(context.waker().clone());
            ring.turn()
        });
        if let Err(error) = turned {
            return Poll::Ready(error);
        }
        match ready!(completions.poll_read_ready(context)) {
            Ok(mut readiness) => readiness.clear_ready(),
            Err(error) => return Poll::Ready(error),
        }
    }
}

impl Ring {
    fn enqueue(&mut self, call: Syscall, reply: oneshot::Sender<Outcome>) {
        let index = lane_of(&call);
        if index >= self.lanes.len() {
            self.lanes.resize_with(index + 1, Lane::default);
        }
        let lane = &mut self.lanes[index];
        if lane.taken < DEPTH {
            lane.taken += 1;
            self.admitted.push_back((call, reply));
        } else {
            lane.waiting.push_back((call, reply));
        }
    }

    fn turn(&mut self) -> io::Result<()> {
        loop {
            self.reap();
            while !self.ring.submission().is_full()
                && let Some((call, reply)) = self.admitted.pop_front()
            {
                self.push(call, reply);
            }
            let has_calls = !self.ring.submission().is_empty();
            if !has_calls && !self.ring.submission().cq_overflow() {
                return Ok(());
            }
            if self.ring.submit()? == 0 && has_calls {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
    }

    fn push(&mut self, mut call: Syscall, reply: oneshot::Sender<Outcome>) {
        let (entry, pieces) = describe(&mut call);
        let key = self.in_flight.insert(InFlight {
            call,
            reply,
            _pieces: pieces,
        });
        // SAFETY: the entry points to the descriptor, the vector of pieces and the buffers.
        // `in_flight` owns them all, untouched, until the completion is reaped, and moving their
        // owners does not move them. `drop` waits for every completion.
        let pushed = unsafe { self.ring.submission().push(&entry.user_data(key as u64)) };
        pushed.expect("the submission queue has room");
    }

    fn reap(&mut self) {
        for completion in self.ring.completion() {
            let finished = self.in_flight.remove(completion.user_data() as usize);
            let result = usize::try_from(completion.result())
                .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
            let lane = &mut self.lanes[lane_of(&finished.call)];
            match lane.waiting.pop_front() {
                Some(next) => self.admitted.push_back(next),
                None => lane.taken -= 1,
            }
            let _ = finished.reply.send((result, finished.call));
        }
    }
}

fn lane_of(call: &Syscall) -> usize {
    call.file.as_raw_fd() as usize
}

fn describe(call: &mut Syscall) -> (squeue::Entry, Vec<libc::iovec>) {
    let (file, position) = (types::Fd(call.file.as_raw_fd()), call.position());
    let piece = |start: *mut u8, iov_len| libc::iovec {
        iov_base: start.cast(),
        iov_len,
    };
    let is_through = matches!(call.action, Action::WriteThrough(_));
    match &mut call.action {
        Action::Read(bufs) if bufs.len() == 1 => {
            let rest = &mut bufs[0][call.done..];
            let read = opcode::Read::new(file, rest.as_mut_ptr(), rest.len() as u32);
            (read.offset(position).build(), Vec::new())
        }
        Action::Read(bufs) => {
            let rests = unfilled(bufs, call.done);
            let pieces: Vec<_> = rests.map(|r| piece(r.as_mut_ptr(), r.len())).collect();
            let read = opcode::Readv::new(file, pieces.as_ptr(), pieces.len() as u32);
            (read.offset(position).build(), pieces)
        }
        Action::Write(data) | Action::WriteThrough(data) => {
            let rests = unwritten(data, call.done);
            let pieces: Vec<_> = rests
                .map(|rest| piece(rest.as_ptr().cast_mut(), rest.len()))
                .collect();
            let write = opcode::Writev::new(file, pieces.as_ptr(), pieces.len() as u32);
            let flags = if is_through { libc::RWF_DSYNC } else { 0 };
            (write.offset(position).rw_flags(flags).build(), pieces)
        }
        Action::Sync => {
            let sync = opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC);
            (sync.build(), Vec::new())
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            match self.ring.submit_and_wait(1) {
                // On older kernels, busy means that completions wait for room in their queue.
                Err(error) if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY)) => {
                    // The kernel may still use these buffers, so nobody else ever may.
                    mem::forget(mem::take(&mut self.in_flight));
                }
                _ => self.reap(),
            }
        }
    }
}

/// For each worker, of blocking threads and of the kernel's threads for its ring. Each device has
/// a much lower limit of its own, so that those that hang cannot take all of these.
pub(crate) const MAX_HELPER_THREADS: u32 = 1 << 15;

impl Syscall {
    /// Goes through the ring if it may and can, and else on a blocking thread. Returns the bytes
    /// transferred, and the call back.
    pub async fn run(self, use_ring: bool) -> io::Result<(io::Result<usize>, Self)> {
        let submitted = if use_ring { submit(self) } else { Err(self) };
        match submitted {
            Ok(reply) => reply.await.map_err(|_| stopped()),
            Err(mut call) => {
                let file = call.file.clone();
                file.blocking(move |_| (call.run_here(), call)).await
            }
        }
    }
}
