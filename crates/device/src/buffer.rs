//! Page-aligned buffers from a process-wide pool.
//!
//! The allocator would waste up to a page on each aligned allocation, so buffers are cut from
//! large mappings. The pool keeps what it was given: its size is the peak of what was in use.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::cell::RefCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};

const PAGE: usize = 4096;
const SLAB: usize = 2 << 20;
const CLASSES: usize = 5;

static FREE: [Mutex<Vec<Memory>>; CLASSES] = [const { Mutex::new(Vec::new()) }; CLASSES];

/// The start of `PAGE << class` initialised bytes that nothing else points to.
struct Memory(NonNull<u8>);

// SAFETY: a `Memory` is the only pointer to its bytes, like a `Box<[u8]>`.
unsafe impl Send for Memory {}
// SAFETY: as above; shared access only reads.
unsafe impl Sync for Memory {}

/// An exclusively owned, page-aligned buffer of at most [`Buf::MAX_LEN`] bytes.
pub struct Buf {
    memory: Memory,
    len: u32,
    class: u8,
}

impl Buf {
    pub const MAX_LEN: usize = PAGE << (CLASSES - 1);

    /// A buffer that still holds its last user's bytes: fill it before anyone else sees it.
    pub fn new(len: usize) -> Self {
        assert!(len <= Self::MAX_LEN, "buffer of {len} bytes");
        let class = len.div_ceil(PAGE).next_power_of_two().ilog2() as usize;
        let memory = with_stock(|stock| stock.take(class));
        Self {
            memory,
            len: len as u32,
            class: class as u8,
        }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buf = Self::new(len);
        buf.fill(0);
        buf
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buf = Self::new(bytes.len());
        buf.copy_from_slice(bytes);
        buf
    }

    /// As few unfilled buffers as hold `len` bytes together.
    pub fn spanning(len: usize) -> Vec<Self> {
        let starts = (0..len).step_by(Self::MAX_LEN);
        starts
            .map(|start| Self::new(Self::MAX_LEN.min(len - start)))
            .collect()
    }

    /// Shares the buffer. It returns to the pool when the last clone or slice is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

/// A thread's own free buffers, so that it seldom needs the pool's lock.
#[derive(Default)]
struct Stock([Vec<Memory>; CLASSES]);

impl Stock {
    /// How many go to or from the pool at once.
    fn batch(class: usize) -> usize {
        (256 << 10) / (PAGE << class)
    }

    fn take(&mut self, class: usize) -> Memory {
        let own = &mut self.0[class];
        if own.is_empty() {
            let mut free = FREE[class].lock();
            if free.is_empty() {
                free.extend(new_slab(PAGE << class));
            }
            let first = free.len().saturating_sub(Self::batch(class));
            own.extend(free.drain(first..));
        }
        own.pop().expect("it has just been stocked")
    }

    fn put(&mut self, class: usize, memory: Memory) {
        let own = &mut self.0[class];
        own.push(memory);
        if own.len() >= 2 * Self::batch(class) {
            FREE[class].lock().extend(own.drain(..Self::batch(class)));
        }
    }
}

impl Drop for Stock {
    fn drop(&mut self) {
        (FREE.iter().zip(&mut self.0)).for_each(|(free, own)| free.lock().append(own));
    }
}

fn with_stock<R>(work: impl Fn(&mut Stock) -> R) -> R {
    thread_local! {
        static STOCK: RefCell<Stock> = RefCell::default();
    }
    let own = STOCK.try_with(|stock| work(&mut stock.borrow_mut()));
    own.unwrap_or_else(|_thread_is_ending| work(&mut Stock::default()))
}

fn new_slab(piece: usize) -> impl Iterator<Item = Memory> {
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: a fresh anonymous mapping at an address of the kernel's choice aliases nothing.
    let mapped = unsafe { mmap_anonymous(ptr::null_mut(), SLAB, protection, MapFlags::PRIVATE) };
    let Some(slab) = mapped
        .ok()
        .and_then(|start| NonNull::new(start.cast::<u8>()))
    else {
        handle_alloc_error(Layout::new::<[u8; SLAB]>());
    };
    // SAFETY: the range is the mapping above, and this advice leaves its contents alone.
    // A kernel without huge pages refuses, which only costs speed.
    let _ = unsafe { madvise(slab.as_ptr().cast(), SLAB, Advice::LinuxHugepage) };
    // Descending, so that buffers taken one after the other are adjacent.
    (0..SLAB / piece).rev().map(move |index| {
        // SAFETY: the offset lies inside the mapping, which is never unmapped.
        Memory(unsafe { slab.add(index * piece) })
    })
}

impl Drop for Buf {
    fn drop(&mut self) {
        with_stock(|stock| stock.put(self.class.into(), Memory(self.memory.0)));
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `len` is within the class's size, and the kernel initialised the mapping.
        unsafe { std::slice::from_raw_parts(self.memory.0.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` is the only way to these bytes.
        unsafe { std::slice::from_raw_parts_mut(self.memory.0.as_ptr(), self.len as usize) }
    }
}

impl AsRef<[u8]> for Buf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn live_buffers_are_aligned_and_never_overlap() {
        let lengths = [0, 1, 4096, 4097, 20_000, Buf::MAX_LEN];
        let bufs: Vec<Buf> = (0..1200)
            .map(|n| Buf::copy_of(&vec![n as u8; lengths[n % 6]]))
            .collect();
        for (n, buf) in bufs.iter().enumerate() {
            assert_eq!(buf.as_ptr() as usize % PAGE, 0);
            assert_eq!(**buf, vec![n as u8; lengths[n % 6]]);
        }
    }
}
