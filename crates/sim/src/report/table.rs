//! A report as text.

use std::fmt;

use super::Report;
use super::units::{bytes, count, micros, percent, times};
use crate::Run;

pub(super) const HEADINGS: [&str; 10] = [
    "policy",
    "DRAM",
    "flash",
    "read misses",
    "origin read",
    "origin written",
    "flash written",
    "mean latency",
    "p99",
    "speed-up",
];

impl Report {
    /// The trace in a sentence.
    pub(super) fn description(&self) -> String {
        let trace = &self.trace;
        let mut parts = Vec::from_iter(trace.format.map(|format| format.to_string()));
        parts.push(match trace.duration_seconds * 1e6 {
            0.0 => format!("{} requests", count(trace.requests)),
            span => format!("{} requests in {}", count(trace.requests), micros(span)),
        });
        parts.push(format!("{} read", bytes(trace.read_bytes)));
        parts.push(format!("{} written", bytes(trace.written_bytes)));
        parts.push(format!("footprint {}", bytes(trace.footprint_bytes)));
        parts.extend((trace.disks > 1).then(|| format!("{} disks", trace.disks)));
        parts.join(", ")
    }

    /// The baseline first.
    pub(super) fn rows(&self) -> Vec<[String; HEADINGS.len()]> {
        let size = |size| if size == 0 { "-".into() } else { bytes(size) };
        let row = |run: &Run| {
            [
                run.policy.replace("none", "no cache"),
                size(run.dram_bytes),
                size(run.flash_bytes),
                match self.trace.reads {
                    0 => "-".to_owned(),
                    _ => percent(run.read_miss_ratio),
                },
                size(run.origin_read_bytes),
                size(run.origin_written_bytes),
                size(run.flash_written_bytes),
                micros(run.mean_latency_us),
                micros(run.p99_latency_us),
                times(self.baseline.mean_latency_us / run.mean_latency_us),
            ]
        };
        let runs = [&self.baseline].into_iter().chain(&self.runs);
        runs.map(row).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}\n", self.trace.name, self.description())?;
        let mut rows = self.rows();
        rows.insert(0, HEADINGS.map(String::from));
        let width = |column: usize| {
            let widths = rows.iter().map(|row| row[column].chars().count());
            widths.max().unwrap_or(0)
        };
        for row in &rows {
            write!(f, "{:1$}", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, "  {cell:>0$}", width(column))?;
            }
            writeln!(f)?;
        }
        writeln!(f)?;
        (self.notes.iter()).try_for_each(|note| writeln!(f, "{note}"))
    }
}
