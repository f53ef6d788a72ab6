//! SSDs with their mirror: a store of checked blocks that survives power cuts.
//!
//! From the bottom up:
//!
//! - `format` is what lies on the devices. A `drive` is one of them, and `media` a whole copy.
//! - `recover` rebuilds the table of slots, and `open` makes a [`Store`] of it.
//! - A [`Store`] is the state in memory. It does no I/O, and its [`Host`] keeps it under a lock.
//! - A [`Driver`] writes a store's commits, checkpoints and superblocks, and tends its mirror.
//!
//! The crate knows nothing of DRAM, origins or policies, and has no global state.

mod attributes;
mod blank;
mod candidate;
mod drive;
mod driver;
mod drives;
mod error;
mod format;
mod label;
mod ledger;
mod look;
mod losses;
mod mark;
mod media;
mod mirror;
mod open;
mod per_volume;
mod recover;
mod sheets;
mod store;
mod survey;
mod units;

pub use attributes::Attributes;
pub use blank::{Layout, check_writable, format};
pub use driver::{Driver, Host};
pub use error::{Error, Unfit};
pub use format::catalog::{CatalogEntry, OriginFingerprint, Probe};
pub use format::checkpoint::{HISTORY_HEAD, push_history};
pub use format::geometry::Geometry;
pub use format::header::{Role, SUPERBLOCK_OFFSETS, mark_volatile, role_in};
pub use format::page::{PAGE, crc32c};
pub use format::placement::MemberState;
pub use format::slots::{Content, Masks};
pub use label::{FlashLabel, Kinship, KnownVolume, StoredVolume};
pub use ledger::{CopyLedger, Pairing};
pub use losses::{Losses, packed as packed_losses};
pub use mark::{Id, Mark};
pub use media::{Media, SlotRead, SlotRef};
pub use mirror::{MirrorOptions, MirrorSource, MirrorState, MirrorStatus, OnMirrorLoss};
pub use open::{CopyDevices, Examined, Opening, label};
pub use per_volume::PerVolume;
pub use recover::Progress;
pub use store::Store;
pub use store::batch::{BlockData, Commit};
pub use store::chunk::DirtyChunk;
pub use store::chunks::Ground;
pub use store::commit::{Applied, Narrowed, Stored};
pub use store::copies::Event;
pub use store::jobs::StoreJob;
pub use store::journal::Ticket;
pub use store::lanes::MAX_INLINE_BLOCKS;
pub use store::load::{Findings, Indexer};
pub use store::members::MemberStatus;
pub use store::table::Table;
pub use store::volumes::Replacement;
pub use units::{Block, BlockSize, Blocks, ChunkId, SECTOR, Sectors, Slot, VolumeId};
