//! Names a device's errors, counts them, and logs when it starts to fail.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::{Health, IoError};

pub(crate) struct Monitor {
    pub name: String,
    failing: AtomicBool,
    errors: Mutex<(u64, Option<IoError>)>,
}

impl Monitor {
    pub fn new(name: String) -> Self {
        Self {
            name,
            failing: AtomicBool::new(false),
            errors: Mutex::default(),
        }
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
        let cause = io::Error::other("an earlier flush failed, and may have dropped the writes");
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
