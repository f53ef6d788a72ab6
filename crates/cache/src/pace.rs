//! How fast a device has recently taken blocks.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct DevicePace {
    /// Zero until measured.
    block_time: Duration,
    last_end: Duration,
}

impl DevicePace {
    pub fn block_time(&self) -> Duration {
        self.block_time
    }

    /// A batch has ended. The time that it shared with the one before is not counted twice.
    pub fn note(&mut self, blocks: u32, started: Duration, now: Duration) {
        let took = now - started.max(std::mem::replace(&mut self.last_end, now));
        if blocks > 0 {
            // Small batches say little about the rate.
            let weight = if self.block_time.is_zero() {
                1.0
            } else {
                f64::from(blocks.min(256)) / 1024.0
            };
            self.block_time =
                self.block_time.mul_f64(1.0 - weight) + (took / blocks).mul_f64(weight);
        }
    }
}
