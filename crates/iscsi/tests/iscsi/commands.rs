//! SCSI commands, where the conformance suite does not look.

use hotplate_cache::{Mode, VolumeSettings};
use hotplate_device::{Effect, Fault, Operation};
use hotplate_export::WriteCache;

use crate::initiator::Status::{Check, Conflict, Good};
use crate::initiator::*;
use crate::rig::{MIB, Rig, Setup, random_bytes};

const SYNCHRONIZE_CACHE: [u8; 1] = [0x35];
const MISCOMPARE: Status = Check(0xE, 0x1D00);

fn mixed_volumes() -> Rig {
    let setup = Setup {
        sector_sizes: vec![512, 4096],
        ..Setup::default()
    };
    setup.start()
}

fn vpd(initiator: &mut Initiator, page: u8) -> Vec<u8> {
    initiator.data_in(&[0x12, 1, page, 4, 0], 1024).data
}

fn naa(initiator: &mut Initiator) -> Vec<u8> {
    vpd(initiator, 0x83)[4..24].to_vec()
}

#[test]
fn serial_numbers_and_identifiers_differ_between_volumes_and_servers_and_never_change() {
    let identities = |rig: &Rig| {
        let mut initiator = Initiator::ready(rig, 1);
        let of_lun = |lun| {
            initiator.lun = lun;
            [vpd(&mut initiator, 0x80), naa(&mut initiator)]
        };
        [0, 1].map(of_lun).concat()
    };
    let rig = mixed_volumes();
    let first = identities(&rig);
    let all: std::collections::BTreeSet<_> = [first.clone(), identities(&mixed_volumes())]
        .concat()
        .into_iter()
        .collect();
    assert_eq!(all.len(), 8);
    assert_eq!(identities(&rig.crash()), first);
}

#[test]
fn flushed_and_fua_writes_survive_a_power_cut() {
    type Write = fn(&mut Initiator, &[u8]) -> Status;
    let durable: [Write; 5] = [
        |i, data| i.data_out(&cdb16(0x8A, 0x08, 0, 8), data).status,
        |i, data| i.data_out(&cdb16(0x8B, 0x08, 0, 8), data).status,
        |i, data| i.data_out(&cdb16(0x8E, 0, 0, 8), data).status,
        |i, data| {
            i.data_out(&cdb16(0x89, 0x08, 0, 8), &[&[0; 4096], data].concat())
                .status
        },
        |i, data| [i.write(0, data), i.status(&SYNCHRONIZE_CACHE)][1],
    ];
    for (index, write) in durable.into_iter().enumerate() {
        let rig = Rig::start();
        let mut initiator = Initiator::ready(&rig, 1);
        // Until its first flush, every write of an initiator is durable anyway.
        assert_eq!(initiator.status(&SYNCHRONIZE_CACHE), Good);
        assert_eq!(write(&mut initiator, &[7; 4096]), Good);
        assert!(
            Initiator::ready(&rig.crash(), 1).read(0, 4096) == [7; 4096],
            "case {index}"
        );
    }
}

#[test]
fn compare_and_write_loses_no_update_between_sessions() {
    let rig = Rig::start();
    let count_up = |isid| {
        let mut initiator = Initiator::ready(&rig, isid);
        let mut done = 0;
        while done < 60 {
            let old = initiator.read(1, 512);
            match initiator
                .data_out(
                    &cdb16(0x89, 0, 1, 1),
                    &[old.clone(), vec![old[0] + 1; 512]].concat(),
                )
                .status
            {
                Good => done += 1,
                other => assert_eq!(other, MISCOMPARE),
            }
        }
    };
    std::thread::scope(|scope| {
        for isid in 1..=4 {
            scope.spawn(move || count_up(isid));
        }
    });
    assert_eq!(Initiator::ready(&rig, 9).read(1, 512), [240; 512]);
}

#[test]
fn a_miscompare_names_its_first_byte() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    let block = random_bytes(1, 512);
    assert_eq!(
        initiator
            .data_out(&cdb16(0x93, 0x08, 0, 5000), &block)
            .status,
        Good
    );
    let repeated = cdb16(0x8F, 0x06, 0, 5000);
    assert_eq!(initiator.data_out(&repeated, &block).status, Good);
    let mut odd = block.clone();
    odd[77] ^= 1;
    assert_eq!(initiator.write(4000, &odd), Good);
    let cases = [
        (repeated, block.clone(), 4000 * 512 + 77),
        (cdb16(0x8F, 0x02, 3999, 2), block.repeat(2), 512 + 77),
        (cdb16(0x89, 0, 4000, 1), block.repeat(2), 77),
    ];
    for (cdb, data, offset) in cases {
        let response = initiator.data_out(&cdb, &data);
        assert_eq!(response.status, MISCOMPARE);
        assert_eq!(
            (response.sense[0], &response.sense[3..7]),
            (0xF0, &u32::to_be_bytes(offset)[..])
        );
    }
}

#[test]
fn an_unmap_with_one_bad_range_changes_nothing() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(initiator.write(0, &[7; 8192]), Good);
    let mut unmap = |second: u64| {
        let range = |lba: u64| [&lba.to_be_bytes()[..], &[0, 0, 0, 3, 0, 0, 0, 0]].concat();
        let list = [vec![0, 38, 0, 32, 0, 0, 0, 0], range(1), range(second)].concat();
        (
            initiator
                .data_out(&[0x42, 0, 0, 0, 0, 0, 0, 0, 40], &list)
                .status,
            initiator.read(0, 8192),
        )
    };
    let mut expected = vec![7; 8192];
    assert_eq!(unmap(u64::MAX), (Check(5, 0x2100), expected.clone()));
    expected[512..2048].fill(0);
    expected[3584..5120].fill(0);
    assert_eq!(unmap(7), (Good, expected));
}

#[test]
fn lba_status_starts_at_the_very_block_that_was_asked_for() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(initiator.write(8, &[7; 4096]), Good);
    let data = initiator.data_in(&cdb16(0x9E, 0x12, 9, 24), 24).data;
    assert_eq!((&data[8..16], data[20]), (&9u64.to_be_bytes()[..], 0));
}

/// Changes one byte of a mode page with MODE SENSE and MODE SELECT (10).
fn flip_mode_bits(initiator: &mut Initiator, page: u8, at: usize, bits: u8) -> Status {
    let mut list = initiator
        .data_in(&[0x5A, 0x10, page, 0, 0, 0, 0, 0, 255], 255)
        .data;
    list[1] = 0;
    list[8 + 16 + at] ^= bits;
    initiator
        .data_out(&[0x55, 0x10, 0, 0, 0, 0, 0, 0, list.len() as u8], &list)
        .status
}

#[test]
fn mode_select_switches_the_write_cache_and_flushes_it() {
    let rig = Rig::start();
    let (mut initiator, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    let wce = |initiator: &mut Initiator| {
        initiator.data_in(&[0x1A, 0x08, 0x08, 0, 255], 255).data[6] & 0x04 != 0
    };
    assert!(wce(&mut initiator), "`auto` must ask for flushes");
    assert_eq!(
        flip_mode_bits(&mut initiator, 0x08, 2, 0x01),
        Check(5, 0x2600)
    );
    for write_cache in [WriteCache::Off, WriteCache::Auto] {
        assert_eq!(flip_mode_bits(&mut initiator, 0x08, 2, 0x04), Good);
        assert_eq!(rig.volumes[0].info().write_cache, write_cache);
        assert_eq!(other.status(&TEST_UNIT_READY), Check(6, 0x2A01));
        assert_eq!(wce(&mut initiator), write_cache != WriteCache::Off);
    }
    assert_eq!(
        [
            initiator.status(&SYNCHRONIZE_CACHE),
            initiator.write(0, &[7; 4096])
        ],
        [Good; 2]
    );
    assert_eq!(flip_mode_bits(&mut initiator, 0x08, 2, 0x04), Good);
    assert_eq!(Initiator::ready(&rig.crash(), 1).read(0, 4096), [7; 4096]);
}

fn set_write_cache(rig: &Rig, write_cache: WriteCache) {
    let volume = &rig.volumes[0];
    let settings = VolumeSettings {
        write_cache,
        ..volume.settings()
    };
    rig.block_on(volume.configure(settings)).unwrap();
}

#[test]
fn by_default_a_write_is_durable_also_after_a_flush() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(initiator.status(&SYNCHRONIZE_CACHE), Good);
    assert_eq!(initiator.write(0, &[7; 4096]), Good);
    assert_eq!(Initiator::ready(&rig.crash(), 1).read(0, 4096), [7; 4096]);
}

#[test]
fn turning_the_write_cache_off_flushes_and_only_the_administrator_undoes_the_administrators() {
    for is_by_initiator in [false, true] {
        let rig = Rig::start();
        set_write_cache(&rig, WriteCache::On);
        let mut initiator = Initiator::ready(&rig, 1);
        assert_eq!(initiator.write(0, &[7; 4096]), Good);
        if is_by_initiator {
            assert_eq!(flip_mode_bits(&mut initiator, 0x08, 2, 0x04), Good);
        } else {
            set_write_cache(&rig, WriteCache::Off);
            assert_eq!(initiator.status(&TEST_UNIT_READY), Check(6, 0x2A01));
            assert_eq!(
                flip_mode_bits(&mut initiator, 0x08, 2, 0x04),
                Check(5, 0x2600)
            );
        }
        let rig = rig.crash();
        assert_eq!(Initiator::ready(&rig, 1).read(0, 4096), [7; 4096]);
        let is_off = rig.volumes[0].info().write_cache == WriteCache::Off;
        assert_eq!(
            is_off, is_by_initiator,
            "an initiator's choice outlasts a restart"
        );
    }
}

#[test]
fn a_session_that_has_seen_no_write_cache_gets_none() {
    let rig = Rig::start();
    set_write_cache(&rig, WriteCache::Off);
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(
        initiator.data_in(&[0x1A, 0x08, 0x08, 0, 255], 255).status,
        Good
    );
    set_write_cache(&rig, WriteCache::On);
    assert_eq!(initiator.status(&TEST_UNIT_READY), Check(6, 0x2A01));
    assert_eq!(initiator.write(0, &[7; 4096]), Good);
    assert_eq!(
        Initiator::ready(&rig, 1).write(8, &[7; 4096]),
        Good,
        "nor after a reconnect"
    );
    assert_eq!(Initiator::ready(&rig.crash(), 1).read(0, 8192), [7; 8192]);
}

#[test]
fn device_failures_become_their_sense_codes() {
    let setup = Setup {
        mode: Mode::PassThrough,
        ..Setup::default()
    };
    for (effect, status) in [
        (Effect::Error, Check(3, 0x0C00)),
        (Effect::NoSpace, Check(7, 0x2707)),
    ] {
        let rig = setup.clone().start();
        let mut initiator = Initiator::ready(&rig, 1);
        rig.origins[0].inject(Fault::new(&[Operation::Read], Effect::Error));
        assert_eq!(
            initiator.data_in(&read_cdb(64, 8), 4096).status,
            Check(3, 0x1100)
        );
        rig.origins[0].inject(Fault::new(&[Operation::Write], effect));
        assert_eq!(initiator.write(0, &[7; 4096]), status);
    }
}

/// EXTENDED COPY of `count` source blocks between (designator, LBA) pairs.
fn copy(initiator: &mut Initiator, from: (&[u8], u64), to: (&[u8], u64), count: u16) -> Status {
    let target = |designator: &[u8]| [&[0xE4, 0, 0, 0], designator, &[0; 8]].concat();
    let list = [
        &[0, 0x18, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0][..],
        &target(from.0),
        &target(to.0),
        &[0x02, 0, 0, 24, 0, 0, 0, 1, 0, 0],
        &count.to_be_bytes(),
        &from.1.to_be_bytes(),
        &to.1.to_be_bytes(),
    ];
    initiator
        .data_out(&cdb16(0x83, 0, 0, 108), &list.concat())
        .status
}

#[test]
fn extended_copy_moves_overlapping_ranges_in_both_directions() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    let (disk, data) = (naa(&mut initiator), random_bytes(1, 3 * MIB));
    assert_eq!(initiator.write(0, &data), Good);
    for (from, to) in [(0, 5), (5, 2)] {
        assert_eq!(copy(&mut initiator, (&disk, from), (&disk, to), 6144), Good);
        assert!(initiator.read(to, 3 * MIB) == data);
    }
}

#[test]
fn extended_copy_between_volumes_obeys_sector_sizes_reservations_and_lun_maps() {
    let rig = mixed_volumes();
    let (mut initiator, mut other) = (Initiator::ready(&rig, 1), Initiator::ready(&rig, 2));
    let (source, data) = (naa(&mut initiator), random_bytes(1, 8192));
    assert_eq!(initiator.write(3, &data), Good);
    other.turn_to(1);
    let destination = naa(&mut other);
    let mut copy = |count| copy(&mut initiator, (&source, 3), (&destination, 1), count);
    assert_eq!(copy(15), Check(0xA, 0x260A));
    assert_eq!(copy(16), Good);
    assert!(other.data_in(&read_cdb(1, 2), 8192).data == data);
    assert_eq!(other.status(&RESERVE), Good);
    assert_eq!(copy(16), Conflict);
    rig.configure(|config| drop(config.targets[0].luns.remove(&1)));
    assert_eq!([copy(16), copy(16)], [Check(6, 0x3F0E), Check(0xA, 0x0D02)]);
}
