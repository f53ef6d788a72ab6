//! One device of a copy: counted reads, and writes that are durable when they end.

use hotplate_device::Zeroing;
use std::io;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use hotplate_device::{Buf, Device, DeviceError, Monitor, total_len};
use parking_lot::Mutex;

use crate::format::geometry::Geometry;
use crate::format::page::PAGE;
use crate::format::placement::MemberId;
use crate::format::superblock::Stored;

/// How long a device may take over a request while another could take its place.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A longer write would keep other writers from their flushes for too long.
const MAX_WRITE_THROUGH: u64 = 256 << 10;

/// Buffers for one place on a device.
pub type Piece = (u64, Vec<Bytes>);

pub struct Drive {
    pub id: MemberId,
    /// `None` if it is missing.
    device: Option<Arc<dyn Device>>,
    pub size: u64,
    pub allocates_on_write: bool,
    pub monitor: Monitor,
    /// The superblock that is written next. The other is known to be whole.
    next_superblock: AtomicUsize,
    /// Why reads are no longer tried: each would only keep its caller waiting.
    silence: Mutex<Option<DeviceError>>,
    /// One flush at a time, so that none succeeds while another's failure is still unreported.
    /// It holds the number of the last that succeeded.
    flushing: async_lock::Mutex<u64>,
    flushes_begun: AtomicU64,
    failed_flushes: AtomicU64,
}

impl Drive {
    pub fn new(id: MemberId, device: Arc<dyn Device>, next_superblock: usize) -> Arc<Self> {
        let info = device.info();
        Arc::new(Self {
            size: info.size,
            allocates_on_write: device.allocates_on_write(),
            device: Some(device),
            next_superblock: next_superblock.into(),
            ..Self::missing(id, info.name)
        })
    }

    pub fn missing(id: MemberId, name: String) -> Self {
        Self {
            id,
            device: None,
            size: 0,
            allocates_on_write: false,
            monitor: Monitor::new(name),
            next_superblock: 0.into(),
            silence: Mutex::default(),
            flushing: 0.into(),
            flushes_begun: 0.into(),
            failed_flushes: 0.into(),
        }
    }

    pub fn name(&self) -> &str {
        &self.monitor.name
    }

    pub fn device(&self) -> Result<&Arc<dyn Device>, DeviceError> {
        let missing =
            || DeviceError::new("reaching", self.name(), io::Error::other("it is missing"));
        self.device.as_ref().ok_or_else(missing)
    }

    /// The read that got no answer, if one has.
    pub fn silence(&self) -> Option<DeviceError> {
        self.silence.lock().clone()
    }

    pub fn set_silence(&self, silence: Option<DeviceError>) {
        *self.silence.lock() = silence;
    }

    /// Reads metadata. `len` is rounded up to whole pages.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>, DeviceError> {
        let len = len.next_multiple_of(PAGE);
        if len == 0 {
            return Ok(Vec::new());
        }
        let read = self.device()?.read_vec(offset, len).await;
        self.monitor.read_bytes.fetch_add(len as u64, Relaxed);
        self.monitor.observe("reading", Some(offset), read)
    }

    /// Like `read`, but a page that cannot be read comes as zeroes, and its number is listed.
    pub async fn salvage(&self, offset: u64, len: usize) -> (Vec<u8>, Vec<usize>) {
        if let Ok(bytes) = self.read(offset, len).await {
            return (bytes, Vec::new());
        }
        let (mut bytes, mut unreadable) = (vec![0; len.next_multiple_of(PAGE)], Vec::new());
        for (n, page) in bytes.chunks_mut(PAGE).enumerate() {
            match self.read(offset + (n * PAGE) as u64, PAGE).await {
                Ok(read) => page.copy_from_slice(&read),
                Err(_) => unreadable.push(n),
            }
        }
        (bytes, unreadable)
    }

    pub async fn read_into(&self, offset: u64, bufs: Vec<Buf>) -> Result<Vec<Buf>, DeviceError> {
        self.monitor.read(&**self.device()?, offset, bufs).await
    }

    /// Whether any of these bytes has no space on the device yet.
    pub async fn has_hole(&self, offset: u64, len: u64) -> bool {
        let Some(device) = self.device.as_ref().filter(|_| self.allocates_on_write) else {
            return false;
        };
        (device.extent(offset, len).await).is_ok_and(|extent| extent.hole || extent.len < len)
    }

    pub async fn trim(&self, offset: u64, len: u64) -> Result<(), DeviceError> {
        let device = self.device()?;
        let trimmed = match device.zeroing_discards() {
            true => device.zero(offset, len, Zeroing::Deallocate).await,
            false => device.discard(offset, len).await.map(drop),
        };
        trimmed.map_err(|cause| DeviceError::new("trimming", self.name(), cause))
    }

    /// Writes everything at once, durably. After an error all of it must be written again.
    pub async fn write_durably(&self, mut pieces: Vec<Piece>) -> Result<(), DeviceError> {
        let device = &**self.device()?;
        if !pieces.is_empty() && self.flushes_begun.load(SeqCst) == 0 {
            // What a process wrote before it was killed must not tear together with this.
            self.flush(self.failed_flushes.load(Relaxed)).await?;
        }
        if let [(_, data)] = &pieces[..]
            && total_len(data) <= MAX_WRITE_THROUGH
            && let Some(_turn) = self.flushing.try_lock()
        {
            let (offset, data) = pieces.remove(0);
            let written = self.monitor.write_through(device, offset, data).await;
            self.failed_flushes
                .fetch_add(written.is_err().into(), Relaxed);
            return written;
        }
        let failed_before = self.failed_flushes.load(Relaxed);
        let writes = pieces
            .into_iter()
            .map(|(offset, data)| self.monitor.write(device, offset, data));
        // No write may be left in flight when this returns, so a failure does not end the wait.
        join_all(writes)
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
        self.flush(failed_before).await
    }

    /// Fails too if more flushes than `failed_before` have failed.
    async fn flush(&self, failed_before: u64) -> Result<(), DeviceError> {
        let (device, begun_before) = (self.device()?, self.flushes_begun.load(SeqCst));
        let mut last_good = self.flushing.lock().await;
        if self.failed_flushes.load(Relaxed) != failed_before {
            return Err(self.monitor.earlier_flush_failed());
        }
        if *last_good <= begun_before {
            let number = self.flushes_begun.fetch_add(1, SeqCst) + 1;
            let flushed = self.monitor.observe("flushing", None, device.flush().await);
            self.failed_flushes
                .fetch_add(flushed.is_err().into(), Relaxed);
            *last_good = flushed.map(|()| number)?;
        }
        Ok(())
    }

    /// Writes the superblock whose turn it is. Both are written, one after the other, so that one
    /// is whole at all times and either is enough afterwards.
    pub async fn write_superblock(
        &self,
        stored: &Stored,
        catalog: &[u8],
    ) -> Result<(), DeviceError> {
        let next = self.next_superblock.load(Relaxed);
        let page = Stored {
            member: self.id,
            ..stored.clone()
        }
        .encode(catalog);
        let mut pieces = vec![(Geometry::superblock_offset(next), pages(&page))];
        pieces.extend((!catalog.is_empty()).then(|| {
            (
                stored.superblock.geometry.catalog_offset(next),
                pages(catalog),
            )
        }));
        self.write_durably(pieces).await?;
        self.next_superblock.store(1 - next, Relaxed);
        Ok(())
    }
}

pub fn no_answer(action: &'static str, device: &str, patience: Duration) -> DeviceError {
    let cause = io::Error::new(
        ErrorKind::TimedOut,
        format!("no answer within {patience:?}"),
    );
    DeviceError::new(action, device, cause)
}

/// `bytes` in aligned buffers, padded with zeroes to whole pages.
pub fn pages(bytes: &[u8]) -> Vec<Bytes> {
    let padded = |piece: &[u8]| {
        let mut buf = Buf::new(piece.len().next_multiple_of(PAGE));
        buf[..piece.len()].copy_from_slice(piece);
        buf[piece.len()..].fill(0);
        buf.freeze()
    };
    bytes.chunks(Buf::MAX_LEN).map(padded).collect()
}
