//! Keeps other writes away from the sectors of a read-modify-write. First come, first served.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::overlap;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Shared,
    Exclusive,
}

#[derive(Default)]
pub(super) struct RangeLocks {
    queue: Mutex<Queue>,
    released: Notify,
}

#[derive(Default)]
struct Queue {
    /// Holders and waiters, by ticket.
    claims: VecDeque<Claim>,
    tickets: u64,
    exclusive: usize,
}

struct Claim {
    ticket: u64,
    range: Range<u64>,
    access: Access,
}

pub(super) struct RangeGuard {
    locks: Arc<RangeLocks>,
    ticket: u64,
}

impl Queue {
    fn place(&self, ticket: u64) -> usize {
        self.claims.partition_point(|claim| claim.ticket < ticket)
    }

    fn is_granted(&self, ticket: u64) -> bool {
        if self.exclusive == 0 {
            return true;
        }
        let place = self.place(ticket);
        let mine = &self.claims[place];
        self.claims.range(..place).all(|other| {
            (mine.access, other.access) == (Access::Shared, Access::Shared)
                || !overlap(&mine.range, &other.range)
        })
    }
}

impl RangeLocks {
    pub async fn lock(self: &Arc<Self>, range: Range<u64>, access: Access) -> Arc<RangeGuard> {
        let (ticket, mut granted) = {
            let mut queue = self.queue.lock();
            queue.tickets += 1;
            queue.exclusive += usize::from(access == Access::Exclusive);
            let ticket = queue.tickets;
            queue.claims.push_back(Claim {
                ticket,
                range,
                access,
            });
            (ticket, queue.is_granted(ticket))
        };
        let locks = self.clone();
        let guard = Arc::new(RangeGuard { locks, ticket });
        while !granted {
            let released = self.released.notified();
            granted = self.queue.lock().is_granted(ticket);
            if !granted {
                released.await;
            }
        }
        guard
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let mut queue = self.locks.queue.lock();
        let contended = queue.exclusive > 0;
        let place = queue.place(self.ticket);
        if let Some(claim) = queue.claims.remove(place) {
            queue.exclusive -= usize::from(claim.access == Access::Exclusive);
        }
        drop(queue);
        if contended {
            self.locks.released.notify_waiters();
        }
    }
}
