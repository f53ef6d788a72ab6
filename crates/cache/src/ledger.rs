//! What the engine needs kept outside the flash, since it is about the flash being out of date.
//!
//! Each method returns once its record is durable. The engine promises nothing that depends on a
//! record before then.

use std::ops::Range;

use hotplate_device::IoFuture;

use crate::{Attributes, FlashLabel, Losses, Mark};

/// The cache's copies, as the superblocks now have them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pairing {
    /// Every current copy carries this mark, and no other copy does.
    pub mark: Mark,
    /// Whether both copies are current.
    pub mirror_is_current: bool,
    pub mirror_leads: bool,
    /// A copy that may have been current until now does not get this mark.
    pub leaves_a_copy: bool,
    /// This is the first mark of a new epoch, in which no mirror has been current before.
    pub is_take_over: bool,
}

/// A volume that is about to be served.
pub struct Attachment {
    pub name: String,
    pub id: u128,
    pub losses: Losses,
    /// Whether the flash holds data that the origin lacks.
    pub is_dirty: bool,
}

pub trait Ledger: Send + Sync {
    /// A copy is about to be given this mark, in a new epoch. The mark must never be drawn again,
    /// but condemns no other copy yet.
    fn reserve(&self, mark: Mark) -> IoFuture<'_, ()>;

    fn record_pairing(&self, pairing: Pairing) -> IoFuture<'_, ()>;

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

    /// Why the device `name`, which holds `found`, may not become the mirror of the copy at `own`.
    /// `None` if it may. It is asked only about what is no plain follower of that copy.
    fn objection_to_overwriting(&self, own: Mark, name: &str, found: &FlashLabel)
    -> Option<String>;
}
