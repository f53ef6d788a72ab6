//! All I/O to a volume's origin.
//!
//! A write that went straight to the origin has no other copy, and a failed flush may drop it.
//! So each is held here until a flush succeeds or the cache adopts it, and written again after a
//! flush fails.

mod direct;
mod erasure;
mod pulse;
mod unflushed;

use hotplate_export::IoError;
use hotplate_flash::BlockSize;
use hotplate_flash::Blocks;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hotplate_device::{Buf, Device, Extent, Zeroing, total_len};
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::{Notify, RwLock};

pub(crate) use self::direct::MAX_HELD_ZEROING;
pub(crate) use self::erasure::DirectErasure;
use self::pulse::Pulse;
use self::unflushed::Unflushed;
pub(crate) use self::unflushed::{HeldData, Watermark};
use hotplate_device::Monitor;

/// Writers wait for a flush when this much is held.
const MAX_HELD_BYTES: u64 = 32 << 20;
const REWRITES_IN_FLIGHT: usize = 32;

/// Taken before writes that are not held, so that their flush can tell whether another's failure
/// hit them.
#[derive(Clone, Copy)]
pub(crate) struct Attempt(u64);

pub(crate) struct FlushTurn {
    _held: async_lock::MutexGuardArc<()>,
}

pub(crate) struct Origin {
    pub device: Arc<dyn Device>,
    pub monitor: Monitor,
    pub pulse: Pulse,
    block_size: BlockSize,
    unflushed: Mutex<Unflushed>,
    /// A direct change is no longer in flight.
    landed: Notify,
    /// Shared by writes, and held alone while what is held is written again.
    /// The readers of `async_lock` would spin meanwhile, waking each other.
    writing: RwLock<()>,
    /// One flush at a time, so that none succeeds while another's failure is still unreported.
    flushing: Arc<async_lock::Mutex<()>>,
    /// Held by whoever is copying what is held into the cache.
    pub adopting: async_lock::Mutex<()>,
    /// Where the cache has dirty zeroes that stand for a deallocation. They are destaged as one.
    pub holes: Mutex<RangeSet<u64>>,

    pub requests: AtomicU64,
}

impl Origin {
    pub fn new(device: Arc<dyn Device>, block_size: BlockSize) -> Self {
        let info = device.info();
        Self {
            device,
            monitor: Monitor::new(info.name),
            pulse: Pulse::default(),
            block_size,
            unflushed: Mutex::default(),
            landed: Notify::new(),
            writing: RwLock::new(()),
            flushing: Arc::default(),
            adopting: ().into(),
            holes: Mutex::default(),

            requests: AtomicU64::new(0),
        }
    }

    /// One buffer for each block, zeroed from `size` on, and whether the bytes are sure to stay.
    /// No direct write that may yet be acknowledged is in flight to these blocks.
    pub async fn read(&self, blocks: Blocks, size: u64) -> Result<(Vec<Buf>, bool), IoError> {
        let bytes = self.block_size.span(blocks);
        let bytes = bytes.start..bytes.end.min(size);
        let (held, certain): (Vec<_>, _) = {
            let unflushed = self.unflushed.lock();
            let held = unflushed.held_within(&bytes).collect();
            (held, !unflushed.is_unsure(&bytes))
        };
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
                contents.copy_to(at, &mut bufs[blocks.index_of(block)][part]);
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

    /// Whether requests that have a choice should keep away from it.
    pub fn is_troubled(&self) -> bool {
        self.monitor.is_failing() || self.pulse.is_stalled()
    }

    /// Whether a write or a flush that its client no longer waits for may still change it.
    pub fn is_busy(&self) -> bool {
        self.pulse.has_strays() || self.flushing.try_lock().is_none()
    }

    pub fn is_unflushed(&self, blocks: Blocks) -> bool {
        let (unflushed, bytes) = (self.unflushed.lock(), self.block_size.span(blocks));
        unflushed.is_held(&bytes) || unflushed.is_unsure(&bytes)
    }

    /// Whether a request that failed or was given up may yet change what these bytes read as.
    pub fn is_unsure(&self, bytes: &Range<u64>) -> bool {
        self.unflushed.lock().is_unsure(bytes)
    }

    /// The end of the direct writes that were acknowledged and are durable nowhere, if any are.
    pub fn owed(&self) -> Option<Watermark> {
        self.unflushed.lock().owed()
    }

    /// A direct change is about to be acknowledged, though it may not be durable.
    pub fn acknowledge(&self) {
        self.unflushed.lock().acknowledge();
    }

    /// Whether a client's flush must wait for the origin.
    pub fn owes_clients(&self) -> bool {
        self.unflushed.lock().owes_clients()
    }

    pub fn needs_flush(&self) -> bool {
        self.owed().is_some()
    }

    /// Whether any direct write awaits a flush, if only one that failed.
    pub fn wants_flush(&self) -> bool {
        self.unflushed.lock().cost() > 0
    }

    /// Whether writers are about to wait for a flush.
    pub fn needs_flush_soon(&self) -> bool {
        self.unflushed.lock().cost() >= MAX_HELD_BYTES / 2
    }

    pub fn is_durable(&self, mark: Watermark) -> bool {
        self.unflushed.lock().is_durable(mark)
    }

    pub fn first_held_from(&self, offset: u64) -> Option<(Range<u64>, HeldData)> {
        let rest = offset..u64::MAX;
        self.unflushed.lock().held_within(&rest).next()
    }

    /// The cache durably has all that was held up to `mark`, or something newer.
    pub fn adopted(&self, mark: Watermark) {
        self.unflushed.lock().adopted(mark);
    }

    /// Flushes every direct write that has ended. Does nothing if they all are flushed.
    /// Like every write and flush here, it must be run to its end.
    pub async fn flush_direct(&self) -> Result<(), IoError> {
        let ended = self.unflushed.lock().ended();
        match self.turn_to_flush(ended).await {
            Some(turn) => self.flush(turn).await,
            None => Ok(()),
        }
    }

    /// The waiting before a flush, which may be given up. `None` if `mark` needs none.
    pub async fn turn_to_flush(&self, mark: Watermark) -> Option<FlushTurn> {
        let done = || self.unflushed.lock().is_flushed(mark);
        if done() {
            return None;
        }
        let turn = self.turn().await;
        (!done()).then_some(turn)
    }

    /// Flushes even if nothing is known to need it.
    pub async fn flush_anyway(&self) -> Result<(), IoError> {
        self.flush_destaged(self.begin_attempt()).await
    }

    pub fn begin_attempt(&self) -> Attempt {
        Attempt(self.unflushed.lock().failed_flushes)
    }

    /// With `as_hole` the data is all zeroes, and is to take no space.
    pub async fn write_destaged(
        &self,
        offset: u64,
        data: Vec<Bytes>,
        as_hole: bool,
    ) -> Result<(), IoError> {
        let range = offset..offset + total_len(&data);
        self.wait_for_changes_before(u64::MAX, &range).await;
        self.settle_doubt().await?;
        let _shared = self.writing.read().await;
        if as_hole {
            self.zero(range, Zeroing::Deallocate).await
        } else {
            self.write(offset, data).await
        }
    }

    /// Success means that every write completed since `attempt` began is durable.
    pub async fn flush_destaged(&self, attempt: Attempt) -> Result<(), IoError> {
        let turn = self.turn().await;
        self.check(attempt)?;
        self.flush(turn).await
    }

    pub async fn flush(&self, _turn: FlushTurn) -> Result<(), IoError> {
        self.settle_doubt().await?;
        let mark = self.unflushed.lock().ended();
        let result = self.device.flush().await;
        self.pulse.answered();
        let result = self.monitor.observe("flushing", None, result);
        let mut unflushed = self.unflushed.lock();
        if result.is_ok() {
            unflushed.flushed(mark);
        } else {
            unflushed.failed_flushes += 1;
            unflushed.doubtful = true;
        }
        Ok(result?)
    }

    async fn turn(&self) -> FlushTurn {
        FlushTurn {
            _held: self.flushing.lock_arc().await,
        }
    }

    fn check(&self, attempt: Attempt) -> Result<(), IoError> {
        if self.unflushed.lock().failed_flushes == attempt.0 {
            Ok(())
        } else {
            Err(self.monitor.earlier_flush_failed().into())
        }
    }

    /// A direct write that was given up must not land after a newer one (invariant 5).
    async fn wait_for_changes_before(&self, place: u64, range: &Range<u64>) {
        loop {
            let landed = pin!(self.landed.notified());
            if !self.unflushed.lock().is_changing_before(place, range) {
                return;
            }
            landed.await;
        }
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
        let held: Vec<_> = self.unflushed.lock().held_within(&(0..u64::MAX)).collect();
        let rewrites = held.into_iter().map(|(range, contents)| async move {
            match contents {
                HeldData::Data(start, data) => {
                    let part = (range.start - start) as usize..(range.end - start) as usize;
                    self.write(range.start, vec![data.slice(part)]).await
                }
                HeldData::Zeroes(how) => self.zero(range, how).await,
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
        let result = self.monitor.write(&*self.device, offset, data).await;
        self.pulse.answered();
        Ok(result?)
    }

    async fn zero(&self, range: Range<u64>, how: Zeroing) -> Result<(), IoError> {
        self.erase(range, DirectErasure::Zero(how)).await.map(drop)
    }

    /// False if the device has declined.
    async fn erase(&self, range: Range<u64>, how: DirectErasure) -> Result<bool, IoError> {
        let (device, offset, len) = (&self.device, range.start, range.end - range.start);
        self.requests.fetch_add(1, Relaxed);
        let (action, result) = match how.zeroing() {
            _ if how == DirectErasure::ZeroFast => ("zeroing", device.zero_fast(offset, len).await),
            Some(how) => (
                "zeroing",
                device.zero(offset, len, how).await.map(|()| true),
            ),
            None => ("discarding", device.discard(offset, len).await),
        };
        if matches!(result, Ok(false)) {
            // It may not have been asked, so this says nothing of its health.
            return Ok(false);
        }
        self.pulse.answered();
        Ok(self.monitor.observe(action, Some(offset), result)?)
    }
}
