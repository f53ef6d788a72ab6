//! Slows writers to the origin's rate as dirty data nears its allowance.

use std::time::Duration;

use crate::{Percent, PolicySettings};

/// Assumed until a destage has been timed.
const UNMEASURED_BLOCK_TIME: Duration = Duration::from_micros(500);
/// Far below any initiator's timeout.
const MAX_DELAY: Duration = Duration::from_secs(2);
/// Timers are no finer than this, so shorter delays are left to add up.
const MIN_DELAY: Duration = Duration::from_millis(1);

/// Writers are free up to halfway between the high watermark and the allowance.
pub(crate) fn throttle_start(high_watermark: Percent, allowance_blocks: u64) -> u64 {
    high_watermark
        .of(allowance_blocks)
        .midpoint(allowance_blocks)
}

pub struct Throttle {
    high_watermark: Percent,
    /// What the user's cap on destaging makes a block cost at least.
    capped_block_time: Duration,
    /// Writers share one timeline, so that the rate does not depend on their queue depth.
    paid_at: Duration,
}

impl Throttle {
    /// Make a new one when the settings change.
    pub fn new(settings: &PolicySettings, block_size: u32) -> Self {
        let cap = settings.max_destage_rate.0;
        let seconds = cap.map_or(0.0, |cap| f64::from(block_size) / cap.0.max(1) as f64);
        Self {
            high_watermark: settings.dirty_high_watermark,
            capped_block_time: Duration::from_secs_f64(seconds),
            paid_at: Duration::ZERO,
        }
    }

    /// How long a write that dirties `blocks` waits first; nearly always zero. `block_time` is the
    /// time that recent batches took over their blocks, or zero if there has been none.
    ///
    /// A block costs nothing where throttling starts, `block_time` halfway from there to the
    /// allowance, and four times that at the allowance, so dirty data settles at that halfway point.
    pub fn delay(
        &mut self,
        now: Duration,
        blocks: u64,
        dirty_blocks: u64,
        allowance_blocks: u64,
        block_time: Duration,
    ) -> Duration {
        let start = throttle_start(self.high_watermark, allowance_blocks);
        if dirty_blocks <= start {
            return Duration::ZERO;
        }
        let block_time = if block_time.is_zero() {
            UNMEASURED_BLOCK_TIME
        } else {
            block_time
        };
        let depth = (dirty_blocks - start) as f64 / (allowance_blocks - start).max(1) as f64;
        let each = block_time.max(self.capped_block_time).as_secs_f64() * 4.0 * depth * depth;
        let cost = Duration::from_secs_f64((each * blocks as f64).min(MAX_DELAY.as_secs_f64()));
        self.paid_at = (self.paid_at.max(now) + cost).min(now + MAX_DELAY);
        let delay = self.paid_at - now;
        if delay < MIN_DELAY {
            Duration::ZERO
        } else {
            delay
        }
    }
}
