//! Files and block devices.

mod bystanders;
mod descriptor;
mod filesystem;
mod flush;
mod footprint;
mod identity;
mod ioctl;
mod measure;
mod mounts;
mod open;
mod range_lock;
mod sysfs;
mod transfer;
mod volatility;
mod zero;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
pub use sysfs::unit_serial_in;

use bytes::Bytes;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use tokio::sync::Semaphore;

pub(crate) use descriptor::Descriptor;
pub use filesystem::is_on_local_filesystem;
use flush::Flushes;
pub use footprint::Footprint;
use identity::Identity;
use measure::Measure;
pub use open::{FileOptions, OpenError};
use range_lock::RangeLocks;

use crate::ranges::{check_range, total_len};
use crate::{Buf, Device, DeviceInfo, Extent, IoFuture, Zeroing};

/// At once, on one device. Each takes a thread.
const ZEROINGS: usize = 64;

/// A file or block device, held exclusively. Its size is never changed.
pub struct FileDevice {
    name: String,
    identity: Identity,
    volatile: Option<&'static str>,
    file: Arc<Descriptor>,
    /// The same file without `O_DIRECT`, for writing a last sector that the file ends in.
    buffered: Option<Arc<Descriptor>>,
    /// A loop device's file, locked against being served too.
    _backing: Option<Arc<Descriptor>>,
    /// What offsets, lengths and addresses must be multiples of: 1 without `O_DIRECT`.
    alignment: u64,
    regular: bool,
    read_only: bool,
    created: bool,
    use_ring: bool,
    measure: Measure,
    fast_zero: AtomicBool,
    locks: Arc<RangeLocks>,
    zeroings: Semaphore,
    flushes: Flushes,
}

impl FileDevice {
    /// Whether opening it made the file.
    pub fn was_created(&self) -> bool {
        self.created
    }

    /// Whether it bypasses the page cache.
    pub fn is_direct(&self) -> bool {
        self.alignment > 1
    }

    fn check(&self, offset: u64, len: u64) -> io::Result<()> {
        check_range(offset, len, self.measure.size())
            .or_else(|_| check_range(offset, len, self.measure.again().0))
    }

    fn check_writable(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.read_only {
            return Err(Errno::ROFS.into());
        }
        self.check(offset, len)
    }
}

impl Device for FileDevice {
    fn info(&self) -> DeviceInfo {
        let (size, change_stamp) = self.measure.again();
        DeviceInfo {
            name: self.name.clone(),
            identity: self.identity.text.clone(),
            change_stamp,
            size,
            read_only: self.read_only,
            identity_is_proof: self.identity.is_proof,
            former_identity: self.identity.former.clone(),
            volatile: self.volatile,
            fast_zero: self.fast_zero.load(Relaxed),
        }
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        Box::pin(async move {
            self.check(offset, total_len(&bufs))?;
            self.read_any(offset, bufs).await
        })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.check_writable(offset, total_len(&data))?;
            self.write_any(offset, data).await
        })
    }

    fn write_through(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.check_writable(offset, total_len(&data))?;
            match self.write_aligned_through(offset, data).await {
                Ok(written) => written,
                Err(data) => {
                    self.write_any(offset, data).await?;
                    self.flush().await
                }
            }
        })
    }

    fn allocates_on_write(&self) -> bool {
        self.regular
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.check_writable(offset, len)?;
            let _turn = self.zeroings.acquire().await;
            self.zero_any(offset..offset + len, how).await
        })
    }

    fn zero_fast(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            self.check_writable(offset, len)?;
            self.zero_if_fast(offset..offset + len).await
        })
    }

    /// A block device's write-zeroes command may well allocate.
    fn zeroing_discards(&self) -> bool {
        self.regular && self.fast_zero.load(Relaxed)
    }

    fn discard(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            self.check_writable(offset, len)?;
            self.discard_any(offset..offset + len).await
        })
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if self.read_only {
                return Ok(());
            }
            self.flushes.flush(&self.file, self.use_ring).await
        })
    }

    fn extent(&self, offset: u64, len: u64) -> IoFuture<'_, Extent> {
        Box::pin(async move {
            self.check(offset, len)?;
            if !self.regular {
                return Ok(Extent { len, hole: false });
            }
            let find = move |file: &File| find_extent(file, offset, len);
            self.file.blocking(find).await
        })
    }
}

fn find_extent(file: &File, offset: u64, len: u64) -> Extent {
    let (hole, end) = match seek(file, SeekFrom::Data(offset)) {
        Ok(data) if data > offset => (true, Some(data)),
        Err(Errno::NXIO) => (true, None),
        Ok(_) => (false, seek(file, SeekFrom::Hole(offset)).ok()),
        Err(_) => (false, None),
    };
    let end = end.filter(|&end| end > offset);
    let len = end.map_or(len, |end| len.min(end - offset));
    Extent { len, hole }
}
