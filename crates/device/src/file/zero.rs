//! Zeroing and discarding, by the cheapest means that the device has.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, retry_on_intr};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use super::FileDevice;
use super::range_lock::Access;
use crate::blocking::blocking;
use crate::{Buf, Device, Zeroing};

/// Less than a page is written, which keeps the page cache out of it.
const PAGE: u64 = 4096;
const WRITE_STEP: u64 = 4 << 20;
/// From linux/fs.h.
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

static ZEROES: LazyLock<Bytes> = LazyLock::new(|| Buf::zeroed(Buf::MAX_LEN).freeze());

impl FileDevice {
    pub(super) async fn zero_any(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        let whole = self.whole_pages(&range);
        self.zero_edges(&range, how).await?;
        if whole.is_empty() || (how == Zeroing::Deallocate && self.punch_hole(&whole).await?) {
            return Ok(());
        }
        // On a block device this is BLKZEROOUT. In a file it would fill the holes.
        if !self.keeps_holes(how) && self.fallocate(FallocateFlags::ZERO_RANGE, &whole).await? {
            return Ok(());
        }
        self.overwrite(whole, how).await
    }

    pub(super) async fn zero_if_fast(&self, range: Range<u64>) -> io::Result<bool> {
        let whole = self.whole_pages(&range);
        let is_fast =
            self.fast_zero.load(Relaxed) && (whole.is_empty() || self.punch_hole(&whole).await?);
        if is_fast {
            self.zero_edges(&range, Zeroing::Deallocate).await?;
        }
        Ok(is_fast)
    }

    pub(super) async fn discard_any(&self, range: Range<u64>) -> io::Result<bool> {
        let whole = self.whole_pages(&range);
        if whole.is_empty() {
            Ok(false)
        } else if self.regular {
            self.punch_hole(&whole).await
        } else {
            self.call_on(&whole, discard_blocks).await
        }
    }

    /// Within `range`, even if there are none.
    fn whole_pages(&self, range: &Range<u64>) -> Range<u64> {
        let unit = self.alignment.max(PAGE);
        let start = range.start.next_multiple_of(unit).min(range.end);
        start..(range.end / unit * unit).max(start)
    }

    fn keeps_holes(&self, how: Zeroing) -> bool {
        self.regular && how == Zeroing::Deallocate
    }

    async fn zero_edges(&self, range: &Range<u64>, how: Zeroing) -> io::Result<()> {
        let whole = self.whole_pages(range);
        self.overwrite(range.start..whole.start, how).await?;
        self.overwrite(whole.end..range.end, how).await
    }

    /// On a block device this is its write-zeroes command, for which the kernel has no fallback.
    async fn punch_hole(&self, range: &Range<u64>) -> io::Result<bool> {
        let punched = self.fallocate(FallocateFlags::PUNCH_HOLE, range).await?;
        if !punched {
            self.fast_zero.store(false, Relaxed);
        }
        Ok(punched)
    }

    async fn fallocate(&self, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        let call = move |file: &File, offset, len| fallocate(file, mode, offset, len);
        self.call_on(range, call).await
    }

    /// False if the device has no such call.
    async fn call_on(
        &self,
        range: &Range<u64>,
        call: impl Fn(&File, u64, u64) -> Result<(), Errno> + Send + 'static,
    ) -> io::Result<bool> {
        let guard = self.locks.lock(range.clone(), Access::Shared).await;
        let (file, offset, len) = (self.file.clone(), range.start, range.end - range.start);
        let outcome = blocking(move || {
            let _guard = guard;
            retry_on_intr(|| call(&file, offset, len))
        });
        match outcome.await? {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NODEV | Errno::INVAL) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    async fn overwrite(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        if !self.keeps_holes(how) {
            return self.write_zeroes(range).await;
        }
        while !range.is_empty() {
            let extent = self.extent(range.start, range.end - range.start).await?;
            let end = range.start + extent.len;
            if !extent.hole {
                self.write_zeroes(range.start..end).await?;
            }
            range.start = end;
        }
        Ok(())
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

#[expect(unsafe_code, reason = "rustix has no wrapper for this ioctl")]
fn discard_blocks(device: &File, offset: u64, len: u64) -> Result<(), Errno> {
    // SAFETY: BLKDISCARD reads two 64-bit numbers through its argument, and writes no memory.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, len])) }
}
