//! Finds the sequential streams among a volume's requests, for bypass and prefetch.

use std::ops::Range;

use crate::{Capacity, PolicySettings, Prefetch};

/// Streams followed at once.
const SLOTS: usize = 32;
const ADAPTIVE_MAX_BYTES: u64 = 1 << 20;

/// What to do about one request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advice {
    /// It is part of a long stream: keep it off flash.
    pub bypass: bool,
    /// Blocks to read ahead, within the volume; usually empty. Some may be cached already.
    pub prefetch: Range<u64>,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    bytes: u64,
    /// The first block that has not been prefetched.
    ahead: u64,
}

pub struct Streams {
    /// Where each stream's next request would start, doubled, plus one for writes.
    expected: [u64; SLOTS],
    streams: [Stream; SLOTS],
    hand: usize,
    prefetch: Prefetch,
    cutoff: u64,
    block_shift: u32,
    volume_blocks: u64,
    max_window: u64,
    used: u64,
    wasted: u64,
}

impl Streams {
    /// Make a new one when the settings or the volume's size change.
    pub fn new(settings: &PolicySettings, capacity: Capacity) -> Self {
        let block_shift = capacity.block_size.ilog2();
        Self {
            expected: [u64::MAX; SLOTS],
            streams: [Stream::default(); SLOTS],
            hand: 0,
            prefetch: settings.prefetch,
            cutoff: settings.sequential_cutoff.0.map_or(u64::MAX, |size| size.0),
            block_shift,
            volume_blocks: capacity.volume_blocks,
            max_window: (Prefetch::MAX_BYTES >> block_shift).min(capacity.dram_blocks / 8),
            used: 0,
            wasted: 0,
        }
    }

    /// Reports every client read and write, hit or miss, in bytes.
    pub fn request(&mut self, offset: u64, length: u64, write: bool) -> Advice {
        let key = |offset: u64| offset << 1 | u64::from(write);
        let end = offset.saturating_add(length);
        let found = self.expected.iter().position(|&next| next == key(offset));
        let slot = found.unwrap_or_else(|| {
            self.hand = (self.hand + 1) % SLOTS;
            self.streams[self.hand] = Stream::default();
            self.hand
        });
        self.expected[slot] = key(end);
        let stream = &mut self.streams[slot];
        let bypass = stream.bytes >= self.cutoff;
        stream.bytes = stream.bytes.saturating_add(length);
        if write || found.is_none() {
            return Advice {
                bypass,
                prefetch: 0..0,
            };
        }

        let bytes = match self.prefetch {
            Prefetch::Adaptive => stream.bytes.min(ADAPTIVE_MAX_BYTES),
            Prefetch::Fixed(size) => size.0,
            Prefetch::Multiple(times) => length.saturating_mul(times.into()),
            Prefetch::Off => 0,
        };
        let mut window = (bytes >> self.block_shift).min(self.max_window);
        if self.wasted > self.used {
            window /= 8;
        }
        let next = end.div_ceil(1 << self.block_shift);
        let start = stream.ahead.max(next);
        if start - next > window / 2 {
            return Advice {
                bypass,
                prefetch: 0..0,
            };
        }
        stream.ahead = (next + window).min(self.volume_blocks).max(start);
        Advice {
            bypass,
            prefetch: start..stream.ahead,
        }
    }

    /// Prefetched blocks were read by a client, for the first time.
    pub fn prefetch_used(&mut self, blocks: u64) {
        self.used += blocks;
        self.forget();
    }

    /// Prefetched blocks left the cache unread.
    pub fn prefetch_wasted(&mut self, blocks: u64) {
        self.wasted += blocks;
        self.forget();
    }

    fn forget(&mut self) {
        if self.used + self.wasted > 4096 {
            self.used /= 2;
            self.wasted /= 2;
        }
    }
}
