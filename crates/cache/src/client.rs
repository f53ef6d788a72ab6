//! One connection's way to a volume.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use bytes::Bytes;
use hotplate_device::{Extent, Zeroing};

use crate::origin::Erasure;
use crate::request::claim::Claim;
use crate::request::hold::Hold;
use crate::state::stats::Kind;
use crate::units::Blocks;
use crate::{IoError, Payload, Place, Volume, WriteCache};

/// The longest read or write.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;
/// How many cached blocks `extent` looks at before it answers for less than was asked.
const EXTENT_BLOCKS: usize = 4096;

/// Offsets and lengths are in bytes and need no alignment. Clones are the same client.
///
/// Dropping a request's future is safe, but a write may then still land.
#[derive(Clone)]
pub struct Client {
    connection: Arc<Connection>,
    /// Set once the write that this clone was made for has been given up.
    is_given_up: Option<Arc<AtomicBool>>,
}

struct Connection {
    volume: Volume,
    label: String,
    patience: Duration,
    has_left: AtomicBool,
    stays_durable: AtomicBool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut clients = self.volume.served.clients.lock();
        if let Some(at) = clients.iter().position(|label| *label == self.label) {
            clients.remove(at);
        }
    }
}

impl Client {
    pub(crate) fn new(volume: Volume, label: &str, patience: Duration) -> Self {
        volume.served.clients.lock().push(label.to_owned());
        let connection = Arc::new(Connection {
            volume,
            label: label.to_owned(),
            patience,
            has_left: false.into(),
            stays_durable: false.into(),
        });
        Self {
            connection,
            is_given_up: None,
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.connection.volume
    }

    /// For making the write that has `place`. It waits for no device once that is given up.
    pub fn at(&self, place: &Place) -> Self {
        Self {
            connection: self.connection.clone(),
            is_given_up: Some(place.is_given_up.clone()),
        }
    }

    /// From now on no request waits for a device that is away.
    pub fn lose_patience(&self) {
        self.connection.has_left.store(true, Release);
    }

    /// For a client that has been told that it need not flush, and may not hear otherwise.
    pub fn stay_durable(&self) {
        self.connection.stays_durable.store(true, Relaxed);
    }

    /// Appends the data to `out` if DRAM holds all of it, without allocating.
    /// Otherwise, also for a bad request, leaves `out` alone and returns false: call `read`.
    pub fn try_read(&self, offset: u64, len: usize, out: &mut Vec<Bytes>) -> bool {
        self.transfer(offset, len).is_ok_and(|bytes| {
            self.volume().pending().is_settled(&bytes) && self.volume().read_from_dram(bytes, out)
        })
    }

    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        let (volume, bytes) = (self.volume(), self.transfer(offset, len)?);
        volume
            .pending()
            .until(|pending| pending.is_settled(&bytes))
            .await;
        self.hold()
            .repeat(|| volume.read(bytes.clone(), true))
            .await
    }

    /// Checks a write, and gives the place for its data. Memory is taken as the data arrives.
    pub fn payload(&self, offset: u64, len: usize) -> Result<Payload, IoError> {
        self.transfer(offset, len)?;
        self.check_writable()?;
        Ok(Payload::new(
            offset,
            len,
            self.volume().engine.block_size.bytes(),
        ))
    }

    /// Completes the write if that takes no waiting. Otherwise gives it back: call `write`.
    pub fn try_write(&self, payload: Payload, fua: bool) -> Result<(), Payload> {
        let plain = payload.missing() == 0
            && payload.len > 0
            && self.volume().whole_sectors(&payload.bytes()) == payload.bytes();
        if !plain || self.must_be_durable(fua) || self.check_writable().is_err() {
            return Err(payload);
        }
        self.volume().write_to_dram(payload)
    }

    /// Writes a full payload. With `fua`, or unless the write cache is on, it is durable on return.
    pub async fn write(&self, payload: Payload, fua: bool) -> Result<(), IoError> {
        assert_eq!(
            payload.missing(),
            0,
            "a payload is filled before it is written"
        );
        self.check_writable()?;
        if payload.len == 0 {
            return Ok(());
        }
        self.write_claimed(payload, fua, None).await
    }

    async fn write_claimed(
        &self,
        payload: Payload,
        fua: bool,
        claim: Option<Claim>,
    ) -> Result<(), IoError> {
        let durable = self.must_be_durable(fua);
        self.volume()
            .write(payload, durable, claim, &mut self.hold())
            .await?;
        self.catch_up(durable).await
    }

    /// The write cache may have been turned off, and flushed, while a write was on its way.
    async fn catch_up(&self, was_durable: bool) -> Result<(), IoError> {
        if !was_durable && self.must_be_durable(false) {
            self.hold().repeat(|| self.volume().flush()).await?;
        }
        Ok(())
    }

    pub async fn write_slice(&self, offset: u64, data: &[u8], fua: bool) -> Result<(), IoError> {
        self.write(self.payload_of(offset, data)?, fua).await
    }

    /// Reads the range, lets `change` edit it, and writes it back if that returns true.
    /// No other write to the range comes in between. Returns what `change` did.
    pub async fn modify(
        &self,
        offset: u64,
        len: usize,
        fua: bool,
        change: impl FnOnce(&mut [u8]) -> bool + Send,
    ) -> Result<bool, IoError> {
        let (volume, bytes) = (self.volume(), self.transfer(offset, len)?);
        self.check_writable()?;
        if len == 0 {
            return Ok(change(&mut []));
        }
        let claim = Claim::take(volume, volume.engine.block_size.touching(&bytes)).await?;
        let mut data = self
            .hold()
            .repeat(|| volume.read(bytes.clone(), true))
            .await?
            .concat();
        let changed = change(&mut data);
        if changed {
            self.write_claimed(self.payload_of(offset, &data)?, fua, Some(claim))
                .await?;
        }
        Ok(changed)
    }

    /// Makes durable every write that any client of the volume has had acknowledged.
    pub async fn flush(&self) -> Result<(), IoError> {
        let volume = self.volume();
        let started = volume.engine.runtime.now();
        self.hold().repeat(|| volume.flush()).await?;
        volume.with_attached(|state| state.count_request(volume.id(), Kind::Flush, 0, started))
    }

    pub async fn write_zeroes(
        &self,
        offset: u64,
        len: u64,
        how: Zeroing,
        fua: bool,
    ) -> Result<(), IoError> {
        self.zero(offset, len, Erasure::Zero(how), fua)
            .await
            .map(drop)
    }

    /// Zeroes the range if that is much faster than writing it. Otherwise answers false at once;
    /// only if the origin has changed its mind on the way is a part zeroed then.
    pub async fn write_zeroes_fast(
        &self,
        offset: u64,
        len: u64,
        fua: bool,
    ) -> Result<bool, IoError> {
        self.range(offset, len)?;
        self.check_writable()?;
        Ok(
            self.volume().served.fast_zero
                && self.zero(offset, len, Erasure::ZeroFast, fua).await?,
        )
    }

    /// Gives the range's space back, and takes none. With `discard_zeroes` it then reads as
    /// zeroes. Otherwise its whole blocks may hold anything, or it is ignored, which false says.
    pub async fn discard(&self, offset: u64, len: u64, fua: bool) -> Result<bool, IoError> {
        let volume = self.volume();
        if volume.info().discard_zeroes {
            return self.zero(offset, len, Erasure::ZeroingDiscard, fua).await;
        }
        let (whole, _) = self.split_at_blocks(self.range(offset, len)?);
        self.check_writable()?;
        // It is only a hint, and not worth waiting or failing for.
        if whole.is_empty() || volume.served.origin.is_troubled() {
            return Ok(false);
        }
        self.hold()
            .repeat(|| volume.erase(whole, Some(Erasure::Discard), false))
            .await
    }

    /// False if the origin has declined.
    async fn zero(&self, offset: u64, len: u64, how: Erasure, fua: bool) -> Result<bool, IoError> {
        let (whole, edges) = self.split_at_blocks(self.range(offset, len)?);
        self.check_writable()?;
        let durable = self.must_be_durable(fua);
        let erase = || self.volume().erase(whole, Some(how), durable);
        if !self.hold().repeat(erase).await? {
            return Ok(false);
        }
        for edge in edges.into_iter().filter(|edge| !edge.is_empty()) {
            // Zeroes that are written into a hole would fill it.
            let stays_zero = || self.stays_zero(edge.clone(), durable);
            if how != Erasure::ZeroingDiscard || !self.hold().repeat(stays_zero).await? {
                self.write_slice(edge.start, &vec![0; (edge.end - edge.start) as usize], fua)
                    .await?;
            }
        }
        self.catch_up(durable).await.map(|()| true)
    }

    /// Whether `bytes` are as good as newly zeroed.
    async fn stays_zero(&self, bytes: Range<u64>, durable: bool) -> Result<bool, IoError> {
        let volume = self.volume();
        let claim = Claim::take(volume, volume.engine.block_size.touching(&bytes)).await?;
        let origin = &volume.served.origin;
        if origin.is_troubled() || origin.is_unsure(&bytes) {
            return Ok(false);
        }
        let read = volume.read(bytes, false).await;
        let is_zero = read.is_ok_and(|data| data.iter().flatten().all(|&byte| byte == 0));
        drop(claim);
        if is_zero && durable {
            volume.flush().await?;
        }
        Ok(is_zero)
    }

    /// Whether the range starts with a hole, which reads as zeroes and takes no space, and for
    /// how many bytes (at least one, at most `len`) that stays so. Data when in doubt.
    pub async fn extent(&self, offset: u64, len: u64) -> Result<Extent, IoError> {
        let (volume, bytes) = (self.volume(), self.range(offset, len)?);
        if bytes.is_empty() {
            return Err(IoError::OutOfRange);
        }
        if !volume.pending().is_settled(&bytes) {
            return Ok(Extent { hole: false, len });
        }
        // The cache is asked first: a block that is destaged in between is then seen in both.
        let cached = volume.with_open(|state| {
            state.dirty_extent(volume.id(), offset..offset + len, EXTENT_BLOCKS)
        })?;
        if cached.hole {
            match volume.served.origin.extent(offset, cached.len).await {
                Err(error) if error.is_passing() => Ok(Extent {
                    hole: false,
                    ..cached
                }),
                found => found,
            }
        } else {
            Ok(cached)
        }
    }

    /// Brings the range, or as much of its start as is sensible, into the cache.
    pub async fn prefetch(&self, offset: u64, len: u64) -> Result<(), IoError> {
        let (volume, bytes) = (self.volume(), self.range(offset, len)?);
        let most = volume.with_open(|state| state.block_size.bytes_of(state.dram.total / 4))?;
        let end = bytes.end.min(offset + most.min(MAX_REQUEST_BYTES as u64));
        self.hold()
            .repeat(|| volume.read(offset..end, false))
            .await
            .map(drop)
    }

    /// Says that the client's session has ended in an orderly way.
    pub fn logout(&self) {
        let id = self.volume().id();
        let _ = self.volume().with_open(|state| {
            let volume = &mut state.volumes[id];
            if volume.settings.policy.destages_on_logout() {
                volume.destager.press(volume.destageable_blocks());
                state.nudge_destager(id);
            }
        });
    }

    fn must_be_durable(&self, fua: bool) -> bool {
        fua || self.volume().served.write_cache() != WriteCache::On
            || self.connection.stays_durable.load(Relaxed)
    }

    fn hold(&self) -> Hold<'_> {
        let Connection {
            volume,
            patience,
            has_left,
            ..
        } = &*self.connection;
        Hold::new(
            volume,
            *patience,
            [Some(has_left), self.is_given_up.as_deref()],
        )
    }

    fn payload_of(&self, offset: u64, data: &[u8]) -> Result<Payload, IoError> {
        let mut payload = self.payload(offset, data.len())?;
        payload.push(data);
        Ok(payload)
    }

    /// The whole blocks in `bytes`, and what is left before and after them.
    fn split_at_blocks(&self, bytes: Range<u64>) -> (Blocks, [Range<u64>; 2]) {
        let block_size = self.volume().engine.block_size;
        let first = block_size.touching(&(0..bytes.start)).end;
        let whole = Blocks::new(first.0..block_size.count_in(bytes.end).max(first.0));
        let span = block_size.span(whole);
        (
            whole,
            [bytes.start..span.start.min(bytes.end), span.end..bytes.end],
        )
    }

    fn check_writable(&self) -> Result<(), IoError> {
        if self.volume().info().read_only {
            Err(IoError::ReadOnly)
        } else {
            Ok(())
        }
    }

    fn transfer(&self, offset: u64, len: usize) -> Result<Range<u64>, IoError> {
        let bytes = self.range(offset, len as u64)?;
        if len > MAX_REQUEST_BYTES {
            Err(IoError::TooLong)
        } else {
            Ok(bytes)
        }
    }

    fn range(&self, offset: u64, len: u64) -> Result<Range<u64>, IoError> {
        match offset.checked_add(len) {
            Some(end) if end <= self.volume().info().size => Ok(offset..end),
            _ => Err(IoError::OutOfRange),
        }
    }
}
