//! The writes that the engine has been given and has not yet returned.
//!
//! Such a write cannot be called back. When its command is aborted or times out it carries on as
//! a *stray*: no abort is confirmed, and no overlapping write starts, until it has landed.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::Ports;
use crate::command::Span;

/// With this many strays, or bytes in them, all writes wait: a hung origin must not fill memory.
const MAX_STRAYS: usize = 256;
const MAX_STRAY_BYTES: u64 = 256 << 20;

pub struct Entry {
    pub ports: Arc<Ports>,
    pub tag: u32,
    span: Span,
    /// The memory that it keeps.
    held: u64,
    stray: bool,
}

#[derive(Default)]
pub struct PendingWrites {
    book: Mutex<Book>,
    /// Read without the lock, by every write.
    strays: AtomicUsize,
    landed: Notify,
}

#[derive(Default)]
struct Book {
    next_id: u64,
    entries: BTreeMap<u64, Entry>,
}

impl PendingWrites {
    pub fn is_clear_for(&self, span: Span) -> bool {
        match self.strays.load(Ordering::Acquire) {
            0 => true,
            MAX_STRAYS.. => false,
            _ => {
                let book = self.book.lock();
                let mut strays = book.entries.values().filter(|entry| entry.stray);
                strays.clone().map(|entry| entry.held).sum::<u64>() < MAX_STRAY_BYTES
                    && !strays.any(|entry| entry.span.overlaps(span))
            }
        }
    }

    pub async fn until(&self, condition: impl Fn(&Self) -> bool) {
        loop {
            let landed = self.landed.notified();
            if condition(self) {
                return;
            }
            landed.await;
        }
    }

    pub fn enter(self: &Arc<Self>, ports: Arc<Ports>, tag: u32, span: Span, held: u64) -> Ticket {
        let mut book = self.book.lock();
        let id = book.next_id;
        book.next_id += 1;
        let entry = Entry {
            ports,
            tag,
            span,
            held,
            stray: false,
        };
        book.entries.insert(id, entry);
        let pending = self.clone();
        Ticket { pending, id }
    }

    /// Makes strays of the present writes that `matches` picks, because their tasks are aborted.
    pub fn abort(self: &Arc<Self>, matches: impl Fn(&Entry) -> bool) -> Settling {
        let mut settling = Settling::default();
        for (id, entry) in &mut self.book.lock().entries {
            if matches(entry) {
                self.mark_stray(entry);
                settling.0.push((self.clone(), *id));
            }
        }
        settling
    }

    fn mark_stray(&self, entry: &mut Entry) {
        if !std::mem::replace(&mut entry.stray, true) {
            self.strays.fetch_add(1, Ordering::Release);
        }
    }
}

/// Writes that were under way when their tasks were aborted.
#[derive(Default)]
#[must_use = "an abort may be confirmed only once its writes have landed"]
pub struct Settling(Vec<(Arc<PendingWrites>, u64)>);

impl Settling {
    /// Returns when none of the writes can land any more. That is never, if the origin hangs.
    pub async fn settled(self) {
        for (pending, id) in self.0 {
            let landed = |pending: &PendingWrites| !pending.book.lock().entries.contains_key(&id);
            pending.until(landed).await;
        }
    }
}

impl FromIterator<Self> for Settling {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().flat_map(|part| part.0).collect())
    }
}

/// An entry of the pending writes, for as long as it lives.
pub struct Ticket {
    pending: Arc<PendingWrites>,
    id: u64,
}

impl Ticket {
    fn mark_stray(&self) {
        if let Some(entry) = self.pending.book.lock().entries.get_mut(&self.id) {
            self.pending.mark_stray(entry);
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let entry = self.pending.book.lock().entries.remove(&self.id);
        if entry.is_some_and(|entry| entry.stray) {
            self.pending.strays.fetch_sub(1, Ordering::Release);
        }
        self.pending.landed.notify_waiters();
    }
}

/// A write under way. If it is dropped early, it runs to its end in a task of its own.
pub struct Landing<T: Send + 'static> {
    write: Option<BoxFuture<'static, T>>,
    tickets: Vec<Ticket>,
}

impl<T: Send + 'static> Landing<T> {
    pub fn new(tickets: Vec<Ticket>, write: impl Future<Output = T> + Send + 'static) -> Self {
        let write = Some(Box::pin(write) as BoxFuture<'static, T>);
        Self { write, tickets }
    }
}

impl<T: Send + 'static> Future for Landing<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let write = self.write.as_mut().expect("polled after its end");
        let result = ready!(write.as_mut().poll(context));
        self.write = None;
        self.tickets.clear();
        Poll::Ready(result)
    }
}

impl<T: Send + 'static> Drop for Landing<T> {
    fn drop(&mut self) {
        // With no runtime the server is stopping, and nobody is left to tell.
        if let Some(write) = self.write.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let tickets = std::mem::take(&mut self.tickets);
            tickets.iter().for_each(Ticket::mark_stray);
            runtime.spawn(async move {
                write.await;
                drop(tickets);
            });
        }
    }
}
