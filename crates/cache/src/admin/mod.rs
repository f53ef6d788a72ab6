//! What an administrator does: opening and stopping the cache, and attaching and draining volumes.

mod attach;
mod attach_plan;
mod attributes;
mod change;
mod detach;
mod drain;
pub(crate) mod inspect;
mod members;
mod memory;
mod new_flash;
pub(crate) mod open;
pub(crate) mod origin_check;
mod stop;
