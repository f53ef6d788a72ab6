//! Caching decisions. Nothing here does I/O or reads a clock: the engine reports and asks.

mod destage;
mod parp;
mod policies;
mod policy;
mod rule;
mod settings;
mod streams;
mod throttle;
mod units;

pub use destage::{DestageState, Pace, Pacer};
pub use parp::{Partition, PartitionHistory, divide_reclaim};
pub use policy::{Access, Capacity, Heat, Leaving, Occupancy, Policy, Queue, Tier, Verdict};
pub use settings::{Key, PolicyName, PolicySettings, Prefetch, SettingError};
pub use streams::Streams;
pub use throttle::Throttle;
pub use units::{Auto, BadValue, Limit, Percent, Rate, Size, Span, Switch};
