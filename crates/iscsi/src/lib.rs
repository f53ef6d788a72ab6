//! An iSCSI target (RFC 7143) at error recovery level 0, with one connection in a session.
//!
//! Only `connection` touches a stream. The codec ([`pdu`], [`text`]) and the two state machines
//! (`login`, `session`) take PDUs and queue replies.

mod config;
mod connection;
mod directory;
mod front_end;
mod login;
pub mod pdu;
mod responder;
mod server;
mod session;
pub mod text;

pub use config::{
    Access, Config, ConfigError, Credential, Limits, TargetConfig, check_name, is_initiator_name,
};
pub use front_end::{DiscoverySettings, Iscsi, UnitSettings};
pub use hotplate_scsi::MAX_LUN;
pub use server::{Server, SessionStatus};
