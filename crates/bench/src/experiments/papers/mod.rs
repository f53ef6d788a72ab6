//! The published experiments, through the real server over one modelled disk array.

pub mod array_cache;
pub mod cvsl;
pub mod fusion_cache;
mod latency_log;
mod setting;
mod steady;

use anyhow::Result;

use self::setting::defaults;
use crate::bench::Bench;

/// All three, each with its default settings.
pub fn run(bench: &Bench) -> Result<()> {
    fusion_cache::run(bench, &defaults()?)?;
    array_cache::run(bench, &defaults()?)?;
    cvsl::run(bench, &defaults()?)
}
