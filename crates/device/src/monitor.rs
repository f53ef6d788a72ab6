//! Counts a device's traffic and errors, names the errors, and logs when it starts to fail.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Buf, Device, DeviceError, total_len};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    /// Whether the device's latest request failed.
    pub failing: bool,
    pub errors: u64,
    pub last_error: Option<String>,
}

pub struct Monitor {
    pub name: String,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    failing: AtomicBool,
    errors: Mutex<(u64, Option<DeviceError>)>,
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
    ) -> Result<Vec<Buf>, DeviceError> {
        self.read_bytes.fetch_add(total_len(&bufs), Relaxed);
        self.observe("reading", Some(offset), device.read(offset, bufs).await)
    }

    pub async fn write(
        &self,
        device: &dyn Device,
        offset: u64,
        data: Vec<Bytes>,
    ) -> Result<(), DeviceError> {
        self.written_bytes.fetch_add(total_len(&data), Relaxed);
        self.observe("writing", Some(offset), device.write(offset, data).await)
    }

    pub async fn write_through(
        &self,
        device: &dyn Device,
        offset: u64,
        data: Vec<Bytes>,
    ) -> Result<(), DeviceError> {
        self.written_bytes.fetch_add(total_len(&data), Relaxed);
        self.observe(
            "writing",
            Some(offset),
            device.write_through(offset, data).await,
        )
    }

    pub fn observe<T>(
        &self,
        action: &'static str,
        offset: Option<u64>,
        result: io::Result<T>,
    ) -> Result<T, DeviceError> {
        if self.is_failing() != result.is_err() {
            self.failing.store(result.is_err(), Relaxed);
        }
        result.map_err(|cause| {
            let error = DeviceError {
                offset,
                ..DeviceError::new(action, &self.name, cause)
            };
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
    pub fn earlier_flush_failed(&self) -> DeviceError {
        // It passes: the next try succeeds, or meets an error of its own.
        let cause = io::Error::new(
            io::ErrorKind::WouldBlock,
            "an earlier flush failed, and may have dropped the writes",
        );
        DeviceError::new("flushing", &self.name, cause)
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }

    pub fn health(&self) -> Health {
        let errors = self.errors.lock();
        Health {
            failing: self.is_failing(),
            errors: errors.0,
            last_error: errors.1.as_ref().map(DeviceError::to_string),
        }
    }
}
