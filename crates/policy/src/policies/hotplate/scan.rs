//! Notices a scan at once, where the forecast would need a lap of evidence and lose the cache.

/// A tick is barren if there are this many misses for each return. False ghosts stay well under it.
const MISSES_PER_RETURN: u64 = 25;

#[derive(Default)]
pub(super) struct Scan {
    /// In this tick: accesses to blocks that had left DRAM, and those of them that missed.
    returns: u64,
    missed_returns: u64,
    barren_ticks: u64,
    /// The length of a barren run that ended in the last tick.
    ended: Option<u64>,
    /// The last two barren runs that turned out to be a new working set arriving.
    false_alarms: [u64; 2],
}

impl Scan {
    pub fn returned(&mut self, missed: bool) {
        self.returns += 1;
        self.missed_returns += u64::from(missed);
    }

    pub fn tick(&mut self, misses: u64) {
        match self.ended.take() {
            Some(ticks) if ticks > TICKS_PER_SHARE => self.false_alarms = [0; 2],
            Some(ticks) if self.missed_returns * 3 > misses => {
                self.false_alarms = [self.false_alarms[1], ticks + 2];
            }
            _ => {}
        }
        if self.returns * MISSES_PER_RETURN < misses {
            self.barren_ticks += 1;
        } else if self.barren_ticks > 0 {
            self.ended = Some(std::mem::take(&mut self.barren_ticks));
        }
        (self.returns, self.missed_returns) = (0, 0);
    }

    pub fn is_running(&self) -> bool {
        self.barren_ticks > self.false_alarms[0].min(self.false_alarms[1])
    }
}

/// Ticks in which as many blocks miss as the volume's share holds.
pub(crate) const TICKS_PER_SHARE: u64 = 32;
