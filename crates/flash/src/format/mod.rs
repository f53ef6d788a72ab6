//! What lies on the flash. `docs/design.md` gives the byte layout.
//!
//! What is durable is a table that says which block each slot holds. The checkpoint is a copy of
//! that table, and the journal lists the changes made to it since.

pub mod catalog;
pub mod change;
pub mod checkpoint;
pub mod geometry;
pub mod header;
pub mod page;
pub mod placement;
pub mod planning;
pub mod record;
pub mod slots;
pub mod superblock;
mod version_1;
