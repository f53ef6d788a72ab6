//! All I/O to a volume's origin.
//!
//! A write that went straight to the origin has no other copy, and a failed flush may drop it.
//! So each is held here until a flush succeeds, and written again after one fails.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hotplate_device::{Buf, Device, Extent, Zeroing};
use parking_lot::Mutex;
use rangemap::RangeMap;

use crate::IoError;
use crate::health::Monitor;
use crate::units::{BlockSize, Blocks};

/// Writers wait for a flush when this much is held.
const MAX_HELD_BYTES: u64 = 32 << 20;
/// What holding a write costs at least.
const MIN_HELD_COST: u64 = 4096;
const REWRITES_IN_FLIGHT: usize = 32;

#[derive(Clone, Debug)]
enum Contents {
    /// With the offset of its first byte, since the map may cut it.
    Data(u64, Bytes),
    Zeroes(Zeroing),
}

#[derive(Clone, Debug)]
struct Held {
    /// Counts the pieces of direct writes, in the order that they completed.
    number: u64,
    contents: Contents,
}

impl PartialEq for Held {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl Eq for Held {}

#[derive(Default)]
struct Unflushed {
    held: RangeMap<u64, Held>,
    /// Failed writes, by number. Any part of one may have landed, and may yet be dropped.
    failed: RangeMap<u64, u64>,
    written: Mark,
    flushed: Mark,
    failed_flushes: u64,
    /// A flush has failed, and `held` has not been written again since.
    doubtful: bool,
}

/// A point in the history of direct writes.
#[derive(Clone, Copy, Default)]
struct Mark {
    number: u64,
    cost: u64,
}

/// Taken before destage writes, so that their flush can tell whether another's failure hit them.
#[derive(Clone, Copy)]
pub(crate) struct Attempt(u64);

pub(crate) struct FlushTurn {
    _held: async_lock::MutexGuardArc<()>,
}

pub(crate) struct Origin {
    pub device: Arc<dyn Device>,
    pub monitor: Monitor,
    block_size: BlockSize,
    unflushed: Mutex<Unflushed>,
    /// Shared by writes, and held alone while what is held is written again.
    /// The readers of `async_lock` would spin meanwhile, waking each other.
    writing: tokio::sync::RwLock<()>,
    /// One flush at a time, so that none succeeds while another's failure is still unreported.
    flushing: Arc<async_lock::Mutex<()>>,

    pub requests: AtomicU64,
}

impl Origin {
    pub fn new(device: Arc<dyn Device>, block_size: BlockSize) -> Self {
        let info = device.info();
        Self {
            device,
            monitor: Monitor::new(info.name),
            block_size,
            unflushed: Mutex::default(),
            writing: tokio::sync::RwLock::new(()),
            flushing: Arc::default(),

            requests: AtomicU64::new(0),
        }
    }

    /// One buffer for each block, zeroed from `size` on, and whether the bytes are sure to stay.
    /// No direct write to these blocks may be in flight.
    pub async fn read(&self, blocks: Blocks, size: u64) -> Result<(Vec<Buf>, bool), IoError> {
        let bytes = self.block_size.span(blocks);
        let bytes = bytes.start..bytes.end.min(size);
        let held = self.held_within(&bytes);
        let certain = !self.unflushed.lock().failed.overlaps(&bytes);
        let bufs = blocks
            .iter()
            .map(|block| Buf::new(self.block_size.within(block, &bytes).len()));
        self.requests.fetch_add(1, Relaxed);
        let mut bufs = self
            .monitor
            .read(&*self.device, bytes.start, bufs.collect())
            .await?;
        if let Some(short) = bufs
            .last_mut()
            .filter(|buf| buf.len() < self.block_size.bytes())
        {
            let mut whole = Buf::zeroed(self.block_size.bytes());
            whole[..short.len()].copy_from_slice(short);
            *short = whole;
        }

        for (range, contents) in held {
            for block in self.block_size.touching(&range).iter() {
                let part = self.block_size.within(block, &range);
                let at = self.block_size.offset(block) + part.start as u64;
                let part = &mut bufs[blocks.index_of(block)][part];
                match &contents {
                    Contents::Data(start, data) => {
                        part.copy_from_slice(&data[(at - start) as usize..][..part.len()])
                    }
                    Contents::Zeroes(_) => part.fill(0),
                }
            }
        }
        Ok((bufs, certain))
    }

    pub async fn extent(&self, offset: u64, len: u64) -> Result<Extent, IoError> {
        if self.unflushed.lock().doubtful {
            return Ok(Extent { len, hole: false });
        }
        let extent = self.device.extent(offset, len).await;
        let extent = self
            .monitor
            .observe("looking for holes", Some(offset), extent)?;
        Ok(Extent {
            len: extent.len.clamp(1, len),
            ..extent
        })
    }

    /// A client's write, of which the cache has no dirty copy.
    pub async fn write_direct(&self, offset: u64, data: Vec<Bytes>) -> Result<(), IoError> {
        let _shared = self.admit_direct().await?;
        let result = self.write(offset, data.clone()).await;
        let mut start = offset;
        for piece in data {
            let range = start..start + piece.len() as u64;
            start = range.end;
            // A slice keeps its whole block alive.
            let cost = self.block_size.bytes() as u64;
            self.hold(
                range.clone(),
                cost,
                result.is_ok().then_some(Contents::Data(range.start, piece)),
            );
        }
        result
    }

    pub async fn zero_direct(&self, range: Range<u64>, how: Zeroing) -> Result<(), IoError> {
        let _shared = self.admit_direct().await?;
        let result = self.zero(range.clone(), how).await;
        self.hold(
            range,
            MIN_HELD_COST,
            result.is_ok().then_some(Contents::Zeroes(how)),
        );
        result
    }

    /// Makes durable every direct write that has completed. Does nothing if they all are.
    /// Like every write and flush here, it must be run to its end.
    pub async fn flush_direct(&self) -> Result<(), IoError> {
        match self.turn_to_flush().await {
            Some(turn) => self.flush(turn).await,
            None => Ok(()),
        }
    }

    /// The waiting in `flush_direct`, which may be given up. `None` if no flush is needed.
    pub async fn turn_to_flush(&self) -> Option<FlushTurn> {
        let wanted = self.unflushed.lock().written.number;
        let done = || self.unflushed.lock().flushed.number >= wanted;
        if done() {
            return None;
        }
        let turn = self.turn().await;
        (!done()).then_some(turn)
    }

    /// Flushes even if nothing is known to need it.
    pub async fn flush_anyway(&self) -> Result<(), IoError> {
        self.flush_destaged(self.begin_destage()).await
    }

    async fn turn(&self) -> FlushTurn {
        FlushTurn {
            _held: self.flushing.lock_arc().await,
        }
    }

    pub fn is_unflushed(&self, blocks: Blocks) -> bool {
        let (unflushed, bytes) = (self.unflushed.lock(), self.block_size.span(blocks));
        unflushed.held.overlaps(&bytes) || unflushed.failed.overlaps(&bytes)
    }

    /// Whether any direct write awaits a flush.
    pub fn needs_flush(&self) -> bool {
        self.held_cost() > 0
    }

    /// Whether writers are about to wait for a flush.
    pub fn needs_flush_soon(&self) -> bool {
        self.held_cost() >= MAX_HELD_BYTES / 2
    }

    pub fn begin_destage(&self) -> Attempt {
        Attempt(self.unflushed.lock().failed_flushes)
    }

    pub async fn write_destaged(&self, offset: u64, data: Vec<Bytes>) -> Result<(), IoError> {
        self.settle_doubt().await?;
        let _shared = self.writing.read().await;
        self.write(offset, data).await
    }

    /// Success means that every write completed since `attempt` began is durable.
    pub async fn flush_destaged(&self, attempt: Attempt) -> Result<(), IoError> {
        let turn = self.turn().await;
        if self.unflushed.lock().failed_flushes != attempt.0 {
            return Err(self.monitor.earlier_flush_failed());
        }
        self.flush(turn).await
    }

    async fn admit_direct(&self) -> Result<tokio::sync::RwLockReadGuard<'_, ()>, IoError> {
        while self.held_cost() >= MAX_HELD_BYTES {
            self.flush_direct().await?;
        }
        self.settle_doubt().await?;
        Ok(self.writing.read().await)
    }

    fn held_cost(&self) -> u64 {
        let unflushed = self.unflushed.lock();
        unflushed.written.cost - unflushed.flushed.cost
    }

    fn hold(&self, range: Range<u64>, cost: u64, contents: Option<Contents>) {
        let mut unflushed = self.unflushed.lock();
        unflushed.written.number += 1;
        unflushed.written.cost += cost;
        let number = unflushed.written.number;
        match contents {
            Some(contents) => unflushed.held.insert(range, Held { number, contents }),
            None => unflushed.failed.insert(range, number),
        }
    }

    fn held_within(&self, bytes: &Range<u64>) -> Vec<(Range<u64>, Contents)> {
        let unflushed = self.unflushed.lock();
        let cut = |range: &Range<u64>| range.start.max(bytes.start)..range.end.min(bytes.end);
        let held = unflushed.held.overlapping(bytes);
        held.map(|(range, held)| (cut(range), held.contents.clone()))
            .collect()
    }

    pub async fn flush(&self, _turn: FlushTurn) -> Result<(), IoError> {
        self.settle_doubt().await?;
        let mark = self.unflushed.lock().written;
        let result = self
            .monitor
            .observe("flushing", None, self.device.flush().await);
        let mut unflushed = self.unflushed.lock();
        if result.is_ok() {
            let held = std::mem::take(&mut unflushed.held).into_iter();
            unflushed.held = held.filter(|(_, held)| held.number > mark.number).collect();
            let failed = std::mem::take(&mut unflushed.failed).into_iter();
            unflushed.failed = failed.filter(|&(_, number)| number > mark.number).collect();
            unflushed.flushed = mark;
        } else {
            unflushed.failed_flushes += 1;
            unflushed.doubtful = true;
        }
        result
    }

    /// After a failed flush, writes what is held again, before anything newer can be written.
    async fn settle_doubt(&self) -> Result<(), IoError> {
        if !self.unflushed.lock().doubtful {
            return Ok(());
        }
        let _alone = self.writing.write().await;
        if !self.unflushed.lock().doubtful {
            return Ok(());
        }
        let rewrites =
            self.held_within(&(0..u64::MAX))
                .into_iter()
                .map(|(range, contents)| async move {
                    match contents {
                        Contents::Data(start, data) => {
                            let part = (range.start - start) as usize..(range.end - start) as usize;
                            self.write(range.start, vec![data.slice(part)]).await
                        }
                        Contents::Zeroes(how) => self.zero(range, how).await,
                    }
                });
        let results: Vec<_> = stream::iter(rewrites)
            .buffer_unordered(REWRITES_IN_FLIGHT)
            .collect()
            .await;
        results.into_iter().collect::<Result<(), _>>()?;
        self.unflushed.lock().doubtful = false;
        Ok(())
    }

    async fn write(&self, offset: u64, data: Vec<Bytes>) -> Result<(), IoError> {
        self.requests.fetch_add(1, Relaxed);
        self.monitor.write(&*self.device, offset, data).await
    }

    async fn zero(&self, range: Range<u64>, how: Zeroing) -> Result<(), IoError> {
        self.requests.fetch_add(1, Relaxed);
        let result = self
            .device
            .zero(range.start, range.end - range.start, how)
            .await;
        self.monitor.observe("zeroing", Some(range.start), result)
    }
}
