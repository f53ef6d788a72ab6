//! FusionCache (Meng, Zeng, Chen and Ye, 2017): flash is earned by predicted heat.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::dram_split::DramSplit;
use super::saved;
use crate::rule::Rule;
use crate::settings::Description;
use crate::{
    Access, Capacity, Heat, Leaving, Occupancy, Policy, PolicySettings, Queue, Tier, Verdict,
};

pub(super) const POLICY: Description = Description {
    name: "fusion",
    build: |settings, capacity| Box::new(Fusion::new(settings, capacity)),
    destaging: Rule::Watermarks,
    destages_on_logout: true,
};

const SAVED_AS: saved::Name = b"fusion\0\x01";

// A block's heat names its queue on flash.
const COLD: u8 = 0;
const WARM: u8 = 1;
const HOT: u8 = 2;

#[derive(Default)]
struct Period {
    counts: FxHashMap<u64, u32>,
    requests: u64,
}

pub(super) struct Fusion {
    weights: Vec<f64>,
    threshold: f64,
    /// The last complete periods, oldest first.
    past: VecDeque<Period>,
    current: Period,
    /// Blocks that have entered DRAM in this period, and how many fill it.
    entered: u64,
    front_blocks: u64,
    dram: DramSplit,
}

/// What each period's count contributes, oldest first, to the value at `periods + 1` of the
/// least-squares quadratic. The fit is a sum of projections on three orthogonal polynomials.
fn weights(periods: u32) -> Vec<f64> {
    let n = f64::from(periods);
    let basis = |period: u32| {
        let x = f64::from(period) - (n + 1.0) / 2.0;
        [1.0, x, x * x - (n * n - 1.0) / 12.0]
    };
    let norm = |k: usize| {
        (1..=periods)
            .map(|period| basis(period)[k].powi(2))
            .sum::<f64>()
    };
    let weight = |period| {
        (0..3)
            .map(|k| basis(period)[k] * basis(periods + 1)[k] / norm(k))
            .sum()
    };
    (1..=periods).map(weight).collect()
}

impl Fusion {
    pub fn new(settings: &PolicySettings, capacity: Capacity) -> Self {
        Self {
            weights: weights(settings.fusion_periods),
            threshold: settings.fusion_threshold,
            past: VecDeque::new(),
            current: Period::default(),
            entered: 0,
            front_blocks: capacity.dram_blocks,
            dram: DramSplit::default(),
        }
    }

    /// The predicted count over the requests in a period; nothing until enough periods have passed.
    fn heat(&self, block: u64) -> Option<f64> {
        let last = self.past.get(self.weights.len() - 1)?;
        let count = |period: &Period| f64::from(period.counts.get(&block).copied().unwrap_or(0));
        let predicted: f64 = self
            .past
            .iter()
            .zip(&self.weights)
            .map(|(p, w)| count(p) * w)
            .sum();
        Some(predicted.max(0.0) / last.requests.max(1) as f64)
    }

    fn queue_for(&self, heat: f64) -> Option<u8> {
        let over_mean = heat * self.front_blocks as f64;
        [(4.0, HOT), (2.0, WARM), (1.0, COLD)]
            .into_iter()
            .find_map(|(times, queue)| (over_mean >= times * self.threshold).then_some(queue))
    }
}

impl Policy for Fusion {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        self.dram.access(access);
        if access.found == Tier::Flash {
            heat.0 = heat.0.min(WARM) + 1;
        }
        let count = self.current.counts.entry(access.block).or_default();
        *count = count.saturating_add(1);
        self.current.requests += 1;
        self.entered += u64::from(access.found != Tier::Dram);
        if self.entered >= self.front_blocks {
            self.entered = 0;
            if self.past.len() == self.weights.len() {
                self.past.pop_front();
            }
            self.past.push_back(std::mem::take(&mut self.current));
        }
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        self.front_blocks = (occupancy.probation + occupancy.copies).max(1);
        self.dram.queue(occupancy)
    }

    fn leave_dram(&mut self, leaving: &Leaving, heat: &mut Heat, occupancy: &Occupancy) -> Verdict {
        if leaving.referenced {
            return Verdict::Stay;
        }
        if leaving.on_flash {
            return Verdict::Drop;
        }
        let queue = match self.heat(leaving.block) {
            Some(predicted) => self.queue_for(predicted),
            None => occupancy.flash_has_room.then_some(COLD),
        };
        *heat = Heat(queue.unwrap_or(COLD));
        if queue.is_some() {
            Verdict::Flash
        } else {
            Verdict::Drop
        }
    }

    fn keep(&mut self, _: u64, heat: &mut Heat, _: &Occupancy) -> bool {
        let queue = heat.0.min(HOT);
        heat.0 = queue.saturating_sub(1);
        queue != COLD
    }

    /// The periods, newest first: requests, length, then each block with its count.
    fn save(&self, limit: usize) -> Vec<u8> {
        let words = self.past.iter().rev().flat_map(|period| {
            let counts = period
                .counts
                .iter()
                .map(|(block, &n)| block << 12 | u64::from(n.min(0xfff)));
            [period.requests, period.counts.len() as u64]
                .into_iter()
                .chain(counts)
        });
        saved::encode(SAVED_AS, words, limit)
    }

    fn load(&mut self, bytes: &[u8]) {
        let mut words = saved::decode(SAVED_AS, bytes);
        while self.past.len() < self.weights.len()
            && let (Some(requests), Some(len)) = (words.next(), words.next())
        {
            let counts = words.by_ref().take(len as usize);
            let counts = counts
                .map(|word| (word >> 12, word as u32 & 0xfff))
                .collect();
            self.past.push_front(Period { counts, requests });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::weights;

    fn assert_close(actual: f64, expected: f64) {
        assert!(
            (actual - expected).abs() < 1e-9,
            "{actual} is not {expected}"
        );
    }

    #[test]
    fn five_periods_have_the_published_weights() {
        let published = [3.0, -3.0, -4.0, 0.0, 9.0];
        assert_eq!(weights(5).len(), 5);
        weights(5)
            .iter()
            .zip(published)
            .for_each(|(w, fifths)| assert_close(*w, fifths / 5.0));
    }

    #[test]
    fn a_quadratic_is_continued_exactly() {
        let curve = |x: f64| 2.0 * x * x - 7.0 * x + 11.0;
        for periods in 5..=10 {
            let predicted = (1..)
                .zip(weights(periods))
                .map(|(x, w)| curve(x.into()) * w)
                .sum();
            assert_close(predicted, curve(f64::from(periods + 1)));
        }
    }
}
