//! Plays the engine's part, one call at a time.

use std::collections::HashMap;
use std::time::Duration;

use hotplate_policy::*;

pub fn settings(entries: &[(&str, &str)]) -> PolicySettings {
    let mut settings = PolicySettings::default();
    for (key, text) in entries {
        settings.set(key, text).unwrap();
    }
    settings.validate().unwrap();
    settings
}

pub fn capacity(dram_blocks: u64, flash_blocks: u64, volume_blocks: u64) -> Capacity {
    Capacity {
        block_size: 4096,
        dram_blocks,
        flash_blocks,
        volume_blocks,
    }
}

pub struct Harness {
    pub policy: Box<dyn Policy>,
    pub occupancy: Occupancy,
    pub now: Duration,
    pub heat: HashMap<u64, Heat>,
    settings: PolicySettings,
    capacity: Capacity,
}

impl Harness {
    pub fn new(entries: &[(&str, &str)], capacity: Capacity) -> Self {
        let settings = settings(entries);
        Self {
            policy: settings.policy(capacity),
            occupancy: Occupancy {
                probation: capacity.dram_blocks,
                flash_blocks: capacity.flash_blocks,
                ..Occupancy::default()
            },
            now: Duration::ZERO,
            heat: HashMap::new(),
            settings,
            capacity,
        }
    }

    pub fn access(&mut self, block: u64, found: Tier, write: bool) {
        if found == Tier::Origin {
            self.heat.remove(&block);
        }
        let on_flash = found == Tier::Flash;
        let access = Access {
            block,
            write,
            found,
            on_flash,
            request_pages: 1,
            now: self.now,
        };
        self.policy
            .access(&access, self.heat.entry(block).or_default());
    }

    pub fn read(&mut self, block: u64, found: Tier) {
        self.access(block, found, false);
    }

    pub fn miss(&mut self, blocks: impl IntoIterator<Item = u64>) {
        blocks
            .into_iter()
            .for_each(|block| self.read(block, Tier::Origin));
    }

    /// Takes the block out of DRAM, and says whether it went to flash.
    pub fn admits(&mut self, block: u64) -> bool {
        let leaving = Leaving {
            block,
            dirty: false,
            on_flash: false,
            referenced: false,
        };
        let heat = self.heat.entry(block).or_default();
        let admitted = self.policy.leave_dram(&leaving, heat, &self.occupancy) != Verdict::Drop;
        if admitted {
            self.policy.stored(block, heat);
        } else {
            self.policy.evicted(block, *heat, Tier::Dram);
        }
        admitted
    }

    /// How many times reclaim rewrites the block before it is evicted.
    pub fn laps(&mut self, block: u64) -> usize {
        let heat = self.heat.entry(block).or_default();
        let laps = (0..100)
            .take_while(|_| self.policy.keep(block, heat, &self.occupancy))
            .count();
        self.policy.evicted(block, *heat, Tier::Flash);
        laps
    }

    /// A clean stop and a start, with these blocks on flash.
    pub fn restart(&mut self, on_flash: &[u64]) {
        let saved = self.policy.save(1 << 20);
        self.policy = self.settings.policy(self.capacity);
        on_flash
            .iter()
            .for_each(|block| self.policy.restore(*block, self.heat[block]));
        self.policy.load(&saved);
    }
}
