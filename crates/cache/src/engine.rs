//! The lock around the state, waiting for the state to change, and starting jobs.

use std::future::poll_fn;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::Poll;

use hotplate_device::{Runtime, Waiters};
use hotplate_flash::{BlockSize, CopyLedger, Driver, Host, Opening, Store};
use parking_lot::Mutex;

use crate::hits::{Hit, Notes, Shelf, worker};
use crate::state::{Job, State};
use crate::{CacheOptions, Ledger};

/// Given from above, since the jobs are built on the engine.
pub(crate) type Starter = fn(Arc<Engine>, Job);

pub(crate) struct Engine {
    pub runtime: Arc<dyn Runtime>,
    pub block_size: BlockSize,
    pub memory_limit: Option<u64>,
    pub ledger: Option<Arc<dyn Ledger>>,
    /// Does the I/O of the state's store.
    pub flash: Driver,
    /// Held while the set of volumes, their catalog entries or the flash are changed.
    pub admin: async_lock::Mutex<()>,
    pub shelf: Arc<Shelf>,
    notes: Notes,
    state: Box<Mutex<State>>,
    start: Starter,
    this: Weak<Self>,
    check_every: Option<NonZeroU64>,
    changes: AtomicU64,
}

impl Engine {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        state: State,
        opening: Option<&Opening>,
        options: &CacheOptions,
        start: Starter,
    ) -> Arc<Self> {
        let copy_ledger = options
            .ledger
            .clone()
            .map(|ledger| ledger as Arc<dyn CopyLedger>);
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            flash: Driver::new(this.clone(), runtime.clone(), copy_ledger, opening),
            runtime,
            block_size: state.block_size,
            memory_limit: options.memory_limit,
            ledger: options.ledger.clone(),
            admin: ().into(),
            shelf: state.dram.shelf().clone(),
            notes: Notes::default(),
            state: Box::new(Mutex::new(state)),
            start,
            this: this.clone(),
            check_every: options.check_every,
            changes: 0.into(),
        })
    }

    /// Runs `change` under the lock, then starts the jobs that it asked for.
    ///
    /// They start on the calling worker, so a flush and its commit cross no thread.
    pub fn with<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let now = self.runtime.now();
        let mut state = self.state.lock();
        self.notes.read(worker(), |page| state.take_notes(page));
        state.now = state.now.max(now);
        let result = change(&mut state);
        state.handle_events();
        // A check that fails while a panic unwinds would hide that one.
        if (self.check_every).is_some_and(|every| self.changes.fetch_add(1, Relaxed) % every == 0)
            && !std::thread::panicking()
        {
            state.check();
        }
        let jobs = state.take_jobs();
        drop(state);
        for job in jobs {
            (self.start)(self.this.upgrade().expect("it is in use"), job);
        }
        result
    }

    /// For a read that the shelf has served. It never waits for the lock.
    pub fn note_hit(&self, hit: Hit) {
        let worker = worker();
        if self.notes.add(worker, hit) {
            match self.state.try_lock() {
                Some(mut state) => self.notes.read(worker, |page| state.take_notes(page)),
                None => self.notes.condense(worker),
            }
        }
    }

    /// Brings the counters up to date with every worker's hits.
    pub fn take_all_notes(&self) {
        self.with(|state| self.notes.read_all(|page| state.take_notes(page)));
    }

    /// Runs `step` under the lock, again each time that the waiters it gives up on are woken.
    pub async fn until<R>(
        self: &Arc<Self>,
        mut step: impl for<'a> FnMut(&'a mut State) -> Result<R, &'a mut Waiters>,
    ) -> R {
        poll_fn(|context| {
            self.with(|state| match step(state) {
                Ok(result) => Poll::Ready(result),
                Err(waiters) => {
                    waiters.add(context.waker());
                    Poll::Pending
                }
            })
        })
        .await
    }
}

impl Host for Engine {
    fn with_store(&self, change: &mut dyn FnMut(&mut Store)) {
        self.with(|state| change(&mut state.store));
    }
}
