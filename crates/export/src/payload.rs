//! The data of a write, gathered straight into the buffers that the cache will keep.

use std::any::Any;
use std::ops::Range;

use hotplate_device::Buf;
use smallvec::SmallVec;

/// Made by [`Client::payload`](crate::Client::payload), and filled in order.
#[derive(Debug)]
pub struct Payload {
    offset: u64,
    len: usize,
    /// A buffer for each block touched so far, with the data at its place in the block.
    pub blocks: SmallVec<[Buf; 2]>,
    /// What the disk decided about the write before it gave it back, and must not decide twice.
    pub decision: Option<Box<dyn Any + Send + Sync>>,
    block_size: usize,
    filled: usize,
}

impl Payload {
    pub fn new(offset: u64, len: usize, block_size: usize) -> Self {
        Self {
            offset,
            len,
            blocks: SmallVec::new(),
            decision: None,
            block_size,
            filled: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + self.len as u64
    }

    /// Bytes still to come.
    pub fn missing(&self) -> usize {
        self.len - self.filled
    }

    /// Copies as much of `bytes` as is missing, and returns how much that was.
    pub fn push(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(self.missing());
        let mut rest = &bytes[..taken];
        while !rest.is_empty() {
            let position = self.offset as usize % self.block_size + self.filled;
            let (index, start) = (position / self.block_size, position % self.block_size);
            if index == self.blocks.len() {
                // The rest of a partial block reaches flash, so it must not be another's data.
                let whole = start == 0 && self.missing() >= self.block_size;
                let make = if whole { Buf::new } else { Buf::zeroed };
                self.blocks.push(make(self.block_size));
            }
            let (piece, later) = rest.split_at(rest.len().min(self.block_size - start));
            self.blocks[index][start..start + piece.len()].copy_from_slice(piece);
            self.filled += piece.len();
            rest = later;
        }
        taken
    }
}
