//! What the state folder says.

use serde::{Deserialize, Serialize};

use super::Changes;
use crate::records::{Key, Pair, Pairs, Record, Records};
use crate::trust::{Evidence, Statement};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub origins: Records,
    pub changes: Changes,
    #[serde(default, skip_serializing_if = "Pairs::is_empty")]
    pub pairs: Pairs,
}

impl State {
    pub fn evidence<'a>(&'a self, statements: &'a [Statement]) -> Evidence<'a> {
        Evidence {
            origins: &self.origins,
            pairs: &self.pairs,
            statements,
        }
    }

    /// Whether the origin has been given a witness, if it can carry one.
    pub fn has_witness(&self, record: &Record) -> bool {
        let is_paired = |pair: &Pair| record.custody.mark_of(pair.cache()).is_some();
        self.pairs.iter().any(is_paired) || !record.custody.losses.is_empty()
    }

    /// The image has less room for lost ranges, so under the same mark the folder's are the better.
    pub(super) fn take_from_image(&mut self, mut record: Record) {
        if let Some(local) = self.origins.find(&record.origin_identity).cloned() {
            if record.custody.is_coarse && record.custody.mark == local.custody.mark {
                record.custody.losses = local.custody.losses.clone();
                record.custody.is_coarse = local.custody.is_coarse;
            }
            if local.key() != record.key() {
                self.origins.remove(&local.key());
            }
        }
        self.origins.put(record);
    }

    /// Says that no cache has anything of this origin but its lost ranges.
    pub fn release(&mut self, key: &Key) {
        if let Some(record) = self.origins.get_mut(key).filter(|r| r.cache().is_some()) {
            let reached = self.pairs.find(record.cache()).map(|pair| pair.mark);
            record.custody.release(reached);
            record.flash = None;
        }
    }
}
