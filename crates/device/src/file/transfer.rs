//! Reads and writes of any shape, on a file that takes only aligned ones.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::FileDevice;
use super::range_lock::{Access, RangeGuard};
use crate::Buf;
use crate::ranges::{lay_over, total_len};
use crate::syscall::{Action, Syscall};

impl FileDevice {
    pub(super) async fn read_any(&self, offset: u64, mut bufs: Vec<Buf>) -> io::Result<Vec<Buf>> {
        let len = total_len(&bufs);
        if len == 0 || self.is_aligned(offset, &bufs) {
            return self.read_aligned(offset, bufs, len).await;
        }
        let sectors = self.sectors_of(offset..offset + len);
        let lead = offset - sectors.start;
        let bounce = Buf::spanning((sectors.end - sectors.start) as usize);
        let bounce = self.read_aligned(sectors.start, bounce, lead + len).await?;
        lay_over(&mut bufs, offset, &bounce, sectors.start);
        Ok(bufs)
    }

    pub(super) async fn write_any(&self, offset: u64, mut data: Vec<Bytes>) -> io::Result<()> {
        let range = offset..offset + total_len(&data);
        if range.is_empty() {
            return Ok(());
        }
        if self.is_aligned(offset, &data) {
            let guard = self.locks.lock(range, Access::Shared).await;
            return self.write_aligned(offset, data, guard).await;
        }
        let sectors = self.sectors_of(range.clone());
        if sectors.end > self.measure.size() {
            let split = offset.max(sectors.end - self.alignment);
            let last = split_off(&mut data, (range.end - split) as usize);
            self.write_last_sector(split, last).await?;
            return Box::pin(self.write_any(offset, data)).await;
        }
        let access = if sectors == range {
            Access::Shared
        } else {
            Access::Exclusive
        };
        let guard = self.locks.lock(sectors.clone(), access).await;
        let mut bounce = Buf::spanning((sectors.end - sectors.start) as usize);
        let first = (offset > sectors.start).then_some(sectors.start);
        let last = (range.end < sectors.end).then_some(sectors.end - self.alignment);
        let partial = [first, last.filter(|&last| Some(last) != first)];
        for sector in partial.into_iter().flatten() {
            let old = Buf::spanning(self.alignment as usize);
            let old = self.read_aligned(sector, old, self.alignment).await?;
            lay_over(&mut bounce, sectors.start, &old, sector);
        }
        lay_over(&mut bounce, sectors.start, &data, offset);
        let bounce = bounce.into_iter().map(Buf::freeze).collect();
        self.write_aligned(sectors.start, bounce, guard).await
    }

    /// Gives the data back unless it can go past the page cache as it is.
    pub(super) async fn write_aligned_through(
        &self,
        offset: u64,
        data: Vec<Bytes>,
    ) -> Result<io::Result<()>, Vec<Bytes>> {
        if !self.is_direct() || !self.is_aligned(offset, &data) {
            return Err(data);
        }
        let len = total_len(&data);
        let guard = self.locks.lock(offset..offset + len, Access::Shared).await;
        let written = self.transfer(offset, Action::WriteThrough(data), len, Some(guard));
        Ok(written.await.map(drop))
    }

    /// A direct write of the whole sector would grow the file. The page cache is coherent with
    /// direct writes unless they run together, and its pages can be of any size, so all wait.
    async fn write_last_sector(&self, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        let file = self.buffered.as_ref().ok_or(ErrorKind::InvalidInput)?;
        let guard = self.locks.lock(0..u64::MAX, Access::Exclusive).await;
        file.blocking(move |file| {
            let _guard = guard;
            file.write_all_at(&bytes, offset)
        })
        .await?
    }

    fn is_aligned(&self, offset: u64, pieces: &[impl AsRef<[u8]>]) -> bool {
        let bits = pieces
            .iter()
            .map(AsRef::as_ref)
            .fold(offset, |bits, piece| {
                bits | piece.as_ptr().addr() as u64 | piece.len() as u64
            });
        bits & (self.alignment - 1) == 0
    }

    fn sectors_of(&self, range: Range<u64>) -> Range<u64> {
        range.start - range.start % self.alignment..range.end.next_multiple_of(self.alignment)
    }

    /// The file may end anywhere after the `needed` bytes.
    async fn read_aligned(&self, offset: u64, bufs: Vec<Buf>, needed: u64) -> io::Result<Vec<Buf>> {
        let action = Action::Read(bufs);
        match self.transfer(offset, action, needed, None).await? {
            Action::Read(bufs) => Ok(bufs),
            _ => unreachable!("a call comes back as it went"),
        }
    }

    async fn write_aligned(
        &self,
        offset: u64,
        data: Vec<Bytes>,
        guard: Arc<RangeGuard>,
    ) -> io::Result<()> {
        let len = total_len(&data);
        self.transfer(offset, Action::Write(data), len, Some(guard))
            .await
            .map(drop)
    }

    /// Repeats the call until `needed` bytes are done.
    async fn transfer(
        &self,
        offset: u64,
        action: Action,
        needed: u64,
        guard: Option<Arc<dyn Send + Sync>>,
    ) -> io::Result<Action> {
        let mut call = Syscall {
            file: self.file.clone(),
            action,
            offset,
            done: 0,
            _guard: guard,
        };
        let mut use_ring = self.use_ring;
        while (call.done as u64) < needed {
            let result;
            (result, call) = call.run(use_ring).await?;
            match result {
                Ok(count) if (call.done + count) as u64 >= needed => break,
                // Go on from a sector's start.
                Ok(count) => match count - count % self.alignment as usize {
                    0 => return Err(self.ended_early(call.position() + count as u64)),
                    whole => call.done += whole,
                },
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // Some kernels say so instead of waiting for a full device queue.
                Err(error) if error.kind() == ErrorKind::WouldBlock && use_ring => use_ring = false,
                Err(error) => return Err(error),
            }
        }
        Ok(call.action)
    }

    fn ended_early(&self, position: u64) -> io::Error {
        let size = self.measure.again().0;
        let message = format!("the transfer stopped at byte {position}; the size is now {size}");
        io::Error::new(ErrorKind::UnexpectedEof, message)
    }
}

/// Takes the last `len` bytes off `data`.
fn split_off(data: &mut Vec<Bytes>, len: usize) -> Vec<u8> {
    let mut tail = vec![0; len];
    let mut missing = len;
    while missing > 0
        && let Some(mut piece) = data.pop()
    {
        let taken = piece.split_off(piece.len().saturating_sub(missing));
        tail[missing - taken.len()..missing].copy_from_slice(&taken);
        missing -= taken.len();
        if !piece.is_empty() {
            data.push(piece);
        }
    }
    tail
}
