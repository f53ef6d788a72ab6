//! What each sector may hold, given which requests have begun and ended (invariants 1 to 3).

use std::ops::Range;

use hotplate_device::Leftovers;

pub const SECTOR: usize = 512;
pub const ZEROES: Value = Value(0);
/// What an origin holds before any client writes to it.
pub const ORIGINAL: Value = Value(1);
/// What a discard leaves on an origin that does not zero.
pub const JUNK: Value = Value(u64::MAX);

/// Stands for one write's data. The bytes also depend on the volume and the sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value(pub u64);

impl Value {
    pub fn bytes(self, volume: usize, sectors: Range<u64>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(sectors.clone().count() * SECTOR);
        for sector in sectors {
            let word = if self == ZEROES {
                0
            } else {
                self.0 << 24 | (volume as u64) << 20 | sector
            };
            bytes.extend(word.to_le_bytes().repeat(SECTOR / 8));
        }
        bytes
    }

    pub fn of(bytes: &[u8], volume: usize, sector: u64) -> Self {
        let word = u64::from_le_bytes(bytes[..8].try_into().unwrap());
        let whole = bytes[8..] == bytes[..SECTOR - 8];
        if whole && bytes[7] == Leftovers::JUNK_MARK {
            return JUNK;
        }
        let in_place = word == 0 || word & 0xff_ffff == (volume as u64) << 20 | sector;
        assert!(
            whole && in_place,
            "volume {volume} sector {sector} holds foreign bytes: {word:#x}"
        );
        Self(word >> 24)
    }
}

pub type Tick = u64;
const NEVER: Tick = Tick::MAX;

#[derive(Debug)]
struct Version {
    value: Value,
    /// Also names the write.
    began: Tick,
    ended: Tick,
    failed: bool,
    /// Reads that begin after this cannot return it.
    hidden_at: Tick,
    /// A flush that begins after this makes its being hidden durable.
    outdated_at: Tick,
    /// Not even a crash may bring it back.
    gone: bool,
}

impl Version {
    /// A version from before the last crash, or from the start.
    fn settled(value: Value) -> Self {
        Self {
            value,
            began: 0,
            ended: 0,
            failed: false,
            hidden_at: NEVER,
            outdated_at: NEVER,
            gone: false,
        }
    }
}

/// One volume.
pub struct Model {
    volume: usize,
    sectors: Vec<Vec<Version>>,
    clock: Tick,
}

impl Model {
    pub fn new(volume: usize, sectors: u64) -> Self {
        Self {
            volume,
            sectors: (0..sectors)
                .map(|_| vec![Version::settled(ORIGINAL)])
                .collect(),
            clock: 0,
        }
    }

    pub fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn begin_write(&mut self, sectors: Range<u64>, value: Value) -> Tick {
        let began = self.tick();
        for sector in sectors {
            self.sectors[sector as usize].push(Version {
                began,
                ended: NEVER,
                ..Version::settled(value)
            });
        }
        began
    }

    /// A failed write may have landed or not, but never after a later one.
    pub fn end_write(&mut self, sectors: Range<u64>, began: Tick, succeeded: bool, durable: bool) {
        let now = self.tick();
        for version in self.sectors[sectors.start as usize..sectors.end as usize]
            .iter_mut()
            .flatten()
        {
            if version.began == began {
                (version.ended, version.failed) = (now, !succeeded);
            } else if succeeded && version.ended < began {
                version.hidden_at = version.hidden_at.min(now);
                version.outdated_at = version.outdated_at.min(now);
                version.gone |= durable;
            }
        }
    }

    /// For a request that is known to have changed nothing.
    pub fn cancel_write(&mut self, sectors: Range<u64>, began: Tick) {
        for versions in &mut self.sectors[sectors.start as usize..sectors.end as usize] {
            versions.retain(|version| version.began != began);
        }
    }

    pub fn end_flush(&mut self, began: Tick) {
        self.sectors
            .iter_mut()
            .flatten()
            .for_each(|version| version.gone |= version.outdated_at < began);
    }

    /// For data that was read some time before now, and so proves nothing about the present.
    pub fn check_old_data(&self, first: u64, began: Tick, bytes: &[u8]) {
        for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            self.explain(sector, began, bytes);
        }
    }

    /// The version that a read returned, if only one can have been it.
    fn explain(&self, sector: u64, began: Tick, bytes: &[u8]) -> Option<&Version> {
        let (value, versions) = (
            Value::of(bytes, self.volume, sector),
            &self.sectors[sector as usize],
        );
        let mut matching = versions
            .iter()
            .filter(|version| version.value == value && version.hidden_at > began);
        let first = matching.next();
        assert!(
            first.is_some(),
            "volume {} sector {sector}, read from tick {began} to {}, gave {value:?}, not one of {versions:?}",
            self.volume,
            self.clock
        );
        first.filter(|_| matching.next().is_none())
    }

    pub fn check_read(&mut self, first: u64, began: Tick, bytes: &[u8]) {
        let now = self.tick();
        for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            let seen = self
                .explain(sector, began, bytes)
                .filter(|seen| !seen.failed && seen.ended < began);
            let Some(&Version {
                value,
                began: winner,
                ..
            }) = seen
            else {
                continue;
            };
            let versions = &mut self.sectors[sector as usize];
            // Of writes that overlapped in time, or that a crash left open, the one seen has won.
            for other in versions
                .iter_mut()
                .filter(|other| other.value != value && other.ended < began && !other.failed)
            {
                other.hidden_at = other.hidden_at.min(now);
                other.outdated_at = other.outdated_at.min(now);
                other.gone |= winner == 0 && other.began == 0;
            }
        }
    }

    /// Any version that is not gone may be what is left.
    pub fn crash(&mut self) {
        for versions in &mut self.sectors {
            let mut values: Vec<u64> = versions
                .iter()
                .filter(|version| !version.gone)
                .map(|version| version.value.0)
                .collect();
            values.sort_unstable();
            values.dedup();
            *versions = values
                .into_iter()
                .map(|value| Version::settled(Value(value)))
                .collect();
        }
    }
}
