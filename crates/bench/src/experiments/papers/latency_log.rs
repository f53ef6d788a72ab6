//! What fio's log of every request says about a stretch of time.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub struct Completed {
    /// Requests completed in each second.
    pub per_second: Vec<u32>,
    pub mean_latency: Duration,
    pub p99_latency: Duration,
}

impl Completed {
    /// `log` is from `--write_lat_log`, and `millis` are whole seconds on its clock.
    pub fn during(log: &str, millis: Range<u64>) -> Result<Self> {
        let mut per_second = vec![0; ((millis.end - millis.start) / 1000) as usize];
        let mut latencies = Vec::new();
        for line in log.lines() {
            let (completed, nanos) = entry(line).with_context(|| format!("fio logged {line}"))?;
            if millis.contains(&completed) {
                per_second[((completed - millis.start) / 1000) as usize] += 1;
                latencies.push(Duration::from_nanos(nanos));
            }
        }
        ensure!(!latencies.is_empty(), "fio completed no request");
        latencies.sort_unstable();
        Ok(Self {
            per_second,
            mean_latency: latencies.iter().sum::<Duration>() / latencies.len() as u32,
            p99_latency: latencies[(latencies.len() - 1) * 99 / 100],
        })
    }

    pub fn iops(&self) -> f64 {
        f64::from(self.per_second.iter().sum::<u32>()) / self.per_second.len() as f64
    }

    /// How far the most unusual second is from the mean, in percent of it.
    pub fn swing(&self) -> f64 {
        let swing =
            |&count: &u32| super::latency_log::percent_over(count.into(), self.iops()).abs();
        self.per_second.iter().map(swing).fold(0.0, f64::max)
    }
}

fn entry(line: &str) -> Option<(u64, u64)> {
    let mut fields = line.split(", ");
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}

/// By how many percent `ours` is more than `theirs`.
pub(crate) fn percent_over(ours: f64, theirs: f64) -> f64 {
    (ours / theirs - 1.0) * 100.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_stretch_counts_and_a_stalled_second_shows() {
        let log = "499, 9000, 0, 4096, 0\n500, 100, 0, 4096, 0\n1499, 200, 1, 4096, 0\n\
                   2500, 600, 0, 4096, 0\n3500, 9000, 0, 4096, 0\n";
        let served = Completed::during(log, 500..3500).unwrap();
        assert_eq!(served.per_second, [2, 0, 1]);
        assert_eq!((served.iops(), served.swing()), (1.0, 100.0));
        assert_eq!(served.mean_latency, Duration::from_nanos(300));
        assert!(Completed::during(log, 5000..6000).is_err());
        assert!(Completed::during("500, fast", 0..1000).is_err());
    }
}
