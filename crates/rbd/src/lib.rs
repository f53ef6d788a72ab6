//! Ceph images as devices, each held by one process at a time.
//!
//! - `librbd` wraps the C libraries, and has all the `unsafe`.
//! - `tenancy` shows the cluster that this process lives, and `lease` is what that earns it.
//! - `holder` finds out who has an image, and `takeover` gets it from them.
//!
//! `docs/ceph.md` explains the protocol.

mod device;
mod error;
mod holder;
mod lease;
mod librbd;
mod session;
mod takeover;
mod tenancy;
mod url;

pub use device::RbdDevice;
pub use error::{OpenError, Problem};
pub use holder::Occupant;
pub use lease::Lease;
pub use librbd::exit_at_once;
pub use session::{Access, Session};
pub use url::{BadUrl, RbdUrl};
