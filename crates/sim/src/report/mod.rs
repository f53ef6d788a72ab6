//! Several replays of one trace, side by side.

mod chart;
mod html;
mod table;
mod units;

use std::num::NonZeroUsize;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use hotplate_cache::Mode;
use hotplate_device::Timing;
use hotplate_export::WriteCache;
use serde::Serialize;

use crate::{CacheSetup, Error, Progress, Rig, Run, Summary, Trace, replay};

/// The field names are public, as JSON. `Display` gives the table.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub trace: Summary,
    /// What was assumed, and what a reader should know. Sentences, for people.
    pub notes: Vec<String>,
    /// The origin with no cache.
    pub baseline: Run,
    /// In the order of their setups.
    pub runs: Vec<Run>,
}

impl Report {
    /// Replays the trace for each setup and once with no cache, `jobs` at a time.
    /// `progress` counts the requests of them all.
    pub fn compare(
        trace: &Trace,
        rig: &Rig,
        setups: &[CacheSetup],
        jobs: NonZeroUsize,
        progress: Progress,
    ) -> Result<Self, Error> {
        // Better now than after an hour of other runs.
        let nothing = Trace::from_requests("", Vec::new());
        let mut trial = rig.clone();
        trial.origin_bytes = rig.origin_bytes.or(Some(trace.summary().volume_bytes));
        for setup in setups {
            replay(&nothing, &trial, Some(setup), &|_| ())?;
        }

        let results: Vec<_> = (0..=setups.len()).map(|_| OnceLock::new()).collect();
        let next = AtomicUsize::new(0);
        let work = || {
            loop {
                let index = next.fetch_add(1, Relaxed);
                let Some(result) = results.get(index) else {
                    return;
                };
                result.get_or_init(|| replay(trace, rig, setups.get(index), progress));
            }
        };
        thread::scope(|scope| {
            for _ in 0..jobs.get().min(results.len()) {
                scope.spawn(work);
            }
        });
        let results = results.into_iter().filter_map(OnceLock::into_inner);
        let mut runs = results.collect::<Result<Vec<Run>, Error>>()?;
        Ok(Self {
            trace: trace.summary().clone(),
            notes: notes(trace.summary(), rig, setups, &runs),
            baseline: runs.remove(setups.len()),
            runs,
        })
    }
}

fn notes(trace: &Summary, rig: &Rig, setups: &[CacheSetup], runs: &[Run]) -> Vec<String> {
    let describe = |timing: &Timing| match timing {
        Timing::Disks(array) if array.spindles == 1 => "one hard disk".to_owned(),
        Timing::Disks(array) => format!("{} striped hard disks", array.spindles),
        Timing::Ssd(_) => "an SSD".to_owned(),
        Timing::Instant | Timing::Random { .. } => "memory".to_owned(),
    };
    let (origin, flash) = (describe(&rig.origin), describe(&rig.flash));
    let depth = match rig.depth.get() {
        1 => "one request".to_owned(),
        depth => format!("up to {depth} requests"),
    };
    let pauses = match rig.keep_pauses && trace.duration_seconds > 0.0 {
        true => "the trace's pauses",
        false => "no pauses",
    };
    let mut notes = vec![
        format!(
            "Modelled: the origin as {origin}, flash as {flash}; {depth} at a time, with {pauses}."
        ),
        "Each cache starts cold, and its traffic includes a drain at the end.".to_owned(),
    ];
    if runs.iter().any(|run| run.prefetch_used_bytes > 0) {
        notes.push(
            "A block that was prefetched counts as a hit, and as read from the origin.".into(),
        );
    }
    let is_durable = |setup: &CacheSetup| {
        (setup.settings.mode, setup.settings.write_cache) == (Mode::WriteBack, WriteCache::Auto)
    };
    if trace.writes > 0 && setups.iter().any(is_durable) {
        notes.push(
            "Every write was made durable, as by default; see also --write-cache on.".to_owned(),
        );
    }
    notes
}
