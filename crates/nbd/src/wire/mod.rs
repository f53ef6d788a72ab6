//! The wire format, with no I/O. Names and sections are those of the NBD project's `proto.md`.

mod constants;
mod handshake;
mod transmission;

use std::io;

pub use constants::*;
pub use handshake::{ClientOption, Greeting, Info, OptionHeader, OptionReplyHeader};
pub use transmission::{Chunk, Reply, Request};

/// What is wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self("a message is shorter than its contents")
    }
}

impl From<Malformed> for io::Error {
    fn from(malformed: Malformed) -> Self {
        let why = format!("NBD protocol violation: {}", malformed.0);
        Self::new(io::ErrorKind::InvalidData, why)
    }
}

pub(crate) fn require(holds: bool, otherwise: &'static str) -> Result<(), Malformed> {
    holds.then_some(()).ok_or(Malformed(otherwise))
}
