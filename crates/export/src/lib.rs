//! What every front end shares, so that a protocol's crate holds only its protocol.
//!
//! The engine implements [`Disk`]. The server wraps each disk in one [`Export`], which orders its
//! writes and keeps its reservations across all protocols. A [`FrontEnd`] makes a [`Client`] of
//! the export for each connection.

mod budget;
mod client;
mod disk;
mod error;
mod export;
mod front_end;
mod landing;
mod lease;
mod payload;
mod pending;
pub mod reservations;
mod text;

pub use budget::{Allowance, Budget, Charge};
pub use client::Client;
pub use disk::{Disk, DiskFuture, DiskInfo, Edit, Erasure, Patience, WriteCache};
pub use error::{AttributeError, IoError, MAX_REQUEST_BYTES};
pub use export::Export;
pub use front_end::{Commons, FrontEnd, FrontEndError, Offer, Serving, Settings, Spawn};
pub use landing::Landing;
pub use lease::{Lease, LeaseCheck};
pub use payload::Payload;
pub use pending::{Author, Intent, PendingWrites, Place, Settling};
pub use text::shown;
