//! Small texts that clients keep with a volume, such as its reservations.
//!
//! Of two stored copies, the one with the higher revision is the later.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The cache's epoch at the last change, and a count of the changes. Version 1 has none.
    #[serde(
        rename = "attributes_revision",
        default,
        skip_serializing_if = "Option::is_none"
    )]
    revision: Option<(u64, u64)>,
    #[serde(
        rename = "attributes",
        default,
        skip_serializing_if = "BTreeMap::is_empty"
    )]
    values: BTreeMap<String, String>,
}

impl Attributes {
    pub fn is_later_than(&self, other: &Self) -> bool {
        (self.revision, !self.values.is_empty()) > (other.revision, !other.values.is_empty())
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    /// The next revision. `epoch` is that of the cache's mark.
    #[must_use]
    pub fn with(&self, key: &str, value: Option<&str>, epoch: u64) -> Self {
        let (mut values, (last_epoch, count)) =
            (self.values.clone(), self.revision.unwrap_or_default());
        match value {
            Some(value) => values.insert(key.to_owned(), value.to_owned()),
            None => values.remove(key),
        };
        let revision = Some((epoch.max(last_epoch), count.saturating_add(1)));
        Self { revision, values }
    }
}
