//! The engine: DRAM and flash as one cache in front of each volume's origin.

mod cache;
mod client;
mod error;
mod payload;
mod settings;
mod status;
mod volume;

pub use cache::{Cache, FlashSummary, StoredVolume};
pub use client::{Client, MAX_REQUEST_BYTES};
pub use error::{Error, IoError};
pub use payload::Payload;
pub use settings::{CacheOptions, Mode, VolumeSettings, VolumeSpec, WriteCache};
pub use status::{CacheStatus, Health, Latency, VolumeStatus};
pub use volume::{Volume, VolumeInfo};
