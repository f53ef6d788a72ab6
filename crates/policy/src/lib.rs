//! Caching decisions. Nothing here does I/O or reads a clock: the engine reports and asks.

mod lru;
mod policy;
mod settings;

pub use policy::{Access, Capacity, Heat, Leaving, Occupancy, Policy, Queue, Tier, Verdict};
pub use settings::PolicySettings;
