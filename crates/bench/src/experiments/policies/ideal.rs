//! Textbook LRU and ARC over 4 KiB blocks: no overheads, and any access brings in a whole block.

use anyhow::Result;
use hotplate_sim::{Kind, Trace};
use lru::LruCache;

const BLOCK: u64 = 4096;

/// Blocks in order of use.
struct List(LruCache<u64, ()>);

impl Default for List {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

impl List {
    fn len(&self) -> f64 {
        self.0.len() as f64
    }

    fn remove(&mut self, block: u64) -> bool {
        self.0.pop(&block).is_some()
    }

    fn push(&mut self, block: u64) {
        self.0.put(block, ());
    }

    fn pop(&mut self) -> u64 {
        let oldest = self.0.pop_lru();
        oldest.expect("only a list with blocks is evicted from").0
    }
}

/// Named as in Megiddo and Modha, "ARC", FAST 2003, figure 4.
#[derive(Default)]
struct Arc {
    c: f64,
    p: f64,
    t1: List,
    t2: List,
    b1: List,
    b2: List,
}

impl Arc {
    fn hits(&mut self, x: u64) -> bool {
        let hit = self.t1.remove(x) || self.t2.remove(x);
        let (b1, b2) = (self.b1.len(), self.b2.len());
        if hit {
        } else if self.b1.remove(x) {
            self.p = (self.p + (b2 / b1).max(1.0)).min(self.c);
            self.replace(false);
        } else if self.b2.remove(x) {
            self.p = (self.p - (b1 / b2).max(1.0)).max(0.0);
            self.replace(true);
        } else {
            self.make_room_for_stranger();
            self.t1.push(x);
            return false;
        }
        self.t2.push(x);
        hit
    }

    fn make_room_for_stranger(&mut self) {
        let l1 = self.t1.len() + self.b1.len();
        let known = l1 + self.t2.len() + self.b2.len();
        if self.t1.len() == self.c {
            self.t1.pop();
        } else if known >= self.c {
            if l1 == self.c {
                self.b1.pop();
            } else if known == 2.0 * self.c {
                self.b2.pop();
            }
            self.replace(false);
        }
    }

    fn replace(&mut self, in_b2: bool) {
        let t1 = self.t1.len();
        if t1 > 0.0 && (t1 > self.p || (in_b2 && t1 == self.p) || self.t2.len() == 0.0) {
            self.b1.push(self.t1.pop());
        } else {
            self.b2.push(self.t2.pop());
        }
    }
}

/// Read miss ratios.
#[derive(Debug, PartialEq)]
pub struct Ideal {
    pub lru: f64,
    pub arc: f64,
}

impl Ideal {
    pub fn of(trace: &Trace, cache_bytes: u64) -> Result<Self> {
        let blocks = (cache_bytes / BLOCK).max(1) as f64;
        let (mut lru, mut arc) = (
            List::default(),
            Arc {
                c: blocks,
                ..Arc::default()
            },
        );
        let (mut reads, mut lru_misses, mut arc_misses) = (0u64, 0u64, 0u64);
        for request in trace.requests() {
            let request = request?;
            if matches!(request.kind, Kind::Flush | Kind::Discard) {
                continue;
            }
            let read = request.kind == Kind::Read;
            for block in request.offset / BLOCK..(request.offset + request.len).div_ceil(BLOCK) {
                reads += u64::from(read);
                arc_misses += u64::from(!arc.hits(block) && read);
                lru_misses += u64::from(!lru.remove(block) && read);
                lru.push(block);
                if lru.len() > blocks {
                    lru.pop();
                }
            }
        }
        let ratio = |misses: u64| misses as f64 / reads.max(1) as f64;
        Ok(Self {
            lru: ratio(lru_misses),
            arc: ratio(arc_misses),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hotplate_sim::Request;

    use super::*;

    #[test]
    fn arc_keeps_a_block_used_twice_through_a_scan_and_lru_does_not() {
        let read = |block| Request::new(Duration::ZERO, Kind::Read, block * BLOCK, BLOCK);
        let trace = Trace::from_requests("", [0, 0, 1, 2, 3, 4, 5, 0].map(read).into());
        let ideal = Ideal::of(&trace, 3 * BLOCK).unwrap();
        assert_eq!(
            ideal,
            Ideal {
                lru: 7.0 / 8.0,
                arc: 6.0 / 8.0
            }
        );
    }
}
