//! The order of a volume's writes, across all its clients and protocols.
//!
//! A client that gives up on a write may send it again by another way, and go on, while the first
//! is still here. The server cannot always tell, so it holds that:
//!
//! - A write starts only after the overlapping ones that other authors entered before it.
//! - One that is only announced holds up nobody, but is overtaken by such a write, and must not start.
//! - One that was given up and cannot be called back is a *stray*. No overlapping request of any
//!   author starts until it has landed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// With this many strays, or bytes in them, all writes wait: a hung origin must not fill memory.
const MAX_STRAYS: usize = 256;
const MAX_STRAY_BYTES: u64 = 256 << 20;

/// Who sends a write. An author puts its own writes in order itself.
pub type Author = Arc<str>;

/// A write, as its protocol knows it.
#[derive(Clone)]
pub struct Intent {
    pub author: Author,
    /// That of its command, if its protocol can abort commands.
    pub tag: Option<u32>,
    pub bytes: Range<u64>,
    /// The memory that it keeps.
    pub held: u64,
}

struct Entry {
    intent: Intent,
    is_announced: bool,
    /// Set on a stray, and on an announced write that was overtaken.
    is_given_up: Arc<AtomicBool>,
}

impl Entry {
    fn overlaps(&self, bytes: &Range<u64>) -> bool {
        self.intent.bytes.start.max(bytes.start) < self.intent.bytes.end.min(bytes.end)
    }

    fn is_stray(&self) -> bool {
        !self.is_announced && self.is_given_up.load(Acquire)
    }
}

#[derive(Default)]
pub struct PendingWrites {
    book: Mutex<Book>,
    /// Read without the lock, by every read.
    strays: AtomicUsize,
    changed: Notify,
}

#[derive(Default)]
struct Book {
    next_id: u64,
    entries: BTreeMap<u64, Entry>,
    stray_bytes: u64,
}

impl Book {
    fn overtake(&self, author: &str, bytes: &Range<u64>) {
        for entry in self.entries.values() {
            if entry.is_announced && entry.overlaps(bytes) && *entry.intent.author != *author {
                entry.is_given_up.store(true, Release);
            }
        }
    }
}

impl PendingWrites {
    /// Runs `write`, which must not wait, unless another write has to land first. Whoever gives
    /// writes up comes wholly before or after it.
    pub fn pass<T>(
        &self,
        author: &str,
        bytes: &Range<u64>,
        write: impl FnOnce() -> T,
    ) -> Option<T> {
        let book = self.book.lock();
        self.is_free(&book, book.next_id, author, bytes).then(|| {
            book.overtake(author, bytes);
            write()
        })
    }

    /// Gives the write its place. It must wait for its [`Place::turn`].
    pub fn enter(self: &Arc<Self>, intent: Intent) -> Place {
        self.add(intent, false)
    }

    /// For a write that cannot start yet, and whose author can be told to send it again.
    pub fn announce(self: &Arc<Self>, intent: Intent) -> Place {
        self.add(intent, true)
    }

    /// Makes strays of the entered writes that `matches` picks.
    pub fn give_up(self: &Arc<Self>, matches: impl Fn(&Intent) -> bool) -> Settling {
        let mut book = self.book.lock();
        let picked = |(id, entry): (&u64, &Entry)| {
            (!entry.is_announced && matches(&entry.intent)).then_some(*id)
        };
        let ids = Vec::from_iter(book.entries.iter().filter_map(picked));
        ids.iter().for_each(|id| self.make_stray(&mut book, *id));
        drop(book);
        self.changed.notify_waiters();
        Settling(ids.into_iter().map(|id| (self.clone(), id)).collect())
    }

    /// Whether no stray can change what a read of `bytes` finds.
    pub(crate) fn is_settled(&self, bytes: &Range<u64>) -> bool {
        let is_in_the_way = |entry: &Entry| entry.is_stray() && entry.overlaps(bytes);
        self.strays.load(Acquire) == 0 || !self.book.lock().entries.values().any(is_in_the_way)
    }

    pub(crate) async fn until(&self, condition: impl Fn(&Self) -> bool) {
        while !condition(self) {
            let changed = self.changed.notified();
            if !condition(self) {
                changed.await;
            }
        }
    }

    fn add(self: &Arc<Self>, intent: Intent, is_announced: bool) -> Place {
        let (mut book, is_given_up) = (self.book.lock(), Arc::new(AtomicBool::new(false)));
        if !is_announced {
            book.overtake(&intent.author, &intent.bytes);
        }
        let id = book.next_id;
        book.next_id += 1;
        let entry = Entry {
            intent,
            is_announced,
            is_given_up: is_given_up.clone(),
        };
        book.entries.insert(id, entry);
        Place {
            pending: self.clone(),
            id,
            is_given_up,
        }
    }

    /// For the write that has, or would get, this `id`.
    fn is_free(&self, book: &Book, id: u64, author: &str, bytes: &Range<u64>) -> bool {
        let has_room = self.strays.load(Acquire) < MAX_STRAYS && book.stray_bytes < MAX_STRAY_BYTES;
        let is_in_the_way = |(_, entry): (_, &Entry)| {
            entry.overlaps(bytes)
                && !entry.is_announced
                && (entry.is_stray() || *entry.intent.author != *author)
        };
        // A change of reservations has no bytes, and must work while writes hang.
        bytes.is_empty() || (has_room && !book.entries.range(..id).any(is_in_the_way))
    }

    fn make_stray(&self, book: &mut Book, id: u64) {
        let entry = &book.entries[&id];
        if !entry.is_given_up.swap(true, Release) {
            book.stray_bytes += entry.intent.held;
            self.strays.fetch_add(1, Release);
        }
    }
}

/// An entry of the pending writes, for as long as it lives.
pub struct Place {
    pending: Arc<PendingWrites>,
    id: u64,
    pub(crate) is_given_up: Arc<AtomicBool>,
}

impl Place {
    /// Waits for the writes that must land first. False if this one was given up, and must not start.
    pub async fn turn(&self) -> bool {
        let is_free = |pending: &PendingWrites| {
            let book = pending.book.lock();
            let Intent { author, bytes, .. } = &book.entries[&self.id].intent;
            pending.is_free(&book, self.id, author, bytes)
        };
        self.pending
            .until(|pending| self.is_given_up() || is_free(pending))
            .await;
        !self.is_given_up()
    }

    pub fn is_given_up(&self) -> bool {
        self.is_given_up.load(Acquire)
    }

    /// Whether another request may be waiting for it.
    pub fn holds_up_others(&self) -> bool {
        let book = self.pending.book.lock();
        let own = &book.entries[&self.id].intent;
        let waits = |(_, other): (_, &Entry)| {
            other.overlaps(&own.bytes) && other.intent.author != own.author
        };
        self.is_given_up() || book.entries.range(self.id..).any(waits)
    }

    /// For an entered write that nobody waits for any more.
    pub fn give_up(&self) {
        self.pending
            .make_stray(&mut self.pending.book.lock(), self.id);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut book = self.pending.book.lock();
        if let Some(stray) = book.entries.remove(&self.id).filter(Entry::is_stray) {
            book.stray_bytes -= stray.intent.held;
            self.pending.strays.fetch_sub(1, Release);
        }
        drop(book);
        self.pending.changed.notify_waiters();
    }
}

/// Writes that were under way when they were given up.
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
