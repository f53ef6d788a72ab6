//! What a user can choose about a volume's caching decisions.

use serde::{Deserialize, Serialize};

use crate::lru::Lru;
use crate::{Capacity, Policy};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PolicySettings {}

impl PolicySettings {
    pub fn policy(&self, _capacity: Capacity) -> Box<dyn Policy> {
        Box::new(Lru)
    }
}
