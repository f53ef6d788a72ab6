//! A volume's counters.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::Latency;

#[derive(Default)]
pub(crate) struct Stats {
    pub reads: Requests,
    pub writes: Requests,
    pub flushes: Requests,
    pub dram_hits: u64,
    pub flash_hits: u64,
    pub misses: u64,
    pub bypassed_bytes: u64,
    pub prefetched_blocks: u64,
    pub prefetch_used_blocks: u64,
    pub destaged_bytes: u64,
    /// Origin requests that clients waited for.
    pub origin_waits: u64,
    pub last_write: Duration,
}

/// Percentiles cover the present window and the last, so that trouble shows after any uptime.
const WINDOW_SECONDS: u64 = 60;

/// Completed requests of one kind.
#[derive(Default)]
pub(crate) struct Requests {
    pub count: u64,
    pub bytes: u64,
    /// The number of the latest window with a request.
    window: u64,
    /// Of that window and the one before. Made on first use, to keep idle volumes small.
    microseconds: [Option<Histogram<u32>>; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Read,
    Write,
    Flush,
}

impl Requests {
    pub fn record(&mut self, bytes: u64, started: Duration, now: Duration) {
        self.record_many(1, bytes, now - started, now);
    }

    pub fn record_many(&mut self, count: u64, bytes: u64, each_took: Duration, now: Duration) {
        const HOUR: u64 = 3_600_000_000;
        self.count += count;
        self.bytes += bytes;
        let window = now.as_secs() / WINDOW_SECONDS;
        let passed = window - std::mem::replace(&mut self.window, window);
        for _ in 0..passed.min(2) {
            self.microseconds.swap(0, 1);
            self.microseconds[0].iter_mut().for_each(Histogram::reset);
        }
        let new = || Histogram::new_with_max(HOUR, 1).expect("the bounds are constant");
        self.microseconds[0]
            .get_or_insert_with(new)
            .saturating_record_n(
                each_took.as_micros() as u64,
                count.try_into().unwrap_or(u32::MAX),
            );
    }

    pub fn latency(&self, now: Duration) -> Latency {
        let current = 2u64.saturating_sub(now.as_secs() / WINDOW_SECONDS - self.window);
        let windows = self.microseconds[..current as usize].iter().flatten();
        let all = windows.cloned().reduce(|all, other| all + other);
        let at = |quantile| {
            all.as_ref()
                .map_or(0, |all| all.value_at_quantile(quantile))
        };
        Latency {
            p50_us: at(0.5),
            p99_us: at(0.99),
            p999_us: at(0.999),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_forget_what_is_two_windows_old() {
        let (mut requests, at) = (Requests::default(), Duration::from_secs);
        let slowest = |requests: &Requests, now| requests.latency(at(now)).p999_us / 1_000_000;
        requests.record(0, at(10), at(11));
        requests.record(0, at(70), at(70));
        assert_eq!((slowest(&requests, 119), slowest(&requests, 120)), (1, 0));
        requests.record(0, at(125), at(126));
        requests.record(0, at(240), at(240));
        assert_eq!((slowest(&requests, 240), requests.count), (0, 4));
    }
}
