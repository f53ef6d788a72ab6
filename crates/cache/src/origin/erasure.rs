//! What an origin can be asked to erase.

use hotplate_device::Zeroing;

/// A change that carries no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DirectErasure {
    Zero(Zeroing),
    /// The origin may decline it.
    ZeroFast,
    /// A discard, of an origin whose zeroing stands in for one.
    ZeroingDiscard,
    /// It leaves any contents, and the origin may decline it.
    Discard,
}

impl DirectErasure {
    /// `None` if the range need not read as zeroes afterwards.
    pub fn zeroing(self) -> Option<Zeroing> {
        match self {
            Self::Zero(how) => Some(how),
            Self::ZeroFast | Self::ZeroingDiscard => Some(Zeroing::Deallocate),
            Self::Discard => None,
        }
    }
}
