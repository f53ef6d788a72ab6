//! The commands for persistent reservations (SPC-4 5.13), and for the plain one that RESERVE
//! makes (SPC-2 5.5). The rules and the state are those of the export.

pub(crate) mod change;
pub(crate) mod codes;
pub(crate) mod report;
