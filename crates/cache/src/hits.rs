//! Hits that take no lock that all cores share.
//!
//! - The *shelf* has the data of blocks that are whole in DRAM and have been hit there. It is
//!   changed only under the engine's lock, in the same hold as the frame, so it is never behind.
//! - Each worker *notes* its hits, and the policy hears of them when that worker next has the lock.
//!   If the lock is too busy they are only counted, which costs the policy some knowledge.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use hotplate_flash::{Block, VolumeId};
use rustc_hash::FxHashMap;

/// Few enough in each shard that growing its table is no pause.
const BLOCKS_PER_SHARD: u64 = 64;
const MIN_SHARDS: usize = 4;
const MAX_WORKERS: usize = 64;
const NOTES_PER_BATCH: usize = 128;

/// Lets the tests put a checker's lock in the place of the real one.
pub(crate) trait Locks {
    type Lock<T: Default>: Default;
    fn with<T: Default, R>(lock: &Self::Lock<T>, work: impl FnOnce(&mut T) -> R) -> R;
}

pub(crate) struct Real;

impl Locks for Real {
    type Lock<T: Default> = parking_lot::Mutex<T>;

    fn with<T: Default, R>(lock: &Self::Lock<T>, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut lock.lock())
    }
}

/// Keeps its contents off the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(64))]
struct Apart<T>(T);

type Shard = FxHashMap<u64, Bytes>;

pub(crate) struct Shelf<L: Locks = Real> {
    shards: Box<[Apart<L::Lock<Shard>>]>,
}

impl<L: Locks> Shelf<L> {
    pub fn new(most_blocks: u64) -> Self {
        let shards = ((most_blocks / BLOCKS_PER_SHARD) as usize)
            .max(MIN_SHARDS)
            .next_power_of_two();
        Self {
            shards: (0..shards).map(|_| Apart::default()).collect(),
        }
    }

    /// These bytes of the block.
    pub fn get(&self, id: VolumeId, block: Block, part: Range<usize>) -> Option<Bytes> {
        self.with(id, block, |shard, key| Some(shard.get(&key)?.slice(part)))
    }

    pub fn put(&self, id: VolumeId, block: Block, data: Bytes) {
        drop(self.with(id, block, |shard, key| shard.insert(key, data)));
    }

    pub fn take(&self, id: VolumeId, block: Block) {
        drop(self.with(id, block, |shard, key| shard.remove(&key)));
    }

    pub fn count(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| L::with(&shard.0, |shard| shard.len()))
            .sum()
    }

    fn with<R>(&self, id: VolumeId, block: Block, work: impl FnOnce(&mut Shard, u64) -> R) -> R {
        let key = u64::from(id.0) << Block::BITS | block.0;
        let spread = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
        L::with(&self.shards[spread % self.shards.len()].0, |shard| {
            work(shard, key)
        })
    }
}

/// One attachment of a volume, since its number may be another's by the time that a note is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Reader {
    pub id: VolumeId,
    pub attachment: u64,
}

pub(crate) struct Hit {
    pub reader: Reader,
    pub bytes: Range<u64>,
    pub blocks: u64,
    pub at: Duration,
}

/// Hits of which the policy does not hear.
pub(crate) struct Count {
    pub reader: Reader,
    pub reads: u64,
    pub bytes: u64,
    pub blocks: u64,
}

#[derive(Default)]
pub(crate) struct Page {
    pub hits: Vec<Hit>,
    pub counts: Vec<Count>,
}

/// Whether the page has anything on it, and the page.
type Flagged<L> = (AtomicBool, <L as Locks>::Lock<Page>);

pub(crate) struct Notes<L: Locks = Real> {
    /// One for each worker.
    pages: Box<[Apart<Flagged<L>>]>,
}

/// The calling thread's number. Threads beyond the last share theirs.
pub(crate) fn worker() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static WORKER: usize = THREADS.fetch_add(1, Relaxed) % MAX_WORKERS;
    }
    WORKER.with(|number| *number)
}

impl<L: Locks> Default for Notes<L> {
    fn default() -> Self {
        Self {
            pages: (0..MAX_WORKERS).map(|_| Apart::default()).collect(),
        }
    }
}

impl<L: Locks> Notes<L> {
    /// Says whether the page is full, and must be read or condensed.
    pub fn add(&self, worker: usize, hit: Hit) -> bool {
        let (is_used, page) = &self.pages[worker].0;
        L::with(page, |page| {
            is_used.store(true, Relaxed);
            page.hits.push(hit);
            page.hits.len() >= NOTES_PER_BATCH
        })
    }

    pub fn condense(&self, worker: usize) {
        L::with(&self.pages[worker].0.1, |Page { hits, counts }| {
            for Hit {
                reader,
                bytes,
                blocks,
                ..
            } in hits.drain(..)
            {
                let at = counts
                    .iter()
                    .position(|count| count.reader == reader)
                    .unwrap_or(counts.len());
                counts.extend((at == counts.len()).then_some(Count {
                    reader,
                    reads: 0,
                    bytes: 0,
                    blocks: 0,
                }));
                let count = &mut counts[at];
                (count.reads, count.bytes, count.blocks) = (
                    count.reads + 1,
                    count.bytes + bytes.end - bytes.start,
                    count.blocks + blocks,
                );
            }
        });
    }

    /// Shows the page, unless it is empty, and then empties it.
    #[inline]
    pub fn read(&self, worker: usize, show: impl FnOnce(&Page)) {
        let (is_used, page) = &self.pages[worker].0;
        if is_used.load(Relaxed) {
            L::with(page, |page| {
                show(page);
                page.hits.clear();
                page.counts.clear();
                is_used.store(false, Relaxed);
            });
        }
    }

    pub fn read_all(&self, mut show: impl FnMut(&Page)) {
        (0..MAX_WORKERS).for_each(|worker| self.read(worker, &mut show));
    }
}

#[cfg(test)]
mod tests {
    use shuttle::sync::{Arc, Mutex};
    use shuttle::thread;

    use super::*;

    struct Checked;

    impl Locks for Checked {
        type Lock<T: Default> = Mutex<T>;

        fn with<T: Default, R>(lock: &Mutex<T>, work: impl FnOnce(&mut T) -> R) -> R {
            work(&mut lock.lock().unwrap())
        }
    }

    const READER: Reader = Reader {
        id: VolumeId(1),
        attachment: 1,
    };
    const BLOCK: Block = Block(7);

    /// What the engine keeps under its lock.
    #[derive(Default)]
    struct Locked {
        version: u8,
        is_shelved: bool,
        counted: u64,
    }

    struct Shared {
        shelf: Shelf<Checked>,
        notes: Notes<Checked>,
        engine: Mutex<Locked>,
        /// The last version that any client has been told of.
        seen: Mutex<u8>,
    }

    impl Shared {
        fn count(&self, locked: &mut Locked, worker: usize) {
            let all = |page: &Page| {
                page.hits.len() as u64 + page.counts.iter().map(|count| count.reads).sum::<u64>()
            };
            self.notes.read(worker, |page| locked.counted += all(page));
        }

        fn see(&self, version: u8) {
            let mut seen = self.seen.lock().unwrap();
            *seen = version.max(*seen);
        }

        fn read(&self, worker: usize) {
            let least = *self.seen.lock().unwrap();
            let version = match self.shelf.get(READER.id, BLOCK, 0..1) {
                Some(data) => {
                    self.notes.add(
                        worker,
                        Hit {
                            reader: READER,
                            bytes: 0..1,
                            blocks: 1,
                            at: Duration::ZERO,
                        },
                    );
                    match self.engine.try_lock() {
                        Ok(mut locked) => self.count(&mut locked, worker),
                        Err(_) => self.notes.condense(worker),
                    }
                    data[0]
                }
                None => {
                    let mut locked = self.engine.lock().unwrap();
                    self.shelf
                        .put(READER.id, BLOCK, vec![locked.version].into());
                    (locked.is_shelved, locked.counted) = (true, locked.counted + 1);
                    locked.version
                }
            };
            assert!(version >= least, "a read has gone back in time");
            self.see(version);
        }

        fn write(&self, version: u8, is_evicted: bool) {
            let mut locked = self.engine.lock().unwrap();
            locked.version = version;
            match (locked.is_shelved, is_evicted) {
                (true, true) => self.shelf.take(READER.id, BLOCK),
                (true, false) => self.shelf.put(READER.id, BLOCK, vec![version].into()),
                (false, _) => {}
            }
            locked.is_shelved &= !is_evicted;
            // As a status does.
            self.count(&mut locked, 0);
            drop(locked);
            self.see(version);
        }
    }

    #[test]
    fn no_schedule_shows_old_data_or_miscounts_a_hit() {
        let run = || {
            let (engine, seen) = Default::default();
            let shared = Arc::new(Shared {
                shelf: Shelf::new(0),
                notes: Notes::default(),
                engine,
                seen,
            });
            // Two of them share a page.
            let readers = [0, 0, 1].map(|worker| {
                let shared = shared.clone();
                thread::spawn(move || (0..3).for_each(|_| shared.read(worker)))
            });
            (1..=3).for_each(|version| shared.write(version, version == 2));
            readers
                .into_iter()
                .for_each(|reader| reader.join().unwrap());
            let mut locked = shared.engine.lock().unwrap();
            [0, 1]
                .into_iter()
                .for_each(|worker| shared.count(&mut locked, worker));
            assert_eq!(locked.counted, 9);
        };
        shuttle::check_random(run, 3000);
        shuttle::check_pct(run, 3000, 4);
    }
}
