//! Bounds on the memory that requests and unsent replies hold.
//!
//! Each connection owns a little, so that it can always go on, and borrows the rest from a pool.
//! It may not borrow more than it found free, so that a few greedy ones leave room for others.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

/// The pool that all connections borrow from.
#[derive(Clone)]
pub struct Budget(Arc<Mutex<Pool>>);

struct Pool {
    free: usize,
    /// By account: how much must be free for it to go on.
    waiting: BTreeMap<u64, (usize, Waker)>,
}

impl Budget {
    pub const DEFAULT_BYTES: usize = 256 << 20;

    /// The pool is never smaller than one connection's limit, so that any request can fit.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Pool {
            free: bytes.max(Allowance::MAX_BYTES),
            waiting: BTreeMap::new(),
        })))
    }

    /// For a new connection.
    pub fn allowance(&self) -> Allowance {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Allowance(Arc::new(Account {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            budget: self.clone(),
            held: Mutex::default(),
        }))
    }

    fn repay(&self, bytes: usize) {
        let mut pool = self.0.lock();
        pool.free += bytes;
        let free = pool.free;
        let ready = pool.waiting.extract_if(.., |_, (need, _)| *need <= free);
        ready.for_each(|(_, (_, waker))| waker.wake());
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(Self::DEFAULT_BYTES)
    }
}

/// What one connection may hold. Only one task at a time may wait on it.
#[derive(Clone)]
pub struct Allowance(Arc<Account>);

struct Account {
    id: u64,
    budget: Budget,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// Requests so far.
    taken: u64,
    requests: usize,
    bytes: usize,
    waiter: Option<Waker>,
    /// Whether the pool may still list this account as waiting.
    listed: bool,
}

fn borrowed(bytes: usize) -> usize {
    bytes.saturating_sub(Allowance::OWN_BYTES)
}

impl Allowance {
    pub const MAX_REQUESTS: usize = 256;
    pub const MAX_BYTES: usize = 64 << 20;
    /// What a connection may hold however empty the pool is.
    pub const OWN_BYTES: usize = 256 << 10;

    pub fn requests_taken(&self) -> u64 {
        self.0.held.lock().taken
    }

    /// Room for one request that holds `bytes`, which the caller has already limited.
    pub fn try_charge(&self, bytes: usize) -> Option<Charge> {
        self.take(bytes, None)
    }

    /// Waits for room. Cancel-safe. Replies must be sent meanwhile, since that is what makes room.
    pub async fn charge(&self, bytes: usize) -> Charge {
        poll_fn(|cx| self.poll_charge(cx, bytes)).await
    }

    pub fn poll_charge(&self, cx: &mut Context<'_>, bytes: usize) -> Poll<Charge> {
        let charge = self.take(bytes, Some(cx.waker()));
        charge.map_or(Poll::Pending, Poll::Ready)
    }

    fn take(&self, bytes: usize, waker: Option<&Waker>) -> Option<Charge> {
        let bytes = bytes.min(Self::MAX_BYTES);
        let mut held = self.0.held.lock();
        let fits = held.requests < Self::MAX_REQUESTS && held.bytes + bytes <= Self::MAX_BYTES;
        if !(fits && self.0.borrow(&mut held, bytes, waker)) {
            if waker.is_some() {
                held.waiter = waker.cloned();
            }
            return None;
        }
        held.taken += 1;
        held.requests += 1;
        held.bytes += bytes;
        let account = self.0.clone();
        Some(Charge { account, bytes })
    }

    /// Whether this connection holds pool memory while another waits for some.
    pub fn holds_up_others(&self) -> bool {
        let borrows = borrowed(self.0.held.lock().bytes) > 0;
        borrows && (self.0.budget.0.lock().waiting.keys()).any(|&id| id != self.0.id)
    }
}

impl Account {
    fn borrow(&self, held: &mut Held, bytes: usize, waker: Option<&Waker>) -> bool {
        let (before, after) = (borrowed(held.bytes), borrowed(held.bytes + bytes));
        if before == after && !held.listed {
            return true;
        }
        let mut pool = self.budget.0.lock();
        if before < after && after > pool.free {
            if let Some(waker) = waker {
                pool.waiting.insert(self.id, (after, waker.clone()));
                held.listed = true;
            }
            return false;
        }
        pool.free -= after - before;
        pool.waiting.remove(&self.id);
        held.listed = false;
        true
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.0.lock().waiting.remove(&self.id);
    }
}

/// One request's part of an [`Allowance`], given back when dropped.
pub struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut held = self.account.held.lock();
        let repaid = borrowed(held.bytes) - borrowed(held.bytes - self.bytes);
        held.requests -= 1;
        held.bytes -= self.bytes;
        let waiter = held.waiter.take();
        drop(held);
        if repaid > 0 {
            self.account.budget.repay(repaid);
        }
        if let Some(waiter) = waiter {
            waiter.wake();
        }
    }
}
