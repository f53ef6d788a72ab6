//! How alike two identities can be.

/// From the weakest evidence that it is the same device to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    /// It is another device.
    Other,
    /// The identities differ, but prove nothing, as two kernel names do not.
    Unknown,
    /// The identities agree, but prove nothing: another device may have the same.
    Alike,
    Same,
}
