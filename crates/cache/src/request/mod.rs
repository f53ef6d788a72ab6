//! A client's requests, from the checks at the door to the devices.

mod adopt;
pub(crate) mod around;
pub(crate) mod claim;
pub(crate) mod durable;
mod erase;
pub(crate) mod fill;
mod heal;
pub(crate) mod hold;
pub(crate) mod read;
mod stall;
pub(crate) mod write;

/// The most blocks that a request handles in one hold of the lock.
const STEP_BLOCKS: usize = 256;
