//! What an administrator does: opening and stopping the cache, and attaching and draining volumes.

mod attach;
mod catalog;
mod drain;
pub(crate) mod inspect;
mod load;
mod open;
mod origin_check;
mod stop;
mod sweep;
