//! HOSD (Yang, Wu and Zhang, 2021): promotion after repeated use, and replacement in ARC's form.

use std::ops::Range;

use super::dram_split::DramSplit;
use super::recent::Recent;
use super::saved;
use crate::rule::Rule;
use crate::settings::Description;
use crate::{
    Access, Capacity, Heat, Leaving, Occupancy, Policy, PolicySettings, Queue, Tier, Verdict,
};

pub(super) const POLICY: Description = Description {
    name: "hosd",
    build: |settings, capacity| Box::new(Hosd::new(settings, capacity)),
    destaging: Rule::Valve,
    destages_on_logout: false,
};

const SAVED_AS: saved::Name = b"hosd\0\0\0\x01";

/// Runs are of blocks that are not cached, so nothing else bounds the memory that they take.
const MAX_RUNS: u64 = 1 << 21;

// The bits of a block's heat.
const PROMOTED: u8 = 1;
/// It is on the frequency list, not the recency list.
const FREQUENT: u8 = 2;
/// It was hit since it joined its list. It moves when reclaim reaches it.
const REFERENCED: u8 = 4;

#[derive(Clone, Copy, Default)]
struct Run {
    /// The low bits of the access clock.
    last: u32,
    accesses: u32,
}

/// The reuse distance, in multiples of the cache. It keeps moving the way that raises the hit ratio.
struct Distance {
    multiple: f64,
    step: f64,
    accesses: u64,
    hits: u64,
    last_ratio: f64,
}

impl Distance {
    const MIN: f64 = 0.25;
    const MAX: f64 = 4.0;

    fn new(fixed: Option<f64>) -> Self {
        let (multiple, step) = fixed.map_or((2.0, 1.25), |multiple| (multiple, 1.0));
        Self {
            multiple,
            step,
            accesses: 0,
            hits: 0,
            last_ratio: 0.0,
        }
    }

    fn adapts(&self) -> bool {
        self.step != 1.0
    }

    fn record(&mut self, hit: bool, epoch: u64) {
        self.accesses += 1;
        self.hits += u64::from(hit);
        if self.accesses >= epoch && self.adapts() {
            let ratio = self.hits as f64 / self.accesses as f64;
            if ratio < self.last_ratio {
                self.step = self.step.recip();
            }
            self.multiple = (self.multiple * self.step).clamp(Self::MIN, Self::MAX);
            (self.accesses, self.hits, self.last_ratio) = (0, 0, ratio);
        }
    }
}

pub(super) struct Hosd {
    threshold: u32,
    distance: Distance,
    clock: u32,
    runs: Recent<Run>,
    /// The volume's part of the cache: all of it, until flash is full.
    size: u64,
    /// Blocks on the recency list, and how many ghost hits say there should be.
    recency: u64,
    recency_target: u64,
    recency_ghosts: Recent<()>,
    frequency_ghosts: Recent<()>,
    dram: DramSplit,
}

impl Hosd {
    pub fn new(settings: &PolicySettings, capacity: Capacity) -> Self {
        let size = capacity.dram_blocks + capacity.flash_blocks;
        Self {
            threshold: settings.hosd_threshold,
            distance: Distance::new(settings.hosd_distance.0),
            clock: 0,
            runs: Recent::default(),
            size,
            recency: 0,
            recency_target: size / 2,
            recency_ghosts: Recent::default(),
            frequency_ghosts: Recent::default(),
            dram: DramSplit::default(),
        }
    }

    fn reach(&self) -> u64 {
        (self.size as f64 * self.distance.multiple) as u64
    }

    /// The block's accesses so far, each within the reuse distance of the next and of now.
    fn run(&self, block: u64) -> u32 {
        let near = |run: &Run| u64::from(self.clock.wrapping_sub(run.last)) < self.reach();
        self.runs
            .get(block)
            .filter(near)
            .map_or(0, |run| run.accesses)
    }

    /// Whether the block was a ghost. If so its list grows, as in ARC.
    fn revive(&mut self, block: u64) -> bool {
        let step = |other: &Recent<()>, own: &Recent<()>| (other.len() / (own.len() + 1)).max(1);
        if self.recency_ghosts.remove(block).is_some() {
            let step = step(&self.frequency_ghosts, &self.recency_ghosts);
            self.recency_target = (self.recency_target + step).min(self.size);
        } else if self.frequency_ghosts.remove(block).is_some() {
            let step = step(&self.recency_ghosts, &self.frequency_ghosts);
            self.recency_target = self.recency_target.saturating_sub(step);
        } else {
            return false;
        }
        true
    }

    fn bury(&mut self, block: u64, frequent: bool) {
        let ghosts = if frequent {
            &mut self.frequency_ghosts
        } else {
            &mut self.recency_ghosts
        };
        ghosts.insert(block, (), self.size / 2);
    }
}

impl Policy for Hosd {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        self.dram.access(access);
        self.distance
            .record(access.found != Tier::Origin, self.size);
        if access.on_flash {
            heat.0 |= REFERENCED;
            self.clock = self.clock.wrapping_add(1);
            return;
        }
        let accesses = self.run(access.block).saturating_add(1);
        self.clock = self.clock.wrapping_add(1);
        self.runs.insert(
            access.block,
            Run {
                last: self.clock,
                accesses,
            },
            self.reach().min(MAX_RUNS),
        );
        if self.revive(access.block) {
            heat.0 |= PROMOTED | FREQUENT;
        } else if accesses > self.threshold {
            heat.0 |= PROMOTED;
        }
    }

    fn writes_around(&mut self, mut blocks: Range<u64>, _: u32) -> bool {
        let ghosts = [&self.recency_ghosts, &self.frequency_ghosts];
        let is_ghost = |block| ghosts.iter().any(|list| list.get(block).is_some());
        blocks.all(|block| self.run(block) < self.threshold && !is_ghost(block))
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        if !occupancy.flash_has_room {
            self.size = occupancy.probation + occupancy.copies + occupancy.flash_blocks;
        }
        self.dram.queue(occupancy)
    }

    fn leave_dram(&mut self, leaving: &Leaving, heat: &mut Heat, _: &Occupancy) -> Verdict {
        match (leaving.referenced, heat.0 & PROMOTED != 0) {
            (true, _) => Verdict::Stay,
            (false, true) => Verdict::Flash,
            (false, false) => Verdict::Drop,
        }
    }

    fn stored(&mut self, block: u64, heat: &mut Heat) {
        heat.0 = heat.0 & FREQUENT | PROMOTED;
        self.restore(block, *heat);
    }

    fn keep(&mut self, _: u64, heat: &mut Heat, occupancy: &Occupancy) -> bool {
        self.recency = self.recency.min(occupancy.flash_blocks);
        let frequent = heat.0 & FREQUENT != 0;
        if heat.0 & REFERENCED != 0 {
            self.recency = self.recency.saturating_sub(u64::from(!frequent));
            *heat = Heat(PROMOTED | FREQUENT);
            return true;
        }
        // Victims come from the list that is over its target. Sparing the other costs rewrites,
        // so it is spared only while it is the smaller half.
        let frequency = occupancy.flash_blocks - self.recency;
        if frequent {
            self.recency > self.recency_target && frequency < self.recency
        } else {
            self.recency <= self.recency_target && self.recency < frequency
        }
    }

    fn evicted(&mut self, block: u64, heat: Heat, tier: Tier) {
        if tier == Tier::Flash {
            let frequent = heat.0 & FREQUENT != 0;
            self.recency = self.recency.saturating_sub(u64::from(!frequent));
            self.bury(block, frequent);
        }
    }

    fn restore(&mut self, _: u64, heat: Heat) {
        self.recency += u64::from(heat.0 & FREQUENT == 0);
    }

    fn save(&self, limit: usize) -> Vec<u8> {
        let words = [self.recency_target, self.distance.multiple.to_bits()]
            .into_iter()
            .chain(self.frequency_ghosts.blocks().map(|block| block << 1 | 1))
            .chain(self.recency_ghosts.blocks().map(|block| block << 1));
        saved::encode(SAVED_AS, words, limit)
    }

    fn load(&mut self, bytes: &[u8]) {
        let mut words = saved::decode(SAVED_AS, bytes);
        let (Some(target), Some(multiple)) = (words.next(), words.next().map(f64::from_bits))
        else {
            return;
        };
        self.recency_target = target.min(self.size);
        if self.distance.adapts() && (Distance::MIN..=Distance::MAX).contains(&multiple) {
            self.distance.multiple = multiple;
        }
        words.for_each(|word| self.bury(word >> 1, word & 1 == 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accesses_that_never_repeat_take_bounded_memory() {
        let capacity = Capacity {
            block_size: 4096,
            dram_blocks: 1 << 10,
            flash_blocks: 1 << 30,
            volume_blocks: 1 << 40,
        };
        let mut hosd = Hosd::new(&PolicySettings::default(), capacity);
        for block in 0..2 * MAX_RUNS + 10 {
            let access = Access {
                block,
                write: false,
                found: Tier::Origin,
                on_flash: false,
                request_pages: 1,
                now: Default::default(),
            };
            hosd.access(&access, &mut Heat(0));
        }
        assert!(hosd.runs.len() <= 2 * MAX_RUNS);
    }

    #[test]
    fn the_distance_turns_round_when_the_hit_ratio_falls() {
        let after = |mut distance: Distance| {
            [5, 6, 4, 5].map(|hits| {
                (0..10).for_each(|access| distance.record(access < hits, 10));
                (distance.multiple * 1000.0).round()
            })
        };
        assert_eq!(after(Distance::new(None)), [2500.0, 3125.0, 2500.0, 2000.0]);
        assert_eq!(after(Distance::new(Some(0.1))), [100.0; 4]);
    }
}
