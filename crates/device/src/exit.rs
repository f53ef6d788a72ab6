//! Ending the process with no further write to any device.

#![allow(unsafe_code)]

/// Runs no destructors, which the threads of a library such as librbd would race or wait for.
pub fn exit_at_once(status: u8) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status.into()) }
}
