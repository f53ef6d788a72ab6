//! A frame's number.

/// A place for one block in DRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameId(pub u32);
