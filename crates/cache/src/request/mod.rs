//! A client's requests, from the checks at the door to the devices.

pub(crate) mod around;
pub(crate) mod claim;
pub(crate) mod durable;
pub(crate) mod fill;
mod heal;
pub(crate) mod read;
pub(crate) mod write;

/// The most blocks that a request handles in one hold of the lock.
const STEP_BLOCKS: usize = 256;
