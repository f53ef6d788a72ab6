//! This process's session with Ceph, and the images that it has locked.

use std::sync::{Arc, LazyLock, Weak};

use anyhow::anyhow;
use hotplate_rbd::{RbdDevice, Session};
use parking_lot::Mutex;

use crate::report::report_failure;

pub(crate) static HELD: Mutex<Vec<Weak<RbdDevice>>> = Mutex::new(Vec::new());

pub fn held(identity: &str) -> Option<Arc<RbdDevice>> {
    let held = HELD.lock().clone();
    let mut images = held.iter().filter_map(Weak::upgrade);
    images.find(|image| image.identity() == identity)
}

pub(crate) static SESSION: LazyLock<Session> = LazyLock::new(|| Session::new(end_fenced));

/// Runs before the engine can take the fence for a failed flash and carry on from the origin,
/// and before a client can be told of an error where it should reconnect.
pub(crate) fn end_fenced(why: &str) {
    report_failure(&anyhow!(
        "fenced: {why}. Another gateway may be serving these volumes now; flushed writes are \
         safe. Start this one again with --wait-to-take-over"
    ));
    hotplate_device::exit_at_once(1)
}
