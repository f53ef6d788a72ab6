//! Divides a volume's DRAM between blocks that are nowhere else and copies of flash.

use crate::{Access, Occupancy, Queue, Tier};

/// How much longer a block stays in probation than among the copies. Losing the first costs an
/// origin read and the second a flash read.
const PATIENCE: u64 = 32;

/// Sizes each queue by its recent arrivals, so that copies get all of DRAM once misses stop.
#[derive(Default)]
pub(super) struct DramSplit {
    misses: u64,
    copies: u64,
}

impl DramSplit {
    pub fn access(&mut self, access: &Access) {
        match access.found {
            Tier::Origin if !access.write => self.misses += 1,
            Tier::Origin | Tier::Flash => self.copies += 1,
            Tier::Dram => {}
        }
    }

    pub fn queue(&mut self, occupancy: &Occupancy) -> Queue {
        if self.misses + self.copies > 4 * (occupancy.probation + occupancy.copies) {
            self.misses /= 2;
            self.copies /= 2;
        }
        let probation_stay = u128::from(occupancy.probation) * u128::from(self.copies);
        let copy_stay = u128::from(occupancy.copies) * u128::from(self.misses);
        if probation_stay > copy_stay * u128::from(PATIENCE) {
            Queue::Probation
        } else if occupancy.copies * PATIENCE > occupancy.probation {
            Queue::Copies
        } else {
            Queue::Probation
        }
    }
}
