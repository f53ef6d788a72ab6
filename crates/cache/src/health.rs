//! Counts a device's traffic and errors, names the errors, and logs when it starts to fail.
//! An origin also has a pulse, which tells a slow one from one that hangs.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use hotplate_device::{Buf, Device, total_len};
use parking_lot::Mutex;

use crate::{Health, IoError};

pub(crate) struct Monitor {
    pub name: String,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    failing: AtomicBool,
    errors: Mutex<(u64, Option<IoError>)>,
}

impl Monitor {
    pub fn new(name: String) -> Self {
        Self {
            name,
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            failing: AtomicBool::new(false),
            errors: Mutex::default(),
        }
    }

    pub async fn read(
        &self,
        device: &dyn Device,
        offset: u64,
        bufs: Vec<Buf>,
    ) -> Result<Vec<Buf>, IoError> {
        self.read_bytes.fetch_add(total_len(&bufs), Relaxed);
        self.observe("reading", Some(offset), device.read(offset, bufs).await)
    }

    pub async fn write(
        &self,
        device: &dyn Device,
        offset: u64,
        data: Vec<Bytes>,
    ) -> Result<(), IoError> {
        self.written_bytes.fetch_add(total_len(&data), Relaxed);
        self.observe("writing", Some(offset), device.write(offset, data).await)
    }

    pub fn observe<T>(
        &self,
        action: &str,
        offset: Option<u64>,
        result: io::Result<T>,
    ) -> Result<T, IoError> {
        if self.is_failing() != result.is_err() {
            self.failing.store(result.is_err(), Relaxed);
        }
        result.map_err(|cause| {
            let action = offset.map_or(action.to_owned(), |offset| {
                format!("{action} at byte {offset} of")
            });
            let error = IoError::device(action, &self.name, cause);
            let mut errors = self.errors.lock();
            *errors = (errors.0 + 1, Some(error.clone()));
            // A dead device fails thousands of requests a second.
            if errors.0.is_power_of_two() {
                tracing::warn!("{error} (error {} on this device)", errors.0);
            }
            error
        })
    }

    /// For writes that another's failed flush may have dropped.
    pub fn earlier_flush_failed(&self) -> IoError {
        // It passes: the next try succeeds, or meets an error of its own.
        let cause = io::Error::new(
            io::ErrorKind::WouldBlock,
            "an earlier flush failed, and may have dropped the writes",
        );
        IoError::device("flushing".into(), &self.name, cause)
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }

    pub fn health(&self) -> Health {
        let errors = self.errors.lock();
        Health {
            failing: self.is_failing(),
            errors: errors.0,
            last_error: errors.1.as_ref().map(IoError::to_string),
        }
    }
}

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
