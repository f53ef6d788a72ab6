//! Two copies of a cache that are written by hand, and damaged in chosen places.

use std::ops::Range;

use hotplate_device::{Effect, Fault, Media as Disk, Operation, Simulation};

use super::*;
use crate::drive::Drive;
use crate::drives::{Drives, Place};
use crate::format::change::Change;
use crate::format::checkpoint::{Codec, Owner, share_of_sum};
use crate::format::geometry::Geometry;
use crate::format::page::{PAGE, crc32c};
use crate::format::placement::{MemberId, Placement};
use crate::format::planning::{Blank, Plan};
use crate::format::record::{Changes, Record};
use crate::format::slots::{Content, Masks, SlotTable};
use crate::format::superblock::{CheckpointRef, Contents, Updates};
use crate::units::{Block, BlockSize, ChunkId, Slot, VolumeId};

const DATA: [u8; PAGE] = [7; PAGE];
const FLASH: usize = 0;
const TWIN: usize = 1;

#[derive(Clone, Copy, Debug)]
enum Harm {
    Zeroes,
    Noise,
    Errors,
}

const HARMS: [Harm; 3] = [Harm::Zeroes, Harm::Noise, Harm::Errors];

/// Every record takes one page, and record `n` stores a dirty block in slot `n`.
struct Pair {
    disks: [Disk; 2],
    superblock: Superblock,
    placement: Placement,
    catalog: Vec<CatalogEntry>,
    /// Whose blocks are stored.
    volume: VolumeId,
    next_page: u64,
    in_flight: u64,
}

impl Pair {
    fn new(size: u64, records: u64) -> Self {
        let geometry = Geometry::plan(size, BlockSize::DEFAULT, 512 << 10).unwrap();
        let blank = Blank {
            id: MemberId(1),
            name: String::new(),
            size,
        };
        let mut pair = Self {
            placement: Plan::first(geometry, &blank).unwrap().placement,
            disks: ["flash", "twin"].map(|name| Disk::new(name, size)),
            superblock: Superblock::new(5, geometry),
            catalog: Vec::new(),
            volume: VolumeId(0),
            next_page: 0,
            in_flight: 1,
        };
        pair.commit(records);
        pair
    }

    /// Its ring has 1,024 pages.
    fn small(records: u64) -> Self {
        Self::new(256 << 20, records)
    }

    fn content(page: u64) -> Content {
        let all = BlockSize::DEFAULT.sectors();
        Content {
            block: Block(page),
            crc: crc32c(&DATA),
            heat: 0,
            masks: Masks {
                valid: all,
                dirty: all,
            },
        }
    }

    fn commit(&mut self, records: u64) {
        let geometry = self.superblock.geometry;
        let store = |page: u64| Change::Store {
            slot: Slot(page as u32),
            replaces: None,
            volume: self.volume,
            content: Self::content(page),
        };
        for page in self.next_page..self.next_page + records {
            let record = Record {
                opening: self.superblock.opening,
                page,
                previous_page: page.wrapping_sub(1),
                durable_page: page.saturating_sub(self.in_flight - 1),
                is_inline: false,
                repeated: Changes {
                    all: page.checked_sub(1).map(store).into_iter().collect(),
                    settled: 0,
                },
                changes: Changes {
                    all: vec![store(page)],
                    settled: 0,
                },
            };
            self.write(self.journal_offset(page), &record.encode(5, &geometry));
            self.write(self.slot_offset(Slot(page as u32)), &DATA);
        }
        self.next_page += records;
    }

    fn checkpoint(&mut self) {
        let (geometry, newest) = (
            self.superblock.geometry,
            self.superblock.checkpoints[0].clone(),
        );
        let mut slots = SlotTable::new(&geometry);
        (0..self.next_page).for_each(|page| slots.set(Slot(page as u32), Self::content(page)));
        let (number, stamp) = (newest.number + 1, newest.number as u32 + 1);
        let codec = Codec {
            geometry,
            cache_id: 5,
            number,
            is_version_1: false,
        };
        let checkpoint = CheckpointRef {
            number,
            journal_page: self.next_page,
            contents: Contents {
                chunks: Vec::from_iter(Some(0..64)),
                stamps: Some(share_of_sum(0, stamp)),
            },
            ..CheckpointRef::default()
        };
        let mut bytes = vec![0; 64 * geometry.chunk_entry_bytes()];
        for (chunk, entry) in (0..).zip(bytes.chunks_mut(geometry.chunk_entry_bytes())) {
            codec.encode(ChunkId(chunk), (Owner::default(), stamp), &slots, entry);
            codec.add_checksum(ChunkId(chunk), entry);
        }
        self.write(self.table_offset(checkpoint.area()), &bytes);
        self.superblock.checkpoints = [checkpoint, newest];
        self.superblock.proven_page = self.next_page;
    }

    fn journal_offset(&self, page: u64) -> u64 {
        self.placement.members[0].journal_offset(page)
    }

    fn slot_offset(&self, slot: Slot) -> u64 {
        self.placement.spans[0].slot_offset(&self.superblock.geometry, slot)
    }

    fn table_offset(&self, area: usize) -> u64 {
        self.placement.spans[0].tables[0].areas[area]
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.disks.iter().for_each(|disk| disk.poke(offset, bytes));
    }

    fn harm(&self, copy: usize, offset: u64, pages: Range<u64>, harm: Harm) {
        let (disk, len) = (&self.disks[copy], (pages.end - pages.start) as usize * PAGE);
        let offset = offset + pages.start * PAGE as u64;
        match harm {
            Harm::Zeroes => disk.poke(offset, &vec![0; len]),
            Harm::Noise => disk.poke(offset, &vec![0xa5; len]),
            Harm::Errors => disk.inject(
                Fault::new(&[Operation::Read], Effect::Error).within(offset..offset + len as u64),
            ),
        }
    }

    fn harm_journal(&self, copy: usize, pages: Range<u64>, harm: Harm) {
        let ring = self.journal_offset(0);
        self.harm(copy, ring, pages, harm);
    }

    fn harm_checkpoint(&self, copy: usize, age: usize, pages: Range<u64>, harm: Harm) {
        let area = self.superblock.checkpoints[age].area();
        let offset = self.table_offset(area);
        self.harm(copy, offset, pages, harm);
    }

    fn recover(&self, with_twin: bool) -> Recovered {
        let open = |disk: &Disk| {
            let drive = Drive::new(MemberId(1), disk.open_instant(), 0);
            Media::new(
                Drives::new(self.superblock.geometry, self.placement.clone(), &[drive]),
                Updates::default(),
            )
        };
        let [flash, twin] = self.disks.each_ref().map(open);
        let twin = with_twin.then_some(&twin);
        let recovered = Simulation::new(1).block_on(recover(
            &flash,
            twin,
            &self.superblock,
            &self.catalog,
            None,
        ));
        recovered.unwrap()
    }

    /// Recovers with the twin, and expects just the first `records`. Returns what was repaired.
    #[track_caller]
    fn expect(&self, records: u64) -> String {
        let recovered = self.recover(true);
        assert_eq!(recovered.damage, [""; 0]);
        assert_eq!(
            (recovered.next_page, recovered.last_page),
            (records, records - 1)
        );
        for page in 0..self.next_page {
            let expected = (page < records).then(|| Self::content(page));
            assert_eq!(recovered.slots.get(Slot(page as u32)), expected);
        }
        recovered.repaired.join("\n")
    }
}

#[test]
fn a_long_hole_is_damage_whatever_it_reads_as() {
    for harm in HARMS {
        let pair = Pair::new(4 << 30, 12_010);
        pair.harm_journal(FLASH, 5..12_000, harm);
        let recovered = pair.recover(false);
        assert_eq!(
            recovered.damage,
            ["journal pages 5 to 11999 are unreadable"]
        );
        assert_eq!(recovered.next_page, 12_010);
        assert!(pair.expect(12_010).starts_with("11995 journal records"));
    }
}

#[test]
fn the_previous_turn_of_the_ring_does_not_end_the_search() {
    let mut pair = Pair::small(1024);
    pair.checkpoint();
    let offset = pair.journal_offset(2);
    let previous_turn = pair.disks[FLASH].peek(offset, 1021 * PAGE);
    pair.commit(1024);
    pair.disks[FLASH].poke(offset, &previous_turn);
    assert_eq!(
        pair.recover(false).damage,
        ["journal pages 1026 to 2046 are unreadable"]
    );
    pair.expect(2048);
}

#[test]
fn the_ring_is_read_in_large_requests_and_its_unwritten_part_not_at_all() {
    let pair = Pair::new(4 << 30, 10);
    pair.expect(10);
    assert!(pair.disks[FLASH].counters().read_bytes < 8 << 20);
    pair.harm_journal(FLASH, 10..16_384, Harm::Noise);
    pair.expect(10);
    let counters = pair.disks[FLASH].counters();
    assert!(counters.read_bytes > 64 << 20 && counters.reads < 50);
}

#[test]
fn a_record_beyond_an_unwritten_part_is_found() {
    let mut pair = Pair::new(4 << 30, 10);
    pair.next_page = 16_383;
    pair.commit(1);
    assert_eq!(
        pair.recover(true).damage,
        ["journal pages 10 to 16382 are unreadable"]
    );
}

#[test]
fn damage_in_different_places_of_the_two_copies_costs_nothing() {
    for harm in HARMS {
        let mut pair = Pair::small(900);
        pair.checkpoint();
        pair.commit(100);
        pair.harm_checkpoint(FLASH, 0, 0..1, harm);
        pair.harm_checkpoint(TWIN, 0, 2..3, harm);
        pair.harm_journal(FLASH, 100..910, harm);
        pair.harm_journal(TWIN, 910..950, harm);
        pair.harm_journal(FLASH, 950..990, harm);
        pair.harm_journal(TWIN, 990..1000, harm);
        assert_eq!(pair.recover(false).damage.len(), 3);
        assert_eq!(
            pair.expect(1000),
            "the checkpoint is unreadable for 3 chunks; the mirror's copy was used\n\
             50 journal records are unreadable; the mirror's copies were used"
        );
    }
}

#[test]
fn damage_in_the_same_place_is_named_unless_it_is_one_record() {
    let pair = Pair::small(100);
    pair.harm_journal(FLASH, 10..21, Harm::Noise);
    pair.harm_journal(TWIN, 20..30, Harm::Noise);
    assert!(pair.expect(100).contains("the next record repeats them"));
    // Only the twin shows that the journal goes on.
    pair.harm_journal(FLASH, 21..100, Harm::Zeroes);
    assert_eq!(
        pair.recover(true).damage,
        ["journal pages 20 to 29 are unreadable"]
    );
}

#[test]
fn the_last_commit_counts_if_either_copy_has_each_part_of_it() {
    let pair = Pair::small(100);
    let data = pair.slot_offset(Slot(99));
    pair.disks[FLASH].flip_bit(data, 0);
    assert_eq!(pair.recover(false).next_page, 99);
    assert!(pair.expect(100).starts_with("1 blocks of the last commit"));
    pair.harm_journal(FLASH, 90..100, Harm::Zeroes);
    assert!(pair.expect(100).contains("10 journal records"));
    assert!(
        matches!(&pair.recover(true).mends[..], [(Place::Slots(Slot(99)), data), (Place::Journal(99), _)] if data[0] == DATA[..])
    );
    pair.disks[TWIN].flip_bit(data, 0);
    assert!(pair.expect(99).starts_with("9 journal records"));
}

#[test]
fn a_record_on_the_twin_proves_the_flashs_last() {
    let pair = Pair::small(100);
    pair.harm_journal(FLASH, 99..100, Harm::Zeroes);
    let data = pair.slot_offset(Slot(98));
    pair.disks[FLASH].flip_bit(data, 0);
    assert_eq!(pair.recover(false).next_page, 98);
    pair.disks[TWIN].flip_bit(data, 0);
    pair.expect(100);
}

#[test]
fn an_unreadable_end_is_harmless_only_where_the_twin_has_no_commit() {
    let in_doubt = |pair: &Pair, with_twin| {
        let damage = pair.recover(with_twin).damage;
        damage.concat().contains("may hold a commit")
    };
    let mut pair = Pair::small(100);
    pair.harm_journal(FLASH, 100..101, Harm::Errors);
    assert!(in_doubt(&pair, false));
    assert!(pair.expect(100).contains("the mirror has no commit there"));
    pair.commit(1);
    pair.expect(101);
    pair.harm_journal(TWIN, 100..101, Harm::Errors);
    assert!(in_doubt(&pair, true));
}

#[test]
fn a_dead_twin_changes_nothing() {
    let pair = Pair::new(64 << 30, 100);
    pair.disks[TWIN].set_dead(true);
    assert_eq!(pair.expect(100), "");
}

#[test]
fn the_twin_is_not_trusted_from_before_the_newest_checkpoint() {
    let mut pair = Pair::small(200);
    pair.checkpoint();
    pair.commit(100);
    pair.checkpoint();
    pair.commit(100);
    for copy in [FLASH, TWIN] {
        pair.harm_checkpoint(copy, 0, 0..1, Harm::Noise);
    }
    pair.harm_journal(FLASH, 310..320, Harm::Noise);
    assert!(pair.expect(400).contains("the checkpoint before it"));
    pair.harm_journal(FLASH, 210..220, Harm::Noise);
    assert!(pair.recover(true).damage[0].contains("checkpoint is unreadable"));
}

#[test]
fn replay_from_the_older_checkpoint_goes_on_past_one_turn() {
    let mut pair = Pair::small(500);
    pair.checkpoint();
    pair.commit(525);
    for copy in [FLASH, TWIN] {
        pair.harm_checkpoint(copy, 0, 0..1, Harm::Noise);
    }
    assert!(pair.expect(1025).contains("the checkpoint before it"));
}

#[test]
fn damage_never_gives_one_volume_the_blocks_of_another() {
    for has_its_number in [false, true] {
        // The records that removed the first volume are among those that are lost.
        let mut pair = Pair::small(20);
        pair.volume = VolumeId((!has_its_number).into());
        pair.catalog.push(CatalogEntry {
            first_page: 20,
            ..CatalogEntry::new(pair.volume.0, 9)
        });
        pair.commit(10);
        pair.harm_journal(FLASH, 15..25, Harm::Zeroes);
        let recovered = pair.recover(false);
        let kept = (0..30).filter(|&slot| recovered.slots.get(Slot(slot)).is_some());
        assert_eq!(Vec::from_iter(kept), Vec::from_iter(24..30));
    }
}

#[test]
fn commits_in_flight_count_in_order_and_a_gap_among_them_is_no_damage() {
    let in_flight = || {
        let mut pair = Pair::small(20);
        pair.in_flight = 4;
        pair.commit(10);
        pair
    };
    let tear =
        |pair: &Pair, offset| [FLASH, TWIN].map(|copy| pair.harm(copy, offset, 0..1, Harm::Zeroes));
    let pair = in_flight();
    tear(&pair, pair.slot_offset(Slot(27)));
    assert_eq!(pair.expect(27), "");

    let pair = in_flight();
    tear(&pair, pair.journal_offset(27));
    assert_eq!(pair.expect(30), "");
    tear(&pair, pair.journal_offset(28));
    assert_eq!(pair.expect(27), "");
    // The last record was written after this one was durable.
    tear(&pair, pair.journal_offset(24));
    tear(&pair, pair.journal_offset(25));
    assert!(!pair.recover(true).damage.is_empty());
}

#[test]
fn a_segment_whose_last_write_was_lost_is_noticed() {
    let mut pair = Pair::small(10);
    pair.checkpoint();
    let old = pair.disks[FLASH].peek(pair.table_offset(1), 25 * PAGE);
    for _ in 0..2 {
        pair.commit(10);
        pair.checkpoint();
    }
    pair.commit(1);
    pair.disks[FLASH].poke(pair.table_offset(1), &old);
    assert!(pair.expect(31).contains("the mirror's copy was used"));
    let alone = pair.recover(false);
    assert!(alone.repaired[0].contains("older than it should be") && alone.damage.is_empty());
    assert_eq!(alone.slots.get(Slot(29)), Some(Pair::content(29)));
}
