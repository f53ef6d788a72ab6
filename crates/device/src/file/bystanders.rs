//! Looking at other devices than the one being opened, any of which may hang.

use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{iter, thread};

const PATIENCE: Duration = Duration::from_secs(2);

/// Those that pass `test`, in any order. Each is asked on a thread of its own, and one that does
/// not answer in time is left out.
pub(super) fn those_that<T: Send + 'static>(
    bystanders: impl Iterator<Item = T>,
    test: impl Fn(&T) -> bool + Clone + Send + 'static,
) -> Vec<T> {
    let (report, reports) = mpsc::channel();
    for bystander in bystanders {
        let (report, test) = (report.clone(), test.clone());
        let ask = move || test(&bystander).then(|| report.send(bystander).is_ok());
        if let Err(error) = thread::Builder::new().name("bystander".into()).spawn(ask) {
            tracing::warn!("cannot start a thread to look at another device: {error}");
        }
    }
    drop(report);
    let deadline = Instant::now() + PATIENCE;
    let left = || deadline.saturating_duration_since(Instant::now());
    iter::from_fn(|| reports.recv_timeout(left()).ok()).collect()
}
