//! The baseline: admit everything, and evict what was used least recently, to within one lap.

use super::dram_split::DramSplit;
use crate::rule::Rule;
use crate::settings::Description;
use crate::{Access, Heat, Leaving, Occupancy, Policy, Queue, Tier, Verdict};

pub(super) const POLICY: Description = Description {
    name: "lru",
    build: |_, _| Box::<Lru>::default(),
    destaging: Rule::Watermarks,
    destages_on_logout: false,
};

const USED: Heat = Heat(1);

#[derive(Default)]
pub(super) struct Lru {
    dram: DramSplit,
}

impl Policy for Lru {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        self.dram.access(access);
        if access.write {
            // The write itself moves the block to the young end of the log.
            *heat = Heat(0);
        } else if access.found == Tier::Flash {
            // Hits in DRAM follow so closely on the last use that they would earn a rewrite
            // for a block that true LRU evicts. One that is still in DRAM is admitted again.
            *heat = USED;
        }
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        self.dram.queue(occupancy)
    }

    fn leave_dram(&mut self, leaving: &Leaving, _: &mut Heat, _: &Occupancy) -> Verdict {
        if leaving.referenced {
            Verdict::Stay
        } else {
            Verdict::Flash
        }
    }

    fn keep(&mut self, _: u64, heat: &mut Heat, _: &Occupancy) -> bool {
        std::mem::take(heat) != Heat(0)
    }
}
