//! A SCSI disk (SPC-4, SBC-3) over an export: commands in, status and data out.
//!
//! A transport opens a [`Nexus`] to a [`TargetDevice`] for each initiator, turns each command into
//! a [`Task`], feeds it its Data-Out, and runs it.
//!
//! Clause numbers move between drafts of the T10 standards; those here are from late ones.

mod block;
mod command;
mod copy;
mod copy_status;
mod device;
mod field;
mod identity;
mod initiator;
mod inquiry;
mod late;
mod late_unit;
mod lun;
mod mode;
mod modes;
mod nexus;
mod opcodes;
mod path;
mod provisioning;
mod report;
mod reservation;
mod sense;
mod task;
mod unit;

pub use self::device::TargetDevice;
pub use command::Cdb;
pub use identity::{BadNaa, Identity, Naa};
pub use late_unit::{LateUnit, LateUnits};
pub use lun::{Lun, MAX_LUN};
pub use nexus::Nexus;
pub use sense::{Failure, Sense};
pub use task::{Outcome, Task};
pub use unit::LogicalUnit;
