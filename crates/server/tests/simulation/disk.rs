//! An SSD or an origin, and what can go wrong with it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use futures::FutureExt;
use hotplate_cache::Cache;
use hotplate_device::{Effect, Fault, Media, Operation, overlap};
use hotplate_flash::{FlashLabel, SUPERBLOCK_OFFSETS};
use parking_lot::Mutex;

use crate::setup::{SECTOR, pick};

const PAGE: u64 = 4096;
/// With no mirror at hand, damage to the last commits cannot be told from their being torn.
const TAIL_RECORDS: usize = 4;

/// It lasts until it is mended, also across restarts, and harms nothing that is stored.
#[derive(Clone, Debug, PartialEq)]
pub enum Trouble {
    Missing,
    Dead,
    Hangs,
    FailsWrites,
    FailsReads,
    Flaky,
    WornOut,
    BadSectors(Range<u64>),
}

impl Trouble {
    pub fn fails_some_reads(&self) -> bool {
        matches!(self, Self::FailsReads | Self::Flaky | Self::BadSectors(_))
    }

    pub fn draw(rng: &mut Rng, size: u64) -> Self {
        let start = rng.u64(..size.min(1 << 20) / PAGE) * PAGE;
        let bad = Self::BadSectors(start..start + pick(rng, &[1, 1, 4, 20]) * PAGE);
        use Trouble::*;
        pick(
            rng,
            &[
                Missing,
                Dead,
                Hangs,
                FailsWrites,
                FailsReads,
                Flaky,
                WornOut,
                bad.clone(),
                bad,
            ],
        )
    }
}

pub struct Disk {
    pub media: Media,
    facts: Mutex<Facts>,
}

#[derive(Default)]
pub struct Facts {
    pub trouble: Option<Trouble>,
    /// It is dead for good.
    pub is_destroyed: bool,
    /// Some of its bytes have changed by themselves.
    pub is_rotten: bool,
    /// It may have been filled from a copy that could not be read in full.
    pub may_have_holes: bool,
    pub witness: Option<Vec<u8>>,
    /// The first word of each sector that was written, and how many labels had been read by then.
    words: BTreeMap<u64, (u64, u32)>,
    journal: Vec<Range<u64>>,
    /// What was written after each of the journal's last three records.
    since_records: [Vec<Range<u64>>; 3],
    label: Option<FlashLabel>,
    labels_read: u32,
    has_new_label: bool,
}

impl Disk {
    pub fn new(name: &str, size: u64) -> Arc<Self> {
        let media = Media::new(name, size).with_volatile_cache();
        Arc::new(Self {
            media,
            facts: Mutex::default(),
        })
    }

    pub fn name(&self) -> String {
        hotplate_device::Device::info(&*self.media.open_instant()).name
    }

    pub fn facts(&self) -> parking_lot::MutexGuard<'_, Facts> {
        self.facts.try_lock().expect("there is one thread")
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.facts().trouble.clone()
    }

    pub fn is_destroyed(&self) -> bool {
        self.facts().is_destroyed
    }

    pub fn is_rotten(&self) -> bool {
        self.facts().is_rotten
    }

    pub fn is_sound(&self) -> bool {
        let facts = self.facts();
        facts.trouble.is_none() && !facts.is_rotten
    }

    pub fn afflict(&self, trouble: Trouble) {
        use Operation::{Flush, Read, Write, Zero};
        if self.facts().is_destroyed {
            return;
        }
        self.mend();
        let (all, fail) = ([Read, Write, Zero, Flush], |ops| {
            Fault::new(ops, Effect::Error)
        });
        match &trouble {
            Trouble::Missing | Trouble::Dead => self.media.set_dead(true),
            Trouble::Hangs => self.media.inject(Fault::new(&all, Effect::Hold)),
            Trouble::FailsWrites | Trouble::WornOut => self.media.inject(fail(&all[1..])),
            Trouble::FailsReads => self.media.inject(fail(&all[..1])),
            Trouble::Flaky => self.media.inject(fail(&all).with_probability(0.2)),
            Trouble::BadSectors(bad) => self.media.inject(fail(&all[..1]).within(bad.clone())),
        }
        self.facts().trouble = Some(trouble);
    }

    /// False if there was nothing that could be mended.
    pub fn mend(&self) -> bool {
        let mut facts = self.facts();
        if facts.is_destroyed || facts.trouble.take().is_none() {
            return false;
        }
        drop(facts);
        self.media.set_dead(false);
        self.media.clear_faults();
        true
    }

    pub fn destroy(&self) {
        self.afflict(Trouble::Dead);
        self.facts().is_destroyed = true;
    }

    pub fn cut_power(&self, seed: u64) {
        self.media.power_cut(seed);
        let mut facts = self.facts();
        facts.has_new_label |= facts.labels_read > 0;
    }

    /// Overwrites a stretch of the journal, or a page of anything else. Says which bytes.
    pub fn rot(&self, is_of_journal: bool, rng: &mut Rng) -> Vec<Range<u64>> {
        let mut facts = self.facts();
        let (old, tail) = facts
            .journal
            .split_at(facts.journal.len().saturating_sub(TAIL_RECORDS));
        let mut victims = if is_of_journal && !old.is_empty() {
            let end = old.len() - rng.usize(..old.len().min(8));
            old[rng.usize(..end)..end].to_vec()
        } else {
            let written = rng.choice(facts.words.keys()).map(|at| at / PAGE * PAGE);
            Vec::from_iter(written.map(|at| at..at + PAGE))
        };
        let last_data = facts.since_records.iter().flatten();
        let spared = Vec::from_iter(tail.iter().chain(last_data));
        victims.retain(|victim| !spared.iter().any(|bytes| overlap(bytes, victim)));
        let byte = pick(rng, &[0, 0x5a]);
        for victim in &victims {
            self.media.poke(
                victim.start,
                &vec![byte; (victim.end - victim.start) as usize],
            );
        }
        facts.is_rotten |= !victims.is_empty();
        facts.has_new_label |= !victims.is_empty();
        victims
    }

    pub fn note_write(&self, offset: u64, data: &[Bytes]) {
        let (mut facts, mut at) = (self.facts(), offset);
        let labels_read = facts.labels_read;
        for sector in data.iter().flat_map(|piece| piece.chunks(SECTOR)) {
            let word = sector
                .first_chunk()
                .map_or(0, |word| u64::from_le_bytes(*word));
            match word {
                0 => facts.words.remove(&at),
                _ => facts.words.insert(at, (word, labels_read)),
            };
            at += sector.len() as u64;
        }
        if data.first().is_some_and(|first| first.starts_with(b"HPJ2")) {
            facts.journal.push(offset..at);
            facts.since_records.rotate_right(1);
            facts.since_records[0].clear();
        } else if offset >= facts.journal.last().map_or(0, |record| record.end) {
            facts.since_records[0].push(offset..at);
        }
        facts.has_new_label |= SUPERBLOCK_OFFSETS.contains(&offset);
    }

    /// Also a write that fails, or is never answered, may change the label.
    pub fn note_label_write(&self, offset: u64) {
        self.facts().has_new_label |= SUPERBLOCK_OFFSETS.contains(&offset);
    }

    /// What its superblock says, whatever its trouble.
    pub fn label(&self) -> Option<FlashLabel> {
        let mut facts = self.facts();
        if facts.has_new_label {
            let copy = [self.media.duplicate().open_instant() as _];
            let reading = Cache::label(&copy);
            let read = reading
                .now_or_never()
                .expect("it never waits")
                .ok()
                .flatten();
            let cache = |label: &Option<FlashLabel>| label.as_ref().map(|label| label.mark.cache);
            // What an earlier cache left behind is of no use to anybody.
            if cache(&read) != cache(&facts.label) {
                let now = facts.labels_read;
                facts.words.retain(|_, (_, written)| *written == now);
            }
            (facts.label, facts.has_new_label) = (read, false);
        }
        facts.labels_read += 1;
        facts.label.clone()
    }

    pub fn words(&self) -> impl Iterator<Item = u64> + use<> {
        Vec::from_iter(self.facts().words.values().map(|(word, _)| *word)).into_iter()
    }
}
