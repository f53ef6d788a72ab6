//! What must be kept outside the copies, since it is about one of them being out of date.

use hotplate_device::IoFuture;

use crate::{FlashLabel, Mark};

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
    /// So does one of the devices of the copy that leads.
    pub leaves_a_member: bool,
    /// This is the first mark of a new epoch, in which no mirror has been current before.
    pub is_take_over: bool,
}

/// Each method returns once its record is durable.
pub trait CopyLedger: Send + Sync {
    /// A copy is about to be given this mark, in a new epoch. The mark must never be drawn again,
    /// but condemns no other copy yet.
    fn reserve(&self, mark: Mark) -> IoFuture<'_, ()>;

    fn record_pairing(&self, pairing: Pairing) -> IoFuture<'_, ()>;

    /// Why the device `name`, which holds `found`, may not become the mirror of the copy at `own`.
    /// `None` if it may. It is asked only about what is no plain follower of that copy.
    fn objection_to_overwriting(&self, own: Mark, name: &str, found: &FlashLabel)
    -> Option<String>;
}
