//! Ceph images as devices, each held by one process at a time.
//!
//! - `librbd` wraps the C libraries, and has all the `unsafe`.
//! - `tenancy` shows the cluster that this process lives, and `lease` is what that earns it.
//! - `holder` finds out who has an image, and `takeover` gets it from them.
//!
//! `docs/ceph.md` explains the protocol.

mod connection;
mod device;
mod error;
mod holder;
mod lease;
mod librbd;
mod occupant;
mod open;
mod session;
mod takeover;
mod tenancy;
mod url;

pub use self::occupant::Occupant;
pub use device::RbdDevice;
pub use error::{OpenError, Problem};
pub use lease::Lease;
pub use session::{Access, Session};
pub use url::{BadUrl, RbdUrl};
