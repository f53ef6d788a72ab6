//! The target on a real socket over the real engine, against libiscsi, QEMU, and an initiator of
//! our own that can send anything.

mod allocations;
mod commands;
mod conformance;
mod hangs;
mod initiator;
mod late_writes;
mod login;
mod parsers;
mod real_clients;
mod reconfiguration;
mod reservations;
mod retries;
mod rig;
mod session;
mod transfer;
