//! Telling an origin that is slow from one that hangs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Whether an origin answers its writes and flushes at all.
#[derive(Default)]
pub(crate) struct Pulse {
    answers: AtomicU64,
    stalled: AtomicBool,
    strays: Arc<AtomicU64>,
}

/// Stands for a write that is still in flight, though its client has been answered without it.
pub(crate) struct Stray(Arc<AtomicU64>);

impl Drop for Stray {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Pulse {
    /// With an error or without.
    pub fn answered(&self) {
        self.answers.fetch_add(1, Relaxed);
        self.stalled.store(false, Relaxed);
    }

    pub fn answers(&self) -> u64 {
        self.answers.load(Relaxed)
    }

    /// Holds until the next answer.
    pub fn stalled(&self) {
        self.stalled.store(true, Relaxed);
    }

    pub fn count_stray(&self) -> Stray {
        self.strays.fetch_add(1, Relaxed);
        Stray(self.strays.clone())
    }

    pub fn has_strays(&self) -> bool {
        self.strays.load(Relaxed) > 0
    }

    /// A stray counts, so that no more of them pile up.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed) || self.has_strays()
    }
}
