//! What the process says outside its log, unless that is collected.

use std::fmt;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tracing::Level;

use crate::advice::explain;
use crate::output::say;

static IS_JSON: AtomicBool = AtomicBool::new(false);

pub fn set_log_is_json(is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
}

/// What a server says as it starts and stops. Whatever collects a JSON log gets both outputs, so
/// then this is part of the log.
pub fn announce(text: impl fmt::Display) {
    match IS_JSON.load(Relaxed) {
        true => tracing::info!("{text}"),
        false => say(text),
    }
}

/// The error with which the command ends, which is shown at every level.
pub fn report_failure(error: &anyhow::Error) {
    let error = explain(error);
    let is_collected = IS_JSON.load(Relaxed) || crate::systemd::logs_to_journal();
    if is_collected && tracing::enabled!(Level::ERROR) {
        tracing::error!("{error}");
    } else {
        let _ = writeln!(io::stderr(), "error: {error}");
    }
}
