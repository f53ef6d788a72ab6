//! The one interface to storage.

use std::io;

use bytes::Bytes;
use futures::future::BoxFuture;

use crate::Buf;

pub type IoFuture<'a, T> = BoxFuture<'a, io::Result<T>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceInfo {
    /// What the user calls it, for messages.
    pub name: String,
    /// What the device says of who it is. [`DeviceInfo::likeness`] compares it with a stored one.
    pub identity: String,
    /// Whether the identity tells this device from every other, and stays the same.
    pub identity_is_proof: bool,
    /// The identity as version 1 stored it, if that differs.
    pub former_identity: Option<String>,
    /// Why a flush does not make writes durable, if it does not.
    pub volatile: Option<&'static str>,
    /// Changes whenever the contents do, on devices that can tell.
    pub change_stamp: Option<String>,
    pub size: u64,
    pub read_only: bool,
    /// Whether [`Device::zero_fast`] is worth trying.
    pub fast_zero: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeroing {
    /// The device may give the space back.
    Deallocate,
    KeepAllocated,
}

/// A stretch of a device that is all hole or all data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub len: u64,
    /// It reads as zeroes and takes no space.
    pub hole: bool,
}

/// Storage with a volatile write cache.
///
/// Any offset, length and number of buffers within the device is allowed; page-aligned ones are
/// fastest. A read sees every completed write. Requests in flight together may be reordered.
pub trait Device: Send + Sync + 'static {
    /// The present facts: size and change stamp are looked up again, where the device can be asked.
    fn info(&self) -> DeviceInfo;

    /// Fills `bufs` in order, from `offset` on.
    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>>;

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()>;

    /// A write that is durable when it ends, as with FUA. It says nothing of other writes, but its
    /// failure is as bad as that of a flush.
    fn write_through(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.write(offset, data).await?;
            self.flush().await
        })
    }

    /// Whether a write to a hole is slow to make durable, since space must be found for it first.
    fn allocates_on_write(&self) -> bool {
        false
    }

    /// Makes the range read as zeroes. Like a write, it is durable at the next flush.
    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()>;

    /// Zeroes the range as [`Zeroing::Deallocate`] does, if that is much cheaper than writing.
    /// Otherwise it answers false at once, and may have zeroed a part.
    fn zero_fast(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            if !self.info().fast_zero {
                return Ok(false);
            }
            self.zero(offset, len, Zeroing::Deallocate).await?;
            Ok(true)
        })
    }

    /// Whether [`Zeroing::Deallocate`] always gives the space back and never takes any, so that it
    /// can stand in for [`Device::discard`].
    fn zeroing_discards(&self) -> bool {
        self.info().fast_zero
    }

    /// Gives the range's space back, and never takes any. It may then hold anything, its old bytes
    /// included. Like a write, it is durable at the next flush. False if the device has no such
    /// request, and so nothing has changed.
    fn discard(&self, _offset: u64, _len: u64) -> IoFuture<'_, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Makes durable every write that completed before the call. After a failure those writes
    /// may be gone, whatever later flushes say.
    fn flush(&self) -> IoFuture<'_, ()>;

    /// The extent that starts at `offset`, cut to `len`. Data when in doubt.
    fn extent(&self, _offset: u64, len: u64) -> IoFuture<'_, Extent> {
        Box::pin(async move { Ok(Extent { len, hole: false }) })
    }
}

impl dyn Device {
    /// Reads into ordinary memory, at the price of a copy.
    pub async fn read_vec(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        for buf in self.read(offset, Buf::spanning(len)).await? {
            bytes.extend_from_slice(&buf);
        }
        Ok(bytes)
    }

    /// Writes from ordinary memory, at the price of a copy.
    pub async fn write_slice(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let pieces = bytes.chunks(Buf::MAX_LEN);
        let data = pieces.map(|piece| Buf::copy_of(piece).freeze()).collect();
        self.write(offset, data).await
    }
}
