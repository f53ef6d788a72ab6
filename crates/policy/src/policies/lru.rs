//! The baseline: admit everything, and evict what was used least recently, to within one pass.

use crate::{Access, Heat, Leaving, Occupancy, Policy, Queue, Tier, Verdict};

pub(crate) struct Lru;

impl Policy for Lru {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        *heat = Heat(u8::from(access.found != Tier::Origin && access.on_flash));
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        if occupancy.copies > occupancy.probation {
            Queue::Copies
        } else {
            Queue::Probation
        }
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
