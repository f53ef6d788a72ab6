//! CVSL (Jia, Zhu and Gu): a warm tier of regions, metadata only, decides what may enter flash.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::dram_split::DramSplit;
use super::saved;
use crate::rule::Rule;
use crate::settings::Description;
use crate::{
    Access, Auto, Capacity, Heat, Leaving, Occupancy, Policy, PolicySettings, Queue, Verdict,
};

pub(super) const POLICY: Description = Description {
    name: "cvsl",
    build: |settings, capacity| Box::new(Cvsl::new(settings, capacity)),
    destaging: Rule::Gathered,
    destages_on_logout: false,
};

const SAVED_AS: saved::Name = b"cvsl\0\0\0\x01";
/// A pass comes early once this many regions have been counted.
const MAX_COUNTED_REGIONS: usize = 1 << 15;

// A block's heat: two flags over its count of hits.
const ADMITTED: u8 = 0x80;
const RECENT: u8 = 0x40;
const HITS: u8 = 0x3f;
/// Hits, halved at each lap, that keep a block off the cold end of the LFU list.
const FREQUENT_HITS: u8 = 2;

#[derive(Clone, Copy, Default)]
struct Region {
    reads: u32,
    writes: u32,
    last_access: Duration,
}

impl Region {
    fn warmth(&self) -> (u64, Duration) {
        (
            u64::from(self.reads) + u64::from(self.writes),
            self.last_access,
        )
    }
}

/// The two marks of reads, or of writes, in one pass.
struct Marks {
    high: Auto<u32>,
    low: Auto<u32>,
    average: f64,
}

impl Marks {
    /// The average itself counts as above, or an even load would promote nothing.
    fn above(&self, count: u32) -> bool {
        self.high
            .0
            .map_or(count > 0 && f64::from(count) >= self.average, |high| {
                count > high
            })
    }

    fn below(&self, count: u32) -> bool {
        count == 0 || f64::from(count) < self.low.0.map_or(self.average, f64::from)
    }
}

pub(super) struct Cvsl {
    settings: PolicySettings,
    region_shift: u32,
    /// The regions accessed since the last pass.
    counted: FxHashMap<u64, Region>,
    /// The warm tier: each region with the time of its last access before this period.
    warm: BTreeMap<u64, Duration>,
    /// The same regions, in the order in which passes look at them.
    rota: VecDeque<u64>,
    warm_limit: usize,
    next_pass: Option<Duration>,
    dram: DramSplit,
}

impl Cvsl {
    pub fn new(settings: &PolicySettings, capacity: Capacity) -> Self {
        let region_blocks = (settings.cvsl_region_size.0 / u64::from(capacity.block_size)).max(1);
        let regions = capacity.volume_blocks.div_ceil(region_blocks);
        Self {
            settings: settings.clone(),
            region_shift: region_blocks.ilog2(),
            counted: FxHashMap::default(),
            warm: BTreeMap::new(),
            rota: VecDeque::new(),
            warm_limit: settings.cvsl_warm_share.of(regions).max(1) as usize,
            next_pass: None,
            dram: DramSplit::default(),
        }
    }

    fn is_warm(&self, block: u64) -> bool {
        self.warm.contains_key(&(block >> self.region_shift))
    }

    fn add_warm(&mut self, region: u64, last_access: Duration) {
        if self.warm.len() < self.warm_limit && self.warm.insert(region, last_access).is_none() {
            self.rota.push_back(region);
        }
    }

    fn pass(&mut self) {
        let counted = std::mem::take(&mut self.counted);
        let marks = |high, low, count: fn(&Region) -> u32| {
            let total: f64 = counted
                .values()
                .map(|region| f64::from(count(region)))
                .sum();
            Marks {
                high,
                low,
                average: total / counted.len().max(1) as f64,
            }
        };
        let settings = &self.settings;
        let reads = marks(settings.cvsl_read_high, settings.cvsl_read_low, |region| {
            region.reads
        });
        let writes = marks(
            settings.cvsl_write_high,
            settings.cvsl_write_low,
            |region| region.writes,
        );

        let mut up = Vec::new();
        for (&number, region) in &counted {
            if let Some(last_access) = self.warm.get_mut(&number) {
                *last_access = region.last_access;
            } else if reads.above(region.reads) || writes.above(region.writes) {
                up.push((Reverse(region.warmth()), number));
            }
        }
        up.sort_unstable();
        up.truncate(self.settings.cvsl_pass_limit as usize);

        let (held, limit) = (self.warm.len() * 100, self.warm_limit);
        if held > limit * 95 {
            up.clear();
        }
        if held >= limit * 60 {
            // As many as are coming up, or enough for the next pass to promote again.
            let room = up
                .len()
                .max(self.warm.len().saturating_sub(limit * 90 / 100));
            let cold = |region: &Region| reads.below(region.reads) && writes.below(region.writes);
            self.demote(room, &counted, cold);
        }
        for (Reverse((_, last_access)), number) in up {
            self.add_warm(number, last_access);
        }
    }

    /// Looks at the next regions of the rota, and demotes the coldest `wanted` of the cold ones.
    fn demote(
        &mut self,
        wanted: usize,
        counted: &FxHashMap<u64, Region>,
        cold: impl Fn(&Region) -> bool,
    ) {
        let looked_at = self.rota.len().min(self.settings.cvsl_pass_limit as usize);
        let mut down = Vec::new();
        for number in self.rota.drain(..looked_at).collect::<Vec<_>>() {
            let region = counted.get(&number).copied().unwrap_or_default();
            if cold(&region) {
                down.push((region.warmth().0, self.warm[&number], number));
            } else {
                self.rota.push_back(number);
            }
        }
        down.sort_unstable();
        for (rank, (_, _, number)) in down.into_iter().enumerate() {
            if rank < wanted {
                self.warm.remove(&number);
            } else {
                self.rota.push_back(number);
            }
        }
    }
}

impl Policy for Cvsl {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        self.dram.access(access);
        let next_pass = access.now.saturating_add(self.settings.cvsl_period.0);
        if access.now >= *self.next_pass.get_or_insert(next_pass)
            || self.counted.len() >= MAX_COUNTED_REGIONS
        {
            self.pass();
            self.next_pass = Some(next_pass);
        }
        let region = self
            .counted
            .entry(access.block >> self.region_shift)
            .or_default();
        let count = if access.write {
            &mut region.writes
        } else {
            &mut region.reads
        };
        *count = count.saturating_add(1);
        region.last_access = access.now;
        if access.on_flash {
            heat.0 = ADMITTED | RECENT | ((heat.0 & HITS) + 1).min(HITS);
        } else if heat.0 & ADMITTED == 0 && self.is_warm(access.block) {
            heat.0 |= ADMITTED;
        }
    }

    fn writes_around(&mut self, blocks: Range<u64>, _: u32) -> bool {
        let last_block = blocks.end.saturating_sub(1).max(blocks.start);
        let regions = blocks.start >> self.region_shift..=last_block >> self.region_shift;
        self.warm.range(regions).next().is_none()
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        self.dram.queue(occupancy)
    }

    fn leave_dram(&mut self, leaving: &Leaving, heat: &mut Heat, _: &Occupancy) -> Verdict {
        match (leaving.referenced, heat.0 & ADMITTED != 0) {
            (true, _) => Verdict::Stay,
            (false, true) => Verdict::Flash,
            (false, false) => Verdict::Drop,
        }
    }

    /// A block goes only when it is at the cold end of both the LRU and the LFU list.
    fn keep(&mut self, _: u64, heat: &mut Heat, _: &Occupancy) -> bool {
        let (recent, hits) = (heat.0 & RECENT != 0, heat.0 & HITS);
        heat.0 = ADMITTED | (hits / 2);
        recent || hits >= FREQUENT_HITS
    }

    /// After a crash, the regions of what is on flash are the best guess at the warm tier.
    fn restore(&mut self, block: u64, _: Heat) {
        self.add_warm(block >> self.region_shift, Duration::ZERO);
    }

    fn save(&self, limit: usize) -> Vec<u8> {
        saved::encode(
            SAVED_AS,
            self.rota.iter().map(|region| region << self.region_shift),
            limit,
        )
    }

    fn load(&mut self, bytes: &[u8]) {
        let mut blocks = saved::decode(SAVED_AS, bytes).peekable();
        // The guess from what is on flash may have filled the tier.
        if blocks.peek().is_some() {
            self.warm.clear();
            self.rota.clear();
        }
        blocks.for_each(|block| self.restore(block, Heat(0)));
    }
}
