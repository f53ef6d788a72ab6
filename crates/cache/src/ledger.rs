//! What the engine needs kept outside the flash, since it is about the flash being out of date.
//!
//! Each method returns once its record is durable. The engine promises nothing that depends on a
//! record before then.

use std::ops::Range;

use hotplate_device::IoFuture;
use hotplate_flash::{Attributes, CopyLedger, Losses, Mark};

/// A volume that is about to be served.
pub struct Attachment {
    pub name: String,
    pub id: u128,
    pub losses: Losses,
    /// Whether the flash holds data that the origin lacks.
    pub is_dirty: bool,
}

pub trait Ledger: CopyLedger {
    /// These volumes are on the cache with this mark, and on no other. `None` is for no cache.
    fn record_attached<'a>(
        &'a self,
        mark: Option<Mark>,
        volumes: &'a [Attachment],
    ) -> IoFuture<'a, ()>;

    /// The volume goes on without the cache, and lacks `losses`.
    fn record_failure<'a>(&'a self, volume: &'a str, losses: &'a Losses) -> IoFuture<'a, ()>;

    /// These bytes have been overwritten, durably.
    fn record_healing<'a>(&'a self, volume: &'a str, bytes: Range<u64>) -> IoFuture<'a, ()>;

    /// Must wait for no other volume's origin, and not for long for this one's if they are `on_flash`.
    fn record_attributes<'a>(
        &'a self,
        volume: &'a str,
        attributes: &'a Attributes,
        on_flash: bool,
    ) -> IoFuture<'a, ()>;
}
