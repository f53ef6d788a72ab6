//! The default: a block gets flash if its chance of being read pays for the space and the wear.
//!
//! Time is counted in ticks of misses, since only misses put pressure on a cache. A lap is the
//! time from a write to flash until reclaim reaches it.

mod class;
mod forecast;
mod ghosts;
mod hash;
mod scan;

use std::ops::Range;

use class::{CLASSES, Class, EPOCHS, MAX_IDLE_LAPS, Stamp};
use forecast::{Forecast, HORIZON};
use ghosts::Ghosts;
use scan::Scan;

use self::scan::TICKS_PER_SHARE;
use super::dram_split::DramSplit;
use super::saved;
use crate::rule::Rule;
use crate::settings::Description;
use crate::{Access, Capacity, Heat, Leaving, Occupancy, Policy, Queue, Tier, Verdict};

pub(super) const POLICY: Description = Description {
    name: "hotplate",
    build: |_, capacity| Box::new(Hotplate::new(capacity)),
    destaging: Rule::OriginIdle,
    destages_on_logout: false,
};

const SAVED_AS: saved::Name = b"hotplat\x01";
const MIN_SHARE_BLOCKS: u64 = 512;
const ECHOES: usize = 256;
/// Leaves the forecast room to see a whole lap ahead of a block that is already old.
const LONGEST_LAP: f32 = HORIZON as f32 * 2.0 / 3.0;
const WRITE_RATE_TICKS: f32 = 48.0;
const RENT_FADE: f32 = 0.875;
/// The price of writing a block to flash, in misses.
const ADMISSION_WEAR: f32 = 0.15;
const REWRITE_WEAR: f32 = 0.5;
/// A block used this often, and in this lap, is kept whatever the forecast says.
const PROVEN_USES: u8 = 4;

/// Where a block is when its worth is asked.
#[derive(Clone, Copy)]
enum Moment {
    LeavingDram,
    Read { epochs_ago: u8 },
    Idle { laps: u8 },
}

const MOMENTS: usize = (1 + EPOCHS + MAX_IDLE_LAPS + 1) as usize;

impl Moment {
    fn index(self) -> usize {
        usize::from(match self {
            Self::LeavingDram => 0,
            Self::Read { epochs_ago } => 1 + epochs_ago,
            Self::Idle { laps } => 1 + EPOCHS + laps,
        })
    }
}

#[derive(Clone, Copy)]
struct Worth {
    earns_a_lap: bool,
    /// What evicting it loses.
    reads_per_tick: f32,
}

pub(super) struct Hotplate {
    capacity: Capacity,
    occupancy: Occupancy,
    forecast: Forecast,
    ghosts: Ghosts,
    dram: DramSplit,
    /// The latest blocks. Touching one again continues the same use, as unaligned requests do.
    echoes: [u16; ECHOES],
    worths: [[Option<Worth>; MOMENTS]; CLASSES],

    tick_misses: u64,
    misses: u64,
    scan: Scan,
    /// About how many cached blocks have been read again.
    reread_blocks: u64,

    /// Blocks written to flash in this tick, in the average tick, and in this epoch.
    written: u64,
    written_per_tick: f32,
    written_in_epoch: u64,
    epoch: u8,

    /// The reads per tick that recent victims would have had, summed, and their number.
    lost_reads: f32,
    victims: f32,
}

impl Hotplate {
    pub fn new(capacity: Capacity) -> Self {
        let blocks = (capacity.dram_blocks + capacity.flash_blocks).max(MIN_SHARE_BLOCKS);
        Self {
            capacity,
            occupancy: Occupancy {
                flash_has_room: true,
                ..Occupancy::default()
            },
            forecast: Forecast::new(blocks),
            ghosts: Ghosts::default(),
            dram: DramSplit::default(),
            echoes: [0; ECHOES],
            worths: [[None; MOMENTS]; CLASSES],
            tick_misses: blocks / TICKS_PER_SHARE,
            misses: 0,
            scan: Scan::default(),
            reread_blocks: 0,
            written: 0,
            written_per_tick: 0.0,
            written_in_epoch: 0,
            epoch: 0,
            lost_reads: 0.0,
            victims: 0.0,
        }
    }

    /// The flash that the volume can count on: all of it, until it is full.
    fn flash_share(&self) -> u64 {
        if self.occupancy.flash_has_room {
            self.capacity.flash_blocks
        } else {
            self.occupancy.flash_blocks
        }
    }

    fn held_blocks(&self) -> u64 {
        let Occupancy {
            probation,
            copies,
            flash_blocks,
            ..
        } = self.occupancy;
        (probation + copies + flash_blocks).max(MIN_SHARE_BLOCKS)
    }

    fn tick(&mut self) {
        self.scan.tick(std::mem::take(&mut self.misses));
        self.forecast.tick();
        self.written_per_tick += (self.written as f32 - self.written_per_tick) / WRITE_RATE_TICKS;
        self.written = 0;
        if self.victims > 1.0 {
            self.lost_reads *= RENT_FADE;
            self.victims *= RENT_FADE;
        } else {
            self.lost_reads = 0.0;
        }
        self.worths = [[None; MOMENTS]; CLASSES];

        if !self.occupancy.flash_has_room {
            let share = self.held_blocks();
            self.tick_misses = share / TICKS_PER_SHARE;
            self.forecast.fit(share);
            self.reread_blocks = self.reread_blocks.min(share);
        }
    }

    fn wrote_to_flash(&mut self) {
        self.written += 1;
        self.written_in_epoch += 1;
        if self.written_in_epoch * u64::from(EPOCHS - 1) >= self.flash_share() {
            self.written_in_epoch = 0;
            self.epoch = (self.epoch + 1) % EPOCHS;
        }
    }

    fn worth(&mut self, class: Class, moment: Moment) -> Worth {
        let known = self.worths[class.index()][moment.index()];
        let worth = known.unwrap_or_else(|| self.appraise(class, moment));
        self.worths[class.index()][moment.index()] = Some(worth);
        worth
    }

    fn appraise(&self, class: Class, moment: Moment) -> Worth {
        let lap = self.flash_share() as f32 / self.written_per_tick.max(1.0);
        let lap = lap.clamp(1.0, LONGEST_LAP);
        let in_dram = self.occupancy.probation as f32 / self.tick_misses as f32;
        let (age, wear) = match moment {
            Moment::LeavingDram => (in_dram, ADMISSION_WEAR),
            Moment::Read { epochs_ago } => (
                lap * f32::from(epochs_ago).clamp(0.25, 2.75) / 3.0,
                REWRITE_WEAR,
            ),
            Moment::Idle { laps: 0 } => (in_dram + lap, REWRITE_WEAR),
            Moment::Idle { laps } => (lap * (f32::from(laps) + 0.5), REWRITE_WEAR),
        };
        // Space costs what its last tenants would have earned by staying a little longer.
        let rent = self.lost_reads / self.victims.max(1.0);
        let outlook = self.forecast.outlook(class, age, lap);
        let soon = self.forecast.outlook(class, age, lap / 4.0);
        Worth {
            // A block that is refused and then read would be written anyway.
            earns_a_lap: class.miss_cost() * outlook.read
                > rent * outlook.wait + wear * (1.0 - outlook.read),
            reads_per_tick: class.miss_cost() * soon.read / soon.wait,
        }
    }

    fn is_echo(&mut self, block: u64) -> bool {
        let hash = hash::mix(block);
        let place = hash::scale(hash, ECHOES);
        std::mem::replace(&mut self.echoes[place], hash as u16) == hash as u16
    }
}

impl Policy for Hotplate {
    fn access(&mut self, access: &Access, heat: &mut Heat) {
        self.dram.access(access);
        let echo = self.is_echo(access.block);
        let before = Class::of(*heat).uses();
        let uses = match access.found {
            Tier::Origin => self.ghosts.uses(access.block),
            Tier::Dram if echo => before,
            Tier::Dram | Tier::Flash => before + 1,
        };
        let class = Class::new(uses, access.write, access.request_pages);
        let stamp = if access.write {
            Stamp::Idle { laps: 0 }
        } else {
            Stamp::Read { epoch: self.epoch }
        };
        self.reread_blocks = (self.reread_blocks + u64::from(class.is_reread()))
            .saturating_sub(Class::of(*heat).is_reread().into());
        *heat = class.heat(stamp);
        self.forecast.access(access.block, class);

        if access.found != Tier::Dram && uses > 0 {
            self.scan.returned(access.found == Tier::Origin);
        }
        self.misses += u64::from(access.found == Tier::Origin);
        if self.misses >= self.tick_misses {
            self.tick();
        }
    }

    /// Dirty data displaces clean data whatever `keep` says, so a scan of large writes is turned
    /// away from a full cache that has something to lose.
    fn writes_around(&mut self, _: Range<u64>, request_pages: u32) -> bool {
        // What is only in DRAM may yet need its place on flash.
        let full =
            !self.occupancy.flash_has_room || self.held_blocks() >= self.capacity.flash_blocks;
        self.scan.is_running()
            && full
            && self.reread_blocks > self.held_blocks() / 32
            && Class::new(0, true, request_pages).is_large()
    }

    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue {
        self.occupancy = *occupancy;
        self.dram.queue(occupancy)
    }

    fn leave_dram(&mut self, leaving: &Leaving, heat: &mut Heat, occupancy: &Occupancy) -> Verdict {
        self.occupancy = *occupancy;
        let class = Class::of(*heat);
        if leaving.referenced {
            return Verdict::Stay;
        }
        // Sending a write to the origin would cost a seek now; from flash it goes in sorted runs.
        let admit = leaving.dirty
            || occupancy.flash_has_room
            || if self.scan.is_running() {
                // One use may be a false ghost.
                class.uses() >= 2
            } else {
                self.worth(class, Moment::LeavingDram).earns_a_lap
            };
        if admit { Verdict::Flash } else { Verdict::Drop }
    }

    fn stored(&mut self, _: u64, heat: &mut Heat) {
        self.wrote_to_flash();
        *heat = Class::of(*heat).heat(Stamp::Idle { laps: 0 });
    }

    fn keep(&mut self, _: u64, heat: &mut Heat, occupancy: &Occupancy) -> bool {
        self.occupancy = *occupancy;
        let class = Class::of(*heat);
        let (moment, laps) = match Stamp::of(*heat) {
            Stamp::Read { epoch } => {
                let epochs_ago = (self.epoch + EPOCHS - epoch) % EPOCHS;
                (Moment::Read { epochs_ago }, epochs_ago.min(1))
            }
            Stamp::Idle { laps } => (Moment::Idle { laps }, laps + 1),
        };
        let worth = self.worth(class, moment);
        let proven = matches!(moment, Moment::Read { .. }) && class.uses() >= PROVEN_USES;
        let sheltered = self.scan.is_running() && class.is_reread() && laps <= MAX_IDLE_LAPS;
        if worth.earns_a_lap || proven || sheltered {
            self.wrote_to_flash();
            *heat = class.heat(Stamp::Idle { laps });
            return true;
        }
        self.lost_reads += worth.reads_per_tick;
        self.victims += 1.0;
        false
    }

    fn evicted(&mut self, block: u64, heat: Heat, _: Tier) {
        self.reread_blocks = self
            .reread_blocks
            .saturating_sub(Class::of(heat).is_reread().into());
        self.ghosts.fit(self.held_blocks());
        self.ghosts.insert(block, Class::of(heat).uses());
    }

    fn restore(&mut self, _: u64, heat: Heat) {
        self.reread_blocks += u64::from(Class::of(heat).is_reread());
    }

    fn save(&self, limit: usize) -> Vec<u8> {
        let own = [
            self.epoch.into(),
            self.written_per_tick,
            self.lost_reads,
            self.victims,
        ];
        let numbers = own.into_iter().chain(self.forecast.save());
        saved::encode(
            SAVED_AS,
            numbers.map(|number| number.to_bits().into()),
            limit,
        )
    }

    fn load(&mut self, bytes: &[u8]) {
        let mut numbers = saved::decode(SAVED_AS, bytes)
            .map(|word| f32::from_bits(word as u32))
            .take_while(|number| (0.0..1e15).contains(number));
        if let [Some(epoch), Some(written), Some(lost), Some(victims)] =
            [(); 4].map(|()| numbers.next())
        {
            self.epoch = epoch as u8 % EPOCHS;
            (self.written_per_tick, self.lost_reads, self.victims) = (written, lost, victims);
            self.forecast.load(numbers);
        }
    }
}
