//! Everything about running hotplate that is not its command line.
//!
//! The server, the standby and the offline commands reach the world only through a
//! [`machine::Machine`], so they run in a simulation too. Sockets (`admin`, and the listeners) are
//! opened by the caller, around them.

pub mod admin;
pub mod advice;
pub mod config;
pub mod created;
pub mod devices;
pub mod front_ends;
pub mod listen;
pub mod machine;
pub mod mirror;
pub mod offline;
pub mod output;
pub mod problems;
pub mod records;
pub mod report;
pub mod server;
pub mod standby;
pub mod state;
pub mod status;
mod storage;
pub mod systemd;
mod tasks;
pub mod trust;
mod witness;

/// An error that gives exit status 2, like those of the argument parser.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(pub String);
