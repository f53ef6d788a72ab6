//! The engine: DRAM and flash as one cache in front of each volume's origin.
//!
//! Each layer uses only those below it:
//!
//! - `disk` is where front ends come in, and `admin` where the server does.
//! - `jobs` is the work in the background: commit, reclaim, destage and scrub.
//! - `request` follows a client's read, write or flush.
//! - `engine` has the one lock, which is never held across I/O, and `state` is what it guards.
//! - The parts keep their fields to themselves: `dram`, `write_back`, `rescue`, `claims`, `origin`,
//!   and the store of `hotplate_flash`.
//!
//! `docs/design.md` gives the invariants that comments here refer to by number.

mod admin;
mod cache;
mod claims;
mod disk;
mod dram;
mod engine;
mod error;
mod hits;
mod jobs;
mod ledger;
mod live;
mod origin;
mod pace;
mod request;
mod rescue;
mod settings;
mod stall;
mod state;
mod stats;
mod status;
mod sweep;
mod volume;
mod write_back;

pub use admin::inspect::{FlashCheck, FlashSummary, VolumeCheck};
pub use admin::open::Recovery;
pub use admin::origin_check::Contents;
pub use cache::{Cache, MAX_VOLUMES};
pub use error::{BadSetting, Error, UnfitOrigin, list_ranges};
pub use ledger::{Attachment, Ledger};
pub use settings::{CacheOptions, Keep, Mode, VolumeSettings, VolumeSpec};
pub use status::{CacheStatus, Latency, VolumeStatus};
pub use volume::Volume;
