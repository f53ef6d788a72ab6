//! Learns how soon blocks of each class are read again, by following a sample of them.
//!
//! The sample is followed whether or not it stays cached, so refusing a class does not stop the
//! policy from finding out that it has become worth having.

use super::class::{CLASSES, Class};
use super::hash::{mix, scale};

/// Ages, in ticks, at which each span of a block's life ends.
const SPAN_ENDS: [u8; SPANS] = [1, 2, 4, 7, 11, 16, 24, 32, 48, 64, 96, 128, HORIZON];
const SPANS: usize = 13;
pub(super) const HORIZON: u8 = 192;
const MEMORY_TICKS: f32 = 64.0;

const WAYS: usize = 8;
/// 16 KiB, which is evidence enough for a cache of any size.
const MAX_SETS: u64 = 512;
/// Blocks of the cache for each set, while the sample is at its densest: half a byte a block.
const BLOCKS_PER_SET: u64 = 64;
const DENSEST: u64 = 32;

#[derive(Clone, Copy, Default)]
struct Followed {
    /// Zero for a free place.
    print: u16,
    class: Class,
    since: u8,
}

/// What became of the followed blocks of one class, in one span of age.
#[derive(Clone, Copy, Default)]
struct Tally {
    waited_ticks: f32,
    reads: f32,
    writes: f32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outlook {
    /// The chance that the block's next access is a read, and falls within the window.
    pub read: f32,
    /// The ticks of the window that are expected to pass before that read.
    pub wait: f32,
}

pub(super) struct Forecast {
    /// Empty until the first sampled access.
    sets: Vec<[Followed; WAYS]>,
    set_count: usize,
    /// One block in this many is followed. A power of two.
    one_in: u64,
    now: u8,
    tallies: [[Tally; SPANS]; CLASSES],
}

fn span(age: u8) -> usize {
    SPAN_ENDS.partition_point(|&end| end <= age)
}

impl Forecast {
    pub fn new(cache_blocks: u64) -> Self {
        let mut forecast = Self {
            sets: Vec::new(),
            set_count: (cache_blocks / BLOCKS_PER_SET).clamp(16, MAX_SETS) as usize,
            one_in: 1,
            now: 0,
            tallies: Default::default(),
        };
        forecast.fit(cache_blocks);
        forecast
    }

    /// Thins the sample until the table reaches back over several times the volume's share.
    pub fn fit(&mut self, share_blocks: u64) {
        let wanted = (share_blocks * DENSEST / (self.set_count as u64 * BLOCKS_PER_SET)).max(1);
        if !(self.one_in * 2 / 3..self.one_in * 2).contains(&wanted) {
            self.one_in = 1 << wanted.ilog2();
            self.sets.fill(Default::default());
        }
    }

    pub fn access(&mut self, block: u64, class: Class) {
        let hash = mix(!block);
        if (hash >> 16) & (self.one_in - 1) != 0 {
            return;
        }
        self.sets.resize(self.set_count, Default::default());
        let set = &mut self.sets[scale(hash, self.set_count)];
        let entry = Followed {
            print: (hash as u16).max(1),
            class,
            since: self.now,
        };
        let age = |known: &Followed| self.now.wrapping_sub(known.since);
        if let Some(known) = set.iter_mut().find(|known| known.print == entry.print) {
            let tally = &mut self.tallies[known.class.index()][span(age(known))];
            tally.reads += f32::from(!class.is_write());
            tally.writes += f32::from(class.is_write());
            tally.waited_ticks += tick_share(age(known)) / 2.0;
            *known = entry;
        } else if let Some(oldest) = set.iter_mut().max_by_key(|old| (old.print == 0, age(old))) {
            // Losing sight of a block biases nothing: it has been counted only while it waited.
            *oldest = entry;
        }
    }

    pub fn tick(&mut self) {
        for spans in &mut self.tallies {
            for (tally, end) in spans.iter_mut().zip(SPAN_ENDS) {
                // Evidence about old age comes slowly, so it is kept for longer.
                let fade = 1.0 - 1.0 / (MEMORY_TICKS + 2.0 * f32::from(end));
                // Left to fade for ever, a tally would reach the slow, subnormal floats.
                for count in [&mut tally.waited_ticks, &mut tally.reads, &mut tally.writes] {
                    *count = if *count < 1e-3 { 0.0 } else { *count * fade };
                }
            }
        }
        for known in self
            .sets
            .iter_mut()
            .flatten()
            .filter(|known| known.print != 0)
        {
            let age = self.now.wrapping_sub(known.since);
            self.tallies[known.class.index()][span(age)].waited_ticks += tick_share(age);
            if age + 1 == HORIZON {
                known.print = 0;
            }
        }
        self.now = self.now.wrapping_add(1);
    }

    /// For a block that has gone `age` ticks without an access, over the next `window` ticks.
    pub fn outlook(&self, class: Class, age: f32, window: f32) -> Outlook {
        let mut outlook = Outlook::default();
        let (mut untouched, mut start) = (1.0, 0.0f32);
        for (tally, end) in self.tallies[class.index()]
            .iter()
            .zip(SPAN_ENDS.map(f32::from))
        {
            let ticks = end.min(age + window) - start.max(age);
            start = end;
            if ticks <= 0.0 {
                continue;
            }
            // One imagined read stands in for missing evidence: recency and frequency both count.
            let imagined_wait = (end + 4.0) * 8.0 / f32::from(class.uses() + 1);
            let reads = tally.reads + 1.0;
            let accesses = reads + tally.writes;
            let rate = accesses / (tally.waited_ticks + imagined_wait);
            let touched = untouched * (1.0 - (-rate * ticks).exp());
            let read = touched * reads / accesses;
            outlook.wait += ticks * (1.0 - outlook.read - read / 2.0);
            outlook.read += read;
            untouched -= touched;
        }
        let unforeseen = age + window - age.max(HORIZON.into());
        outlook.wait += unforeseen.max(0.0) * (1.0 - outlook.read);
        outlook
    }

    pub fn save(&self) -> impl Iterator<Item = f32> {
        self.tallies
            .iter()
            .flatten()
            .flat_map(|t| [t.waited_ticks, t.reads, t.writes])
    }

    pub fn load(&mut self, mut saved: impl Iterator<Item = f32>) {
        for tally in self.tallies.iter_mut().flatten() {
            if let [Some(waited_ticks), Some(reads), Some(writes)] = [(); 3].map(|()| saved.next())
            {
                *tally = Tally {
                    waited_ticks,
                    reads,
                    writes,
                };
            }
        }
    }
}

/// On average a block arrives halfway through its first tick.
fn tick_share(age: u8) -> f32 {
    if age == 0 { 0.5 } else { 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_rates_give_the_exponential_law() {
        let mut forecast = Forecast::new(1000);
        forecast.tallies[0] = [Tally {
            waited_ticks: 1e8,
            reads: 3e6,
            writes: 1e6,
        }; SPANS];
        // Three quarters of the accesses are reads, and 1 − e^(−0.04·25) of the blocks have one.
        let outlook = forecast.outlook(Class::default(), 5.0, 25.0);
        assert!((outlook.read - 0.4741).abs() < 0.001, "{outlook:?}");
        // The integral of 1 − 0.75·(1 − e^(−0.04·t)) from 0 to 25.
        assert!((outlook.wait - 18.10).abs() < 0.1, "{outlook:?}");
    }

    #[test]
    fn it_learns_which_class_is_read_again_and_when() {
        let [reread, once, rewritten] = [1, 4, 16].map(|pages| Class::new(0, false, pages));
        let mut forecast = Forecast::new(32_000);
        for block in 0..300 * 250 {
            if block % 250 == 0 {
                forecast.tick();
            }
            let later = block + 20 * 250;
            forecast.access(later, reread);
            forecast.access(block, Class::new(1, false, 0));
            forecast.access(1 << 30 | later, once);
            forecast.access(2 << 30 | later, rewritten);
            forecast.access(2 << 30 | block, Class::new(1, true, 0));
        }
        let mut restarted = Forecast::new(32_000);
        restarted.load(forecast.save());
        let read = |class, window| restarted.outlook(class, 4.0, window).read;
        assert!(read(reread, 30.0) > 0.75);
        assert!(read(reread, 10.0) < 0.02);
        assert!(read(once, 30.0) < 0.02);
        assert!(read(rewritten, 30.0) < 0.02);
    }
}
