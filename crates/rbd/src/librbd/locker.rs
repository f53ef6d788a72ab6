//! A client that has a lock.

use serde::{Deserialize, Serialize};

/// A holder of an image's lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Locker {
    pub client: String,
    pub address: String,
    #[serde(skip)]
    pub cookie: String,
}
