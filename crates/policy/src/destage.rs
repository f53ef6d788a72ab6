//! When, and how hard, a volume's dirty data is written to its origin.

use std::time::Duration;

use crate::PolicySettings;
use crate::rule::Rule;
use crate::throttle::throttle_start;

/// The pause between batches, and the period over which load is judged.
const ROUND: Duration = Duration::from_millis(100);
const WRITE_SILENCE: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(10);
const BATCH_BYTES: u64 = 1 << 20;
/// Large enough that sorting shortens the seeks.
const LARGE_BATCH_BYTES: u64 = 8 << 20;
/// Leaves room in the origin's queue for clients' misses.
const POLITE_DEPTH: u32 = 4;
const FULL_DEPTH: u32 = 32;
/// Enough to keep up with clients whose misses fill the origin's queue.
const OVERLOAD_DEPTH: u32 = 64;
/// Dirty data falls by a batch at a time, and the writers' delay must not jump with it.
const OVERLOAD_BATCHES_PER_ALLOWANCE: u64 = 32;
/// Blocks to destage for each dirty one that reclaim rewrites, so as to get ahead of it.
const OWED_PER_REWRITE: u64 = 4;

/// A volume as its destager sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct DestageState {
    pub now: Duration,
    pub dirty_blocks: u64,
    /// The most dirty blocks that the volume may hold.
    pub allowance_blocks: u64,
    pub oldest_dirty_age: Duration,
    /// Clients' reads and writes so far.
    pub foreground_requests: u64,
    /// Origin requests made for clients so far: not those of destaging.
    pub origin_requests: u64,
    /// When a client last wrote.
    pub last_write: Duration,
    /// All of it must go: for a drain, or because writers have no room.
    pub pressed: bool,
    /// Blocks that reclaim or a logout has asked for.
    pub owed_blocks: u64,
    /// Batches that have failed since the last that did not.
    pub failures: u32,
    /// How much of flash is in use, 0 to 100; 100 with no flash.
    pub flash_fill_percent: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Write up to `blocks`, the oldest first, with `depth` requests in flight. Then ask again.
    Destage { blocks: u64, depth: u32 },
    /// Ask again after this long. Asking sooner is harmless.
    Rest(Duration),
}

/// Request rates over the last complete round.
#[derive(Default)]
struct Load {
    since: Duration,
    foreground_then: u64,
    origin_then: u64,
    foreground_rate: f64,
    origin_rate: f64,
}

impl Load {
    fn observe(&mut self, state: &DestageState) {
        let elapsed = state.now.saturating_sub(self.since);
        if elapsed >= ROUND {
            let rate = |now: u64, then| now.saturating_sub(then) as f64 / elapsed.as_secs_f64();
            *self = Self {
                since: state.now,
                foreground_then: state.foreground_requests,
                origin_then: state.origin_requests,
                foreground_rate: rate(state.foreground_requests, self.foreground_then),
                origin_rate: rate(state.origin_requests, self.origin_then),
            };
        }
    }
}

pub struct Pacer {
    settings: PolicySettings,
    block_size: u64,
    load: Load,
    next_round: Duration,
    /// When the rate cap has been paid for the last batch.
    paid_at: Duration,
    retry_at: Duration,
    failures: u32,
}

impl Pacer {
    /// Make a new one when the settings change.
    pub fn new(settings: &PolicySettings, block_size: u32) -> Self {
        Self {
            settings: settings.clone(),
            block_size: block_size.into(),
            load: Load::default(),
            next_round: Duration::ZERO,
            paid_at: Duration::ZERO,
            retry_at: Duration::ZERO,
            failures: 0,
        }
    }

    /// With nothing dirty there is no need to ask until the next write.
    pub fn pace(&mut self, state: &DestageState) -> Pace {
        self.load.observe(state);
        if state.failures != self.failures {
            self.failures = state.failures;
            self.retry_at = state.now + back_off(state.failures);
        }
        let not_before = self.retry_at.max(self.paid_at);
        if state.now < not_before {
            return Pace::Rest(not_before - state.now);
        }
        if state.dirty_blocks == 0 {
            return Pace::Rest(WRITE_SILENCE);
        }
        let Some((mut blocks, depth)) = self.forced(state).or_else(|| self.by_rule(state)) else {
            let rest = self.next_round.saturating_sub(state.now);
            return Pace::Rest(if rest.is_zero() { ROUND } else { rest });
        };
        blocks = blocks.min(state.dirty_blocks);
        if let Some(cap) = self.settings.max_destage_rate.0 {
            let blocks_a_second = cap.0.max(1) as f64 / self.block_size as f64;
            blocks = blocks.min((blocks_a_second * ROUND.as_secs_f64()).ceil() as u64);
            self.paid_at = state.now + Duration::from_secs_f64(blocks as f64 / blocks_a_second);
        }
        self.next_round = state.now + ROUND;
        Pace::Destage { blocks, depth }
    }

    /// What [`DestageState::owed_blocks`] becomes when reclaim has rewritten dirty blocks.
    pub fn owed_after(&self, rewritten: u64, owed_blocks: u64, dirty_blocks: u64) -> u64 {
        let most = dirty_blocks / 4;
        match self.settings.policy.0.destaging {
            // A little each time keeps the origin's load even.
            Rule::OriginIdle => (owed_blocks + rewritten * OWED_PER_REWRITE).min(most),
            // These do little by themselves under load, and would rewrite the same blocks again.
            Rule::Watermarks | Rule::Gathered | Rule::Valve => most,
        }
    }

    /// What holds under every rule: someone is waiting, or the data is too old.
    fn forced(&self, state: &DestageState) -> Option<(u64, u32)> {
        let throttled = state.dirty_blocks > self.throttled_from(state);
        let max_age = self.settings.max_dirty_age.0;
        if state.pressed {
            Some((LARGE_BATCH_BYTES / self.block_size, FULL_DEPTH))
        } else if throttled {
            Some((self.overload_batch(state), OVERLOAD_DEPTH))
        } else if state.owed_blocks > 0 {
            Some((self.batch_near(state.owed_blocks), FULL_DEPTH))
        } else if max_age.is_some_and(|age| state.oldest_dirty_age >= age.0) {
            Some((BATCH_BYTES / self.block_size, POLITE_DEPTH))
        } else {
            None
        }
    }

    /// The low and the high one, in blocks.
    fn watermarks(&self, state: &DestageState) -> (u64, u64) {
        let (settings, all) = (&self.settings, state.allowance_blocks);
        (
            settings.dirty_low_watermark.of(all),
            settings.dirty_high_watermark.of(all),
        )
    }

    fn throttled_from(&self, state: &DestageState) -> u64 {
        throttle_start(self.settings.dirty_high_watermark, state.allowance_blocks)
    }

    fn batch_near(&self, blocks: u64) -> u64 {
        blocks.clamp(
            BATCH_BYTES / self.block_size,
            LARGE_BATCH_BYTES / self.block_size,
        )
    }

    fn overload_batch(&self, state: &DestageState) -> u64 {
        self.batch_near(state.allowance_blocks / OVERLOAD_BATCHES_PER_ALLOWANCE)
    }

    fn by_rule(&self, state: &DestageState) -> Option<(u64, u32)> {
        let batch = BATCH_BYTES / self.block_size;
        let large_batch = LARGE_BATCH_BYTES / self.block_size;
        let busy = self.load.foreground_rate > f64::from(self.settings.busy_iops);
        match self.settings.policy.0.destaging {
            Rule::Watermarks => self.by_watermarks(state, busy, batch),
            Rule::Gathered => self.by_watermarks(state, busy, large_batch),
            Rule::Valve => {
                let filled = state.flash_fill_percent >= self.settings.hosd_fill.0;
                (filled && !busy).then_some((batch, POLITE_DEPTH))
            }
            Rule::OriginIdle => self.by_origin_load(state, batch),
        }
    }

    /// Stays out of the way of misses up to the high watermark, and uses every lull to get back
    /// to the low one.
    fn by_origin_load(&self, state: &DestageState, batch: u64) -> Option<(u64, u32)> {
        let busy = self.load.origin_rate > 0.0;
        let (low, high) = self.watermarks(state);
        if (low + 1..=high).contains(&state.dirty_blocks) {
            (!busy).then_some((batch, POLITE_DEPTH))
        } else if busy && state.dirty_blocks > high {
            (state.now >= self.next_round).then(|| self.ramp(state, high, batch))
        } else {
            self.by_watermarks(state, busy, batch)
        }
    }

    /// From polite at the high watermark to full speed where writers are throttled. Dirty data so
    /// settles where destaging just keeps up, and clients do not see it switch between the two.
    fn ramp(&self, state: &DestageState, high: u64, batch: u64) -> (u64, u32) {
        let top = self.throttled_from(state);
        let (excess, span) = (state.dirty_blocks - high, (top - high).max(1));
        let rising = |least: u64, most: u64| least + (most - least) * excess.min(span) / span;
        let depth = rising(POLITE_DEPTH.into(), OVERLOAD_DEPTH.into());
        (rising(batch, self.overload_batch(state)), depth as u32)
    }

    fn by_watermarks(&self, state: &DestageState, busy: bool, batch: u64) -> Option<(u64, u32)> {
        let (low, high) = self.watermarks(state);
        if state.dirty_blocks > high && !busy {
            let excess = state.dirty_blocks - high;
            return Some((self.batch_near(excess).max(batch), FULL_DEPTH));
        }
        let silent = state.now.saturating_sub(state.last_write) >= WRITE_SILENCE;
        let due = state.dirty_blocks > low || (!busy && silent);
        (due && state.now >= self.next_round).then_some((batch, POLITE_DEPTH))
    }
}

fn back_off(failures: u32) -> Duration {
    match failures {
        0 => Duration::ZERO,
        _ => (FIRST_RETRY * (1 << (failures - 1).min(16))).min(LAST_RETRY),
    }
}
