//! What the simulation of two machines does not reach: version 1, and identities that prove nothing.

use hotplate_cache::{Contents, Keep};
use hotplate_device::{Device, DeviceInfo, SimDisk};
use hotplate_flash::{KnownVolume, Losses, StoredVolume};
use serde_json::json;

use super::*;
use crate::records::{Custody, Latest, Record, version_1};

const STRONG: &str = "wwn:naa.5000c500a1b2c3d4";
const WEAK: &str = "name:sdb";
const LOST: std::ops::Range<u64> = 4096..8192;

fn mark(cache: u128, generation: u64) -> Mark {
    Mark {
        epoch: 1,
        generation,
        cache: Some(Id(cache)),
    }
}

/// The volume db, with dirty data.
fn entry(mark: Mark, identity: &str) -> KnownVolume {
    let stored = StoredVolume {
        name: "db".into(),
        origin: "/dev/sdb".into(),
        origin_identity: identity.into(),
        cached_bytes: 8192,
        dirty_bytes: 8192,
    };
    KnownVolume {
        stored,
        id: Id(7),
        mark,
        losses: Losses::default(),
        attributes: Default::default(),
        is_outdated: false,
    }
}

/// The record of a volume that went on without the flash that has `entry`.
fn after_failure(entry: &KnownVolume) -> Record {
    let mut record = Record::of(entry, None);
    record.custody.release(None);
    record.custody.losses.add(entry.mark, [LOST]);
    record
}

fn witness_of_version_1(epoch: u64, taking_over: Option<&str>, flash_failed: bool) -> Testimony {
    let witness = json!({
        "cache_id": Id(1), "epoch": epoch, "mirror": "copy", "mirror_is_current": true,
        "revision": { "generation": 3, "checkpoint": 2 }, "taking_over": taking_over,
    });
    let old = json!({
        "origin_identity": STRONG, "may_be_dirty": true, "flash_failed": flash_failed,
        "witness": witness,
    });
    serde_json::from_value::<version_1::Testimony>(old)
        .unwrap()
        .upgraded()
}

struct Case {
    volume: &'static str,
    origin: &'static str,
    identity: &'static str,
    accept_origin: bool,
    entry: Option<KnownVolume>,
    contents: Contents,
    records: Vec<Record>,
    testimony: Option<Testimony>,
}

impl Case {
    fn new(identity: &'static str, entry: Option<KnownVolume>) -> Self {
        Self {
            volume: "db",
            origin: "/dev/sdb",
            identity,
            accept_origin: false,
            entry,
            contents: Contents::Inconclusive,
            records: Vec::new(),
            testimony: None,
        }
    }

    fn judge(&self) -> Result<Admission, Refusal> {
        let device = DeviceInfo {
            identity: self.identity.into(),
            identity_is_proof: !self.identity.starts_with("name:"),
            ..SimDisk::memory("", 0).info()
        };
        let claimant = Claimant {
            volume: self.volume,
            origin: self.origin.into(),
            device,
            accept_origin: self.accept_origin,
            is_name_taken: &|_| false,
        };
        let origins = &self.records.iter().cloned().collect();
        judge_volume(&Hearing {
            claimant: &claimant,
            testimony: self.testimony.as_ref(),
            cache: (self.entry.as_ref())
                .map(|entry| (mark(entry.mark.cache.unwrap().0, 1 << 60), "ssd")),
            entries: self.entry.as_slice(),
            contents: self.contents.clone(),
            evidence: Evidence {
                origins,
                pairs: &Pairs::default(),
                statements: &[],
            },
            take_over: &TakeOver::default(),
        })
    }

    #[track_caller]
    fn assert_refused(&self, why: &str) {
        let refusal = self.judge().unwrap_err().to_string();
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[test]
fn no_flag_brings_back_dirty_data_that_another_cache_has_gone_beyond() {
    let old = entry(mark(1, 5), STRONG);
    let mut custody = Custody::of(&old);
    custody.move_to(mark(2, 9), true);
    let mut case = Case::new(STRONG, Some(old));
    case.testimony = Some(Testimony {
        origin_identity: STRONG.into(),
        custody,
        pair: None,
    });
    case.assert_refused("another server's cache");
    case.accept_origin = true;
    case.assert_refused("may be out of date");
}

#[test]
fn a_flash_that_returns_writes_only_to_a_disk_that_is_proved_to_be_its_origin() {
    for (identity, is_proof) in [(STRONG, true), (WEAK, false)] {
        let mut case = Case::new(identity, Some(entry(mark(1, 5), identity)));
        case.records.extend(case.entry.iter().map(after_failure));
        case.contents = Contents::Differ("its first blocks differ".into());
        assert_eq!(case.judge().is_ok(), is_proof);
        case.accept_origin = true;
        assert_eq!(case.judge().unwrap().keep, Keep::WhatWasLost);
    }
}

#[test]
fn a_disk_that_only_resembles_an_absent_one_gets_neither_its_data_nor_its_record() {
    let like_it = |entry| Case {
        volume: "new",
        origin: "/dev/disk/new",
        ..Case::new(WEAK, entry)
    };
    let mut case = like_it(Some(entry(mark(1, 5), WEAK)));
    case.contents = Contents::Blank;
    case.assert_refused("may belong to another origin");
    case.contents = Contents::Agree;
    assert_eq!(case.judge().unwrap().id, Some(Id(7)));

    let mut case = like_it(None);
    case.records.push(after_failure(&entry(mark(1, 5), WEAK)));
    case.assert_refused("lost bytes 4096-8191");
    case.records[0].custody.give_up_losses();
    assert_eq!(case.judge().unwrap().replaces, None);
}

#[test]
fn a_new_flash_that_was_never_served_leaves_the_failed_one_its_claim() {
    let record = after_failure(&entry(mark(1, 5), STRONG));
    let mut unclaimed = entry(
        Mark {
            epoch: 0,
            ..mark(2, 0)
        },
        STRONG,
    );
    (unclaimed.stored.dirty_bytes, unclaimed.losses) = (0, record.custody.losses.clone());
    let mut case = Case::new(STRONG, Some(unclaimed));
    case.records.push(record);
    assert!(case.judge().unwrap().custody.losses.awaits(Id(1)));
}

#[test]
fn a_mirror_that_version_1_marked_outdated_needs_the_state_folder() {
    let outdated = KnownVolume {
        is_outdated: true,
        ..entry(mark(1, 0), STRONG)
    };
    let mut case = Case::new(STRONG, Some(outdated.clone()));
    case.assert_refused("which ranges were lost");
    case.testimony = Some(witness_of_version_1(1, None, true));
    case.assert_refused("which ranges were lost");
    case.records.push(after_failure(&outdated));
    let admission = case.judge().unwrap();
    assert_eq!(admission.keep, Keep::WhatWasLost);
    assert_eq!(
        Vec::from_iter(admission.custody.losses.held_by(Id(1))),
        [LOST]
    );
}

#[test]
fn a_witness_of_version_1_never_clears_the_list_of_lost_ranges() {
    let record = after_failure(&entry(mark(1, 0), STRONG));
    let witness = witness_of_version_1(4, None, true);
    let latest = Latest::of(Some(&record.custody), Some(&witness.custody)).unwrap();
    assert!(latest.is_news && !latest.custody.is_coarse);
    assert_eq!(latest.custody.losses, record.custody.losses);
}

#[test]
fn a_record_that_version_1_left_behind_stops_no_start() {
    let moved = entry(mark(1, 5), STRONG);
    let mut case = Case::new(STRONG, Some(moved.clone()));
    let left_behind = after_failure(&entry(mark(2, 0), "wwn:naa.5000c50000000001"));
    case.records = vec![left_behind, Record::of(&moved, None)];
    assert_eq!(case.judge().unwrap().keep, Keep::Everything);
}

#[test]
fn the_primary_outranks_a_take_over_that_version_1_left_unfinished() {
    let testimony = Some(witness_of_version_1(2, Some("b"), false));
    let statements = &[Statement {
        origin: "origin".into(),
        fences: true,
        testimony,
    }];
    let evidence = Evidence {
        origins: &Records::default(),
        pairs: &Pairs::default(),
        statements,
    };
    let label = FlashLabel {
        mark: Mark::of_version_1(Some(Id(1)), 1, 3, 2),
        role: Role::Primary,
        may_lack_writes: false,
        is_stand_in: false,
        absent_devices: Vec::new(),
        is_used: true,
        volumes: Vec::new(),
    };
    let flash = &Copy {
        name: "a".into(),
        label: Some(label),
        is_faulty: false,
    };
    let away = Copy {
        name: "b".into(),
        label: None,
        is_faulty: true,
    };
    let copies = Copies {
        flash,
        mirror: Some(&away),
    };
    let choice = judge_copies(&copies, &evidence, &TakeOver::default()).unwrap();
    assert!(choice.floor > Mark::of_version_1(Some(Id(1)), 2, 4 + (1 << 32), 3));
}

#[test]
fn what_was_written_after_a_blind_take_over_is_not_dropped_as_out_of_date() {
    let (own, other) = (mark(1, 1 << 30), mark(1, 1 << 20));
    let mut record = after_failure(&entry(own, STRONG));
    record.custody.failed_under = Some(own);
    let case = |mark| Case {
        records: vec![record.clone()],
        ..Case::new(STRONG, Some(entry(mark, STRONG)))
    };
    assert_eq!(case(own).judge().unwrap().keep, Keep::WhatWasLost);
    case(other).assert_refused("--assume-current");
}

#[test]
fn an_absent_volume_of_a_copy_that_is_vouched_for_is_waited_for_from_then_on() {
    let mut old = Record::of(&entry(mark(2, 9), STRONG), None);
    old.custody.may_be_dirty = false;
    let absent = entry(mark(1, 5), STRONG);
    assert_eq!(adoption(&absent, Some(&old), "ssd", false), None);
    let adopted = adoption(&absent, Some(&old), "ssd", true).unwrap();
    assert_eq!(adopted.custody.awaited(None), Some(Id(1)));
}

#[test]
fn clean_copies_of_a_disk_that_may_be_this_one_are_no_longer_trusted() {
    let mut clean = Record::of(&entry(mark(1, 5), WEAK), None);
    clean.custody.may_be_dirty = false;
    let mut case = Case {
        volume: "disk0",
        origin: "/dev/disk/by-path/x",
        ..Case::new(WEAK, None)
    };
    case.records.push(clean.clone());
    assert_eq!(case.judge().unwrap().releases, [clean.key()]);
}

#[test]
fn only_an_entry_with_a_mark_of_its_own_is_marked_as_outdated() {
    for (generation, is_news) in [(0, false), (5, true)] {
        let absent = entry(mark(1, generation), STRONG);
        assert_eq!(
            news_for(&absent, &after_failure(&absent)).is_some(),
            is_news
        );
    }
}

#[test]
fn a_copy_is_needed_until_a_record_speaks_for_each_of_its_volumes() {
    let absent = entry(mark(1, 5), STRONG);
    let copy = hotplate_flash::FlashLabel {
        mark: mark(1, 6),
        role: hotplate_flash::Role::Mirror,
        may_lack_writes: false,
        is_stand_in: false,
        absent_devices: Vec::new(),
        is_used: true,
        volumes: vec![absent.clone()],
    };
    let is_needed = |records: Vec<Record>| {
        let evidence = Evidence {
            origins: &records.into_iter().collect(),
            pairs: &Pairs::default(),
            statements: &[],
        };
        evidence.is_needed_copy(&copy)
    };
    assert!(is_needed(Vec::new()));
    let mut drained = Record::of(&absent, None);
    drained.custody.release(None);
    assert!(!is_needed(vec![drained]));
}
