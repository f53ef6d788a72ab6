//! A volatile write cache: which versions of each sector a power cut can leave behind.

use std::collections::VecDeque;
use std::ops::Range;

use fastrand::Rng;

use super::pages::{Pages, SECTOR};

/// Bounds the work of tearing a huge zeroing. Up to 1 MiB, every sector has its own fate.
const MAX_TORN_PIECES: u64 = 2048;

pub(super) struct WriteCache {
    durable: Pages,
    /// In the order they took effect. A flushed change waits here behind unflushed ones.
    changes: VecDeque<Change>,
    completions: u64,
}

struct Change {
    request: u64,
    /// Whole sectors, as they were just after the change.
    range: Range<u64>,
    image: Pages,
    /// Its place in the order of completion.
    completed: Option<u64>,
    flushed: bool,
}

/// The writes that had completed when a flush began.
#[derive(Clone, Copy, Default)]
pub(super) struct Coverage(u64);

impl Change {
    fn is_in(&self, coverage: Coverage) -> bool {
        self.completed.is_some_and(|place| place < coverage.0)
    }
}

impl WriteCache {
    pub fn new(durable: Pages) -> Self {
        Self {
            durable,
            changes: VecDeque::new(),
            completions: 0,
        }
    }

    pub fn record(&mut self, request: u64, range: Range<u64>, current: &Pages) {
        let range = range.start / SECTOR * SECTOR..range.end.next_multiple_of(SECTOR);
        self.changes.push_back(Change {
            request,
            image: current.snapshot(&range),
            range,
            completed: None,
            flushed: false,
        });
    }

    pub fn complete(&mut self, request: u64) {
        if let Some(change) = self.changes.iter_mut().rfind(|c| c.request == request) {
            change.completed = Some(self.completions);
            self.completions += 1;
        }
    }

    pub fn coverage(&self) -> Coverage {
        Coverage(self.completions)
    }

    pub fn unflushed(&self) -> usize {
        self.changes.iter().filter(|c| !c.flushed).count()
    }

    pub fn flush(&mut self, coverage: Coverage, only: Option<u64>) {
        for change in &mut self.changes {
            change.flushed |= change.is_in(coverage) && only.is_none_or(|id| id == change.request);
        }
        while let Some(change) = self.changes.pop_front_if(|c| c.flushed) {
            self.durable.copy_from(&change.image, change.range);
        }
    }

    /// Forgets the unflushed writes in `coverage`, and returns what the device then reads as.
    pub fn lose(&mut self, coverage: Coverage) -> Pages {
        self.changes.retain(|c| c.flushed || !c.is_in(coverage));
        let mut current = self.durable.clone();
        for change in &self.changes {
            current.copy_from(&change.image, change.range.clone());
        }
        current
    }

    /// Every stored version of the contents.
    pub fn versions(&mut self) -> impl Iterator<Item = &mut Pages> {
        let images = self.changes.iter_mut().map(|change| &mut change.image);
        images.chain([&mut self.durable])
    }

    /// Returns what is left. Each sector ends up as any one of its versions since the last
    /// flushed one, which is all that reordering and tearing can do.
    pub fn power_cut(&mut self, rng: &mut Rng) -> Pages {
        // Independent coins would almost never keep, or drop, all of many writes.
        let keep_percent = [0, 10, 50, 50, 90, 100][rng.usize(..6)];
        let tear_percent = [0, 10, 50][rng.usize(..3)];
        for change in self.changes.drain(..) {
            if !change.flushed && rng.u8(..100) < tear_percent {
                tear(&change, &mut self.durable, rng);
            } else if change.flushed || rng.u8(..100) < keep_percent {
                self.durable.copy_from(&change.image, change.range);
            }
        }
        self.durable.clone()
    }
}

fn tear(change: &Change, durable: &mut Pages, rng: &mut Rng) {
    let Range { start, end } = change.range;
    let sectors = (end - start) / SECTOR;
    let cut = start + rng.u64(..=sectors) * SECTOR;
    match rng.u8(..3) {
        0 => durable.copy_from(&change.image, start..cut),
        1 => durable.copy_from(&change.image, cut..end),
        _ => {
            let piece = sectors.div_ceil(MAX_TORN_PIECES).max(1) * SECTOR;
            for at in (start..end).step_by(piece as usize) {
                if rng.bool() {
                    durable.copy_from(&change.image, at..end.min(at + piece));
                }
            }
        }
    }
}
