//! A client's requests, from the door to the devices. Each file uses only those listed before it.

pub(crate) mod claim;
pub(crate) mod fill;
pub(crate) mod hold;
mod route;

mod persist;
mod read;

mod adopt;

mod flush;

mod heal;

mod around;

mod write;

mod erase;

/// The most blocks that a request handles in one hold of the lock.
const STEP_BLOCKS: usize = 256;
