//! What to do next, for the errors of commands that need no server.

use anyhow::anyhow;
use hotplate_server::advice::{for_engine, for_system};

/// The error, with the advice that the server's own does not cover.
pub fn advised(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref().and_then(for_trace) {
        Some(advice) => anyhow!("{error:#}. {advice}"),
        None => error,
    }
}

fn for_trace(error: &hotplate_sim::Error) -> Option<String> {
    use hotplate_sim::Error::{BadLine, Cache, Empty, Invalid, Io, Spool, UnknownFormat};
    match error {
        Io { cause, .. } => for_system(cause),
        BadLine { .. } => Some("Correct that line, or remove it".into()),
        UnknownFormat { .. } | Empty { .. } => {
            Some("docs/simulator.md shows the formats, and how to record a trace".into())
        }
        Cache(error) => for_engine(error),
        Spool(_) | Invalid(_) => None,
    }
}
