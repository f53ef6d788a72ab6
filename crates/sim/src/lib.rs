//! Block traces, replayed through the real engine on simulated devices, in virtual time.

mod error;
mod replay;
mod report;
mod run;
mod target;
mod trace;

pub use error::Error;
pub use replay::{CacheSetup, Rig, replay};
pub use report::Report;
pub use run::Run;
pub use trace::{Format, Kind, Progress, Request, Summary, Trace};
