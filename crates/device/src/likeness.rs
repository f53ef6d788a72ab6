//! What a stored identity shows about a device.

use crate::DeviceInfo;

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

impl DeviceInfo {
    /// `stored` is an identity of any release.
    pub fn likeness(&self, stored: &str) -> Likeness {
        let agrees = stored == self.identity || self.former_identity.as_deref() == Some(stored);
        match (agrees, self.identity_is_proof) {
            (true, true) => Likeness::Same,
            (true, false) => Likeness::Alike,
            (false, true) => Likeness::Other,
            (false, false) => Likeness::Unknown,
        }
    }
}
