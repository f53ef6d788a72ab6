//! What an administrator does: opening and stopping the cache, and attaching and draining volumes.

mod attach;
mod attach_plan;
mod change;
mod detach;
mod drain;
mod format;
pub(crate) mod inspect;
mod load;
mod memory;
mod new_flash;
pub(crate) mod open;
pub(crate) mod origin_check;
mod stop;
