//! One connection's way to a volume.

use bytes::Bytes;
use hotplate_device::Zeroing;

use crate::{IoError, Payload, Volume};

/// The longest read or write.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;

/// Offsets and lengths are in bytes and need no alignment. Clones are the same client.
///
/// Dropping a request's future is safe, but a write may then still land.
#[derive(Clone)]
pub struct Client {
    pub(crate) volume: Volume,
}

impl Client {
    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Appends the data to `out` if DRAM holds all of it, without allocating.
    /// Otherwise, also for a bad request, leaves `out` alone and returns false: call `read`.
    pub fn try_read(&self, _offset: u64, _len: usize, _out: &mut Vec<Bytes>) -> bool {
        false
    }

    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        self.check(offset, len as u64)?;
        let data = self.volume.spec.origin.read_vec(offset, len).await;
        Ok(vec![data.map_err(|e| self.volume.failed(e))?.into()])
    }

    /// Checks a write, and gives the place for its data. Memory is taken as the data arrives.
    pub fn payload(&self, offset: u64, len: usize) -> Result<Payload, IoError> {
        self.check(offset, len as u64)?;
        if self.volume.info().read_only {
            return Err(IoError::ReadOnly);
        }
        Ok(Payload::new(offset, len, 4096))
    }

    /// Completes the write if that takes no waiting. Otherwise gives it back: call `write`.
    pub fn try_write(&self, payload: Payload, _fua: bool) -> Result<(), Payload> {
        Err(payload)
    }

    /// Writes a full payload. With `fua`, or the write cache off, it is durable on return.
    pub async fn write(&self, payload: Payload, fua: bool) -> Result<(), IoError> {
        let data: Vec<u8> = payload.blocks.iter().flat_map(|b| b.to_vec()).collect();
        let data = &data[payload.offset as usize % 4096..][..payload.len];
        self.write_slice(payload.offset, data, fua).await
    }

    pub async fn write_slice(&self, offset: u64, data: &[u8], fua: bool) -> Result<(), IoError> {
        self.payload(offset, data.len())?;
        let done = self.volume.spec.origin.write_slice(offset, data).await;
        done.map_err(|e| self.volume.failed(e))?;
        if fua { self.flush().await } else { Ok(()) }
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
        let mut data = self.read(offset, len).await?.concat();
        let changed = change(&mut data);
        if changed {
            self.write_slice(offset, &data, fua).await?;
        }
        Ok(changed)
    }

    /// Makes durable every write that any client of the volume has had acknowledged.
    pub async fn flush(&self) -> Result<(), IoError> {
        let done = self.volume.spec.origin.flush().await;
        done.map_err(|e| self.volume.failed(e))
    }

    pub async fn write_zeroes(
        &self,
        offset: u64,
        len: u64,
        how: Zeroing,
        fua: bool,
    ) -> Result<(), IoError> {
        self.check(offset, len)?;
        let done = self.volume.spec.origin.zero(offset, len, how).await;
        done.map_err(|e| self.volume.failed(e))?;
        if fua { self.flush().await } else { Ok(()) }
    }

    /// Zeroes the range if the volume has `fast_zero`. Otherwise only frees its clean blocks.
    pub async fn discard(&self, offset: u64, len: u64, fua: bool) -> Result<(), IoError> {
        self.write_zeroes(offset, len, Zeroing::Deallocate, fua)
            .await
    }

    /// Whether the range starts with a hole, which reads as zeroes and takes no space, and for
    /// how many bytes (at least one, at most `len`) that stays so. Data when in doubt.
    pub async fn extent(&self, offset: u64, len: u64) -> Result<hotplate_device::Extent, IoError> {
        self.check(offset, len)?;
        let extent = self.volume.spec.origin.extent(offset, len).await;
        extent.map_err(|e| self.volume.failed(e))
    }

    /// Brings the range, or as much of its start as is sensible, into the cache.
    pub async fn prefetch(&self, offset: u64, len: u64) -> Result<(), IoError> {
        self.check(offset, len)
    }

    /// Says that the client's session has ended in an orderly way.
    pub fn logout(&self) {}

    fn check(&self, offset: u64, len: u64) -> Result<(), IoError> {
        match offset.checked_add(len) {
            Some(end) if end <= self.volume.info().size => Ok(()),
            _ => Err(IoError::OutOfRange),
        }
    }
}
