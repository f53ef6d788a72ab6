//! A request that a device has failed.

use std::io::{self, ErrorKind};
use std::sync::Arc;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{action}{} {device} failed: {cause}", place(*offset))]
pub struct DeviceError {
    /// Such as "reading".
    pub action: &'static str,
    pub offset: Option<u64>,
    pub device: String,
    pub cause: Arc<io::Error>,
}

fn place(offset: Option<u64>) -> String {
    offset.map_or(String::new(), |offset| format!(" at byte {offset} of"))
}

impl DeviceError {
    pub fn new(action: &'static str, device: &str, cause: io::Error) -> Self {
        Self {
            action,
            offset: None,
            device: device.to_owned(),
            cause: Arc::new(cause),
        }
    }

    pub fn is_timeout(&self) -> bool {
        self.cause.kind() == ErrorKind::TimedOut
    }

    /// Whether the device is only slow or away, so that the same request may succeed later.
    pub fn is_passing(&self) -> bool {
        use ErrorKind::*;
        // Linux reports a device that has left with these.
        const LEFT: [i32; 4] = [libc::ENXIO, libc::ENODEV, libc::ENOLINK, libc::ESHUTDOWN];
        let is_unreachable = matches!(
            self.cause.kind(),
            TimedOut
                | WouldBlock
                | NotConnected
                | BrokenPipe
                | ConnectionRefused
                | ConnectionReset
                | ConnectionAborted
                | HostUnreachable
                | NetworkUnreachable
                | NetworkDown
                | OutOfMemory
        );
        is_unreachable || (self.cause.raw_os_error()).is_some_and(|code| LEFT.contains(&code))
    }

    pub fn is_no_space(&self) -> bool {
        matches!(
            self.cause.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
        )
    }
}
