//! A SCSI disk (SPC-4, SBC-3) over an export: commands in, status and data out.
//!
//! A transport opens a [`Nexus`] to a [`TargetDevice`] for each initiator, turns each command into
//! a [`Task`], feeds it its Data-Out, and runs it.
//!
//! Clause numbers move between drafts of the T10 standards; those here are from late ones.

mod block;
mod command;
mod copy;
mod field;
mod identity;
mod inquiry;
mod late;
mod lun;
mod mode;
mod nexus;
mod opcodes;
mod path;
mod provisioning;
mod report;
mod reservation;
mod sense;
mod task;
mod unit;

pub use command::Cdb;
pub use identity::{BadNaa, Identity, Naa};
pub use late::{LateUnit, LateUnits};
pub use lun::{Lun, MAX_LUN};
pub use nexus::{Nexus, TargetDevice};
pub use sense::{Failure, Sense};
pub use task::{Outcome, Task};
pub use unit::LogicalUnit;
