//! The engine: DRAM and flash as one cache in front of each volume's origin.
//!
//! - `state` is everything in memory, under one lock that is never held across I/O.
//! - `request` follows a client's read, write or flush.
//! - `jobs` is the work in the background: commit, reclaim, destage, checkpoint, scrub.
//! - `flash`, `catalog`, `mirror` and `origin` do the I/O.
//! - `admin` opens and stops the cache, and attaches and drains volumes.
//!
//! `docs/design.md` gives the invariants that comments here refer to by number.

mod admin;
mod attributes;
mod cache;
mod catalog;
mod disk;
mod engine;
mod error;
mod flash;
mod index;
mod jobs;
mod label;
mod ledger;
mod losses;
mod mark;
mod mirror;
mod origin;
mod request;
mod settings;
mod state;
mod status;
mod sweep;
mod units;
mod volume;

pub use admin::inspect::{FlashCheck, FlashSummary, VolumeCheck};
pub use admin::open::Recovery;
pub use admin::origin_check::Contents;
pub use attributes::Attributes;
pub use cache::{Cache, MAX_VOLUMES};
pub use error::{Error, list_ranges};
pub use flash::superblock::{Role, SUPERBLOCK_OFFSETS, mark_volatile, role_in};
pub use label::{FlashLabel, Kinship, KnownVolume};
pub use ledger::{Attachment, Ledger, Pairing};
pub use losses::{Losses, packed as packed_losses};
pub use mark::{Id, Mark};
pub use settings::{
    CacheOptions, Keep, MirrorOptions, MirrorSource, Mode, OnMirrorLoss, Progress, VolumeSettings,
    VolumeSpec,
};
pub use status::{CacheStatus, Latency, MirrorState, MirrorStatus, StoredVolume, VolumeStatus};
pub use volume::Volume;
