//! A logical unit whose volume is configured, but is not served yet.

use std::collections::BTreeMap;

use crate::Identity;

#[derive(Clone, Debug, PartialEq)]
pub struct LateUnit {
    pub identity: Identity,
    /// The volume's, if it has been served before.
    pub id: Option<u128>,
}

/// By LUN.
pub type LateUnits = BTreeMap<u16, LateUnit>;
