//! What each sector of a volume may hold. One request at a time is made of a volume.

use std::ops::Range;

use hotplate_flash::Id;

use crate::setup::{SECTOR, SECTORS};

/// Stands for the data of one write.
pub type Value = u64;
pub const ORIGINAL: Value = 1;

/// Every word of a sector is the same, and tells the write, the volume and the place.
pub fn word(volume: usize, sector: u64, value: Value) -> u64 {
    value << 24 | (volume as u64) << 20 | sector
}

pub fn contents(volume: usize, sectors: Range<u64>, value: Value) -> Vec<u8> {
    let sector = |sector| word(volume, sector, value).to_le_bytes().repeat(SECTOR / 8);
    sectors.map(sector).collect::<Vec<_>>().concat()
}

pub fn value_of(volume: usize, sector: u64, bytes: &[u8]) -> Value {
    let found = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    let is_in_place = found == word(volume, sector, found >> 24) && found >> 24 != 0;
    assert!(
        is_in_place && bytes[8..] == bytes[..SECTOR - 8],
        "v{volume} sector {sector} holds foreign bytes: {found:#x}"
    );
    found >> 24
}

#[derive(Clone, Debug)]
struct Sector {
    /// What a read may give now.
    visible: Vec<Value>,
    /// What a read may give after a crash: the last flushed value, and the later ones.
    durable: Vec<Value>,
    /// A write has failed, and may yet land.
    is_in_doubt: bool,
    /// Since it was last written, there has been a moment with no sound copy of the cache.
    was_exposed: bool,
    /// It has been written since the last such moment.
    is_rewritten: bool,
    /// The operator has agreed to any older value.
    is_given_up: bool,
}

pub struct Model {
    volume: usize,
    sectors: Vec<Sector>,
    last_value: Value,
    /// What it was last served with.
    pub last_cache: Option<Id>,
    /// A failure that no design could have survived has taken the last copy of a flushed write.
    pub is_doomed: bool,
    /// That failure has damaged a copy, so that its having the bytes says nothing.
    pub is_tainted: bool,
    /// A stale copy was called current, with no witness to know better. Its clean copies are stale too.
    pub was_forked: bool,
}

impl Model {
    pub fn new(volume: usize) -> Self {
        let sector = Sector {
            visible: vec![ORIGINAL],
            durable: vec![ORIGINAL],
            is_in_doubt: false,
            was_exposed: false,
            is_rewritten: false,
            is_given_up: false,
        };
        let sectors = vec![sector; SECTORS as usize];
        Self {
            volume,
            sectors,
            last_value: ORIGINAL,
            last_cache: None,
            is_doomed: false,
            is_tainted: false,
            was_forked: false,
        }
    }

    fn within(&mut self, sectors: &Range<u64>) -> &mut [Sector] {
        &mut self.sectors[sectors.start as usize..sectors.end as usize]
    }

    pub fn begin_write(&mut self, sectors: &Range<u64>) -> Value {
        self.last_value += 1;
        let value = self.last_value;
        for sector in self.within(sectors) {
            sector.visible.push(value);
            sector.durable.push(value);
            (sector.is_in_doubt, sector.is_rewritten) = (true, true);
        }
        value
    }

    /// For a write that has succeeded.
    pub fn end_write(&mut self, sectors: &Range<u64>, value: Value, is_durable: bool) {
        for sector in self.within(sectors) {
            (sector.visible, sector.is_in_doubt) = (vec![value], false);
            if is_durable {
                sector.make_durable();
            }
        }
    }

    pub fn flush(&mut self) {
        self.sectors.iter_mut().for_each(Sector::make_durable);
    }

    pub fn crash(&mut self) {
        for sector in &mut self.sectors {
            sector.visible.clone_from(&sector.durable);
            sector.is_in_doubt = false;
        }
    }

    pub fn check_read(&mut self, first: u64, bytes: &[u8]) {
        for (number, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            let (volume, sector) = (self.volume, &mut self.sectors[number as usize]);
            let value = value_of(volume, number, bytes);
            assert!(
                sector.visible.contains(&value)
                    || (sector.is_given_up && sector.visible == sector.durable),
                "v{volume} sector {number} gives write {value}, but is {sector:?}"
            );
            // What a crash left does not change afterwards.
            let may_change = sector.is_in_doubt || (sector.is_given_up && self.was_forked);
            if !may_change && sector.visible == sector.durable {
                (sector.visible, sector.durable) = (vec![value], vec![value]);
                sector.is_given_up = false;
            }
        }
    }

    pub fn check_lost(&self, offset: u64) {
        let (volume, number) = (self.volume, offset / SECTOR as u64);
        // Damage takes a whole block.
        let block = &self.sectors[(number / 8 * 8) as usize..][..8];
        assert!(
            block.iter().any(|sector| sector.was_exposed),
            "v{volume} sector {number} is called lost, though a sound copy has always had it"
        );
    }

    pub fn expose(&mut self) {
        self.sectors
            .iter_mut()
            .for_each(|sector| (sector.was_exposed, sector.is_rewritten) = (true, false));
    }

    pub fn give_up(&mut self) {
        self.sectors
            .iter_mut()
            .for_each(|sector| sector.is_given_up = true);
        self.expose();
    }

    /// For each sector whose flushed data the origin lacks, the words that would stand for it.
    pub fn lacking_in(&self, origin: &[u8]) -> Vec<Vec<u64>> {
        let sectors = (0..).zip(&self.sectors).zip(origin.chunks(SECTOR));
        let lacking = sectors.filter(|((number, sector), bytes)| {
            !sector.is_given_up
                && !sector
                    .durable
                    .contains(&value_of(self.volume, *number, bytes))
        });
        let words = |((number, sector), _): ((u64, &Sector), _)| {
            Vec::from_iter(
                sector
                    .durable
                    .iter()
                    .map(|&value| word(self.volume, number, value)),
            )
        };
        lacking.map(words).collect()
    }
}

impl Sector {
    fn make_durable(&mut self) {
        if self.visible.len() == 1 && self.durable != self.visible {
            self.was_exposed &= !self.is_rewritten;
            self.is_given_up = false;
        }
        self.durable.clone_from(&self.visible);
    }
}
