//! Zeroing, by the cheapest means that the device has.

use std::io;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, retry_on_intr};

use super::FileDevice;
use super::range_lock::Access;
use crate::syscall::blocking;
use crate::{Buf, Zeroing};

/// Less than a page is written, which keeps the page cache out of it.
const PAGE: u64 = 4096;
const WRITE_STEP: u64 = 4 << 20;

static ZEROES: LazyLock<Bytes> = LazyLock::new(|| Buf::zeroed(Buf::MAX_LEN).freeze());

impl FileDevice {
    pub(super) async fn zero_any(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        let unit = self.alignment.max(PAGE);
        let whole = range.start.next_multiple_of(unit)..range.end / unit * unit;
        if whole.is_empty() {
            return self.write_zeroes(range).await;
        }
        self.write_zeroes(range.start..whole.start).await?;
        self.write_zeroes(whole.end..range.end).await?;
        if how == Zeroing::Deallocate {
            if self.fallocate(FallocateFlags::PUNCH_HOLE, &whole).await? {
                return Ok(());
            }
            self.fast_zero.store(false, Relaxed);
        }
        // On a block device this is BLKZEROOUT.
        if self.fallocate(FallocateFlags::ZERO_RANGE, &whole).await? {
            return Ok(());
        }
        self.write_zeroes(whole).await
    }

    /// False if the device has no such mode.
    async fn fallocate(&self, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let guard = self.locks.lock(range.clone(), Access::Shared).await;
        let (file, offset, len) = (self.file.clone(), range.start, range.end - range.start);
        let outcome = blocking(move || {
            let _guard = guard;
            retry_on_intr(|| fallocate(&*file, mode | FallocateFlags::KEEP_SIZE, offset, len))
        });
        match outcome.await? {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NODEV | Errno::INVAL) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    async fn write_zeroes(&self, range: Range<u64>) -> io::Result<()> {
        for start in range.clone().step_by(WRITE_STEP as usize) {
            let len = WRITE_STEP.min(range.end - start) as usize;
            let starts = (0..len).step_by(ZEROES.len());
            let pieces = starts.map(|at| ZEROES.slice(..ZEROES.len().min(len - at)));
            self.write_any(start, pieces.collect()).await?;
        }
        Ok(())
    }
}
