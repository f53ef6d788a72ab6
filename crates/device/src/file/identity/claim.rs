//! What a device says that it is, and how much that proves.

/// What a file or a whole disk says of itself.
pub(crate) struct Claim {
    pub(crate) text: String,
    pub(crate) former: Option<String>,
    pub(crate) worth: Worth,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Worth {
    Proof,
    /// No other device has it now, but one may have had it before.
    UniqueForNow,
    Nothing,
}
