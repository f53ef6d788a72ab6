//! The real runtime: a thread per core, each with its own event loop and io_uring.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use futures::future::BoxFuture;
use rustix::rand::{GetRandomFlags, getrandom};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::uring::MAX_HELPER_THREADS;
use crate::{Runtime, uring};

static POOLS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The pool that this thread works for.
    static POOL: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Dropping it drops every task, waits for the I/O in the kernel, and ends the threads.
pub struct Workers {
    pool: Arc<Pool>,
    threads: Vec<Worker>,
}

struct Pool {
    id: usize,
    started: Instant,
    loops: Vec<Handle>,
    next: AtomicUsize,
}

struct Worker {
    stop: oneshot::Sender<()>,
    thread: thread::JoinHandle<()>,
    has_ring: bool,
}

impl Workers {
    /// By default, a thread for each core that the process may use.
    pub fn start(threads: Option<NonZeroUsize>) -> io::Result<Self> {
        let threads = threads.or_else(|| thread::available_parallelism().ok());
        let id = POOLS.fetch_add(1, Relaxed);
        let (threads, loops) = (0..threads.map_or(1, NonZeroUsize::get))
            .map(|index| Worker::start(id, index))
            .collect::<io::Result<_>>()?;
        let pool = Arc::new(Pool {
            id,
            started: Instant::now(),
            loops,
            next: AtomicUsize::new(0),
        });
        Ok(Self { pool, threads })
    }

    pub fn runtime(&self) -> Arc<dyn Runtime> {
        self.pool.clone()
    }

    /// Whether file I/O goes through io_uring, not through blocking threads.
    pub fn uses_io_uring(&self) -> bool {
        self.threads.iter().all(|worker| worker.has_ring)
    }

    /// Runs `task` on each worker in turn. It stays there, and so should its sockets: make them
    /// inside it, with `from_std`.
    pub fn spawn_next<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.pool.next_loop().spawn(task)
    }

    /// `spawn_next` for those who must not keep the workers alive.
    pub fn spawner(&self) -> Arc<dyn Fn(BoxFuture<'static, ()>) + Send + Sync> {
        let pool = self.pool.clone();
        Arc::new(move |task| drop(pool.next_loop().spawn(task)))
    }

    /// Runs `main` on the calling thread, which must not be a worker. Its timers, sockets and
    /// `tokio::spawn` use the first worker; its own file I/O takes blocking threads.
    pub fn block_on<T>(&self, main: impl Future<Output = T>) -> T {
        self.pool.loops[0].block_on(main)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let stopping = self.threads.drain(..).map(|worker| {
            drop(worker.stop);
            worker.thread
        });
        for stopped in stopping.collect::<Vec<_>>() {
            if stopped.thread().id() != thread::current().id() {
                let _ = stopped.join();
            }
        }
    }
}

impl Worker {
    fn start(pool: usize, index: usize) -> io::Result<(Self, Handle)> {
        let event_loop = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_HELPER_THREADS as usize)
            .thread_name("blocking-io")
            .build()?;
        let handle = event_loop.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let (report, started) = mpsc::sync_channel(1);
        let builder = thread::Builder::new().name(format!("worker-{index}"));
        let thread = builder.spawn(move || {
            POOL.set(Some(pool));
            event_loop.block_on(async {
                let _ = report.send(uring::start().inspect_err(report_fallback).is_ok());
                let _ = stopped.await;
            });
            drop(event_loop);
            uring::stop();
        })?;
        let worker = Self {
            stop,
            thread,
            has_ring: started.recv().map_err(io::Error::other)?,
        };
        Ok((worker, handle))
    }
}

fn report_fallback(error: &io::Error) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::warn!(
            "io_uring is not available ({error}); using blocking threads, which is slower. In a \
             container, allow the io_uring system calls"
        );
    });
}

impl Pool {
    fn next_loop(&self) -> &Handle {
        &self.loops[self.next.fetch_add(1, Relaxed) % self.loops.len()]
    }

    fn is_current(&self) -> bool {
        POOL.get() == Some(self.id)
    }
}

impl Runtime for Pool {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Rounds up to the timer's tick of a millisecond.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let _context = (!self.is_current()).then(|| self.loops[0].enter());
        Box::pin(tokio::time::sleep(duration))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        if self.is_current() {
            tokio::spawn(task);
        } else {
            // Not `next_loop`: connections keep their strict turns.
            self.loops[fastrand::usize(..self.loops.len())].spawn(task);
        }
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        match getrandom(&mut bytes, GetRandomFlags::empty()) {
            Ok(8) => u64::from_ne_bytes(bytes),
            _ => fastrand::u64(..),
        }
    }
}
