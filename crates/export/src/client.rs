//! One connection's way to a disk: the checks at the door, and when a write must be durable.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use bytes::Bytes;
use hotplate_device::{Extent, Zeroing};

use crate::{
    Disk, DiskInfo, Erasure, Export, IoError, MAX_REQUEST_BYTES, Patience, Payload, Place,
    WriteCache,
};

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
    export: Arc<Export>,
    label: String,
    patience: Duration,
    has_left: AtomicBool,
    stays_durable: AtomicBool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.export.note_departure(&self.label);
    }
}

impl Client {
    /// `label` names it in the status for as long as it lives. Its requests wait up to `patience`
    /// for a device that is away, before they fail.
    pub fn new(export: &Arc<Export>, label: &str, patience: Duration) -> Self {
        export.note_arrival(label);
        let connection = Arc::new(Connection {
            export: export.clone(),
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

    pub fn export(&self) -> &Export {
        &self.connection.export
    }

    pub fn info(&self) -> DiskInfo {
        self.disk().info()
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

    /// Appends the data to `out` if that takes no waiting, without allocating.
    /// Otherwise, also for a bad request, leaves `out` alone and returns false: call `read`.
    pub fn try_read(&self, offset: u64, len: usize, out: &mut Vec<Bytes>) -> bool {
        transfer(&self.info(), offset, len).is_ok_and(|bytes| {
            self.export().pending().is_settled(&bytes) && self.disk().try_read(bytes, out)
        })
    }

    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        let (pending, bytes) = (
            self.export().pending(),
            transfer(&self.info(), offset, len)?,
        );
        pending.until(|pending| pending.is_settled(&bytes)).await;
        self.disk().read(bytes, self.patience()).await
    }

    /// Checks a write, and gives the place for its data. Memory is taken as the data arrives.
    pub fn payload(&self, offset: u64, len: usize) -> Result<Payload, IoError> {
        let info = self.info();
        transfer(&info, offset, len)?;
        check_writable(&info)?;
        Ok(Payload::new(offset, len, info.block_size as usize))
    }

    /// Completes the write if that takes no waiting. Otherwise gives it back: call `write`.
    pub fn try_write(&self, payload: Payload, fua: bool) -> Result<(), Payload> {
        let info = self.info();
        let is_ready = payload.missing() == 0 && !payload.bytes().is_empty();
        if !is_ready || info.read_only || self.must_be_durable(&info, fua) {
            return Err(payload);
        }
        self.disk().try_write(payload)
    }

    /// Writes a full payload. With `fua`, or unless the write cache is on, it is durable on return.
    pub async fn write(&self, payload: Payload, fua: bool) -> Result<(), IoError> {
        assert_eq!(
            payload.missing(),
            0,
            "a payload is filled before it is written"
        );
        let durable = self.begin_change(fua)?;
        if payload.bytes().is_empty() {
            return Ok(());
        }
        self.disk().write(payload, durable, self.patience()).await?;
        self.catch_up(durable).await
    }

    pub async fn write_slice(&self, offset: u64, data: &[u8], fua: bool) -> Result<(), IoError> {
        let mut payload = self.payload(offset, data.len())?;
        payload.push(data);
        self.write(payload, fua).await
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
        let (bytes, durable) = (
            transfer(&self.info(), offset, len)?,
            self.begin_change(fua)?,
        );
        if len == 0 {
            return Ok(change(&mut []));
        }
        let mut change = Some(change);
        let mut edit = |data: &mut [u8]| change.take().expect("a disk edits once")(data);
        let changed = self
            .disk()
            .modify(bytes, &mut edit, durable, self.patience())
            .await?;
        self.catch_up(durable || !changed).await.map(|()| changed)
    }

    /// Makes durable every write that any client of the disk has had acknowledged.
    pub async fn flush(&self) -> Result<(), IoError> {
        self.disk().flush(self.patience()).await
    }

    pub async fn write_zeroes(
        &self,
        offset: u64,
        len: u64,
        how: Zeroing,
        fua: bool,
    ) -> Result<(), IoError> {
        self.erase(offset, len, Erasure::Zero(how), fua)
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
        self.erase(offset, len, Erasure::ZeroFast, fua).await
    }

    /// Gives the range's space back, and takes none. With `discard_zeroes` it then reads as
    /// zeroes. Otherwise its whole blocks may hold anything, or it is ignored, which false says.
    pub async fn discard(&self, offset: u64, len: u64, fua: bool) -> Result<bool, IoError> {
        self.erase(offset, len, Erasure::Discard, fua).await
    }

    /// Whether the range starts with a hole, which reads as zeroes and takes no space, and for
    /// how many bytes (at least one, at most `len`) that stays so. Data when in doubt.
    pub async fn extent(&self, offset: u64, len: u64) -> Result<Extent, IoError> {
        let bytes = range(&self.info(), offset, len)?;
        if bytes.is_empty() {
            return Err(IoError::OutOfRange);
        }
        if !self.export().pending().is_settled(&bytes) {
            return Ok(Extent { hole: false, len });
        }
        self.disk().extent(bytes).await
    }

    /// Brings the range, or as much of its start as is sensible, into the cache.
    pub async fn prefetch(&self, offset: u64, len: u64) -> Result<(), IoError> {
        let bytes = range(&self.info(), offset, len)?;
        self.disk().prefetch(bytes, self.patience()).await
    }

    /// Says that the client's session has ended in an orderly way.
    pub fn logout(&self) {
        self.disk().note_logout();
    }

    fn disk(&self) -> &dyn Disk {
        self.export().disk()
    }

    async fn erase(&self, offset: u64, len: u64, how: Erasure, fua: bool) -> Result<bool, IoError> {
        let info = self.info();
        let (bytes, durable) = (range(&info, offset, len)?, self.begin_change(fua)?);
        let is_done = self
            .disk()
            .erase(bytes, how, durable, self.patience())
            .await?;
        if is_done && (how != Erasure::Discard || info.discard_zeroes) {
            self.catch_up(durable).await?;
        }
        Ok(is_done)
    }

    /// Says whether the change must be durable.
    fn begin_change(&self, fua: bool) -> Result<bool, IoError> {
        let info = self.info();
        check_writable(&info).map(|()| self.must_be_durable(&info, fua))
    }

    /// The write cache may have been turned off, and flushed, while a write was on its way.
    async fn catch_up(&self, was_durable: bool) -> Result<(), IoError> {
        if !was_durable && self.must_be_durable(&self.info(), false) {
            self.flush().await?;
        }
        Ok(())
    }

    /// Invariant 11.
    fn must_be_durable(&self, info: &DiskInfo, fua: bool) -> bool {
        fua || info.write_cache != WriteCache::On || self.connection.stays_durable.load(Relaxed)
    }

    fn patience(&self) -> Patience<'_> {
        Patience {
            longest: self.connection.patience,
            stops: [Some(&self.connection.has_left), self.is_given_up.as_deref()],
        }
    }
}

fn check_writable(info: &DiskInfo) -> Result<(), IoError> {
    (!info.read_only).then_some(()).ok_or(IoError::ReadOnly)
}

fn transfer(info: &DiskInfo, offset: u64, len: usize) -> Result<Range<u64>, IoError> {
    let bytes = range(info, offset, len as u64)?;
    match len {
        0..=MAX_REQUEST_BYTES => Ok(bytes),
        _ => Err(IoError::TooLong),
    }
}

fn range(info: &DiskInfo, offset: u64, len: u64) -> Result<Range<u64>, IoError> {
    match offset.checked_add(len) {
        Some(end) if end <= info.size => Ok(offset..end),
        _ => Err(IoError::OutOfRange),
    }
}
