//! Telling systemd how the service is doing. Without systemd, all of this does nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

/// What each sign of progress adds to a start or a stop.
const EXTENSION: Duration = Duration::from_secs(300);

pub fn ready(status: &str) {
    notify("READY=1", status);
}

pub fn stopping() {
    notify("STOPPING=1", "Stopping");
}

/// Keeps a start or a stop from timing out for as long as it gets on.
pub fn progress(status: &str) {
    notify(
        &format!("EXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros()),
        status,
    );
}

/// sd_notify(3). The crate of that name cannot reach an abstract socket.
fn notify(state: &str, status: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match socket.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&socket)?,
        };
        let message = format!("{state}\nSTATUS={status}\n");
        UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot notify systemd: {error}; check NOTIFY_SOCKET");
    }
}

pub fn is_service() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some()
}

/// The variable is inherited by processes whose output goes elsewhere (systemd.exec(5)).
pub fn logs_to_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}
