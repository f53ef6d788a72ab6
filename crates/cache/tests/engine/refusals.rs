//! Bad devices and settings get a clear error, and nothing is written.

use hotplate_cache::{Cache, CacheOptions, Error, VolumeSpec};
use hotplate_device::Media;

use crate::rig::{BLOCK, MIB, Rig, pattern, patterned};

#[track_caller]
fn refused(rig: &Rig, options: CacheOptions, spec: VolumeSpec, words: &str) {
    let writes = || rig.flash.counters().writes + rig.origin.counters().writes;
    let before = writes();
    let error = rig
        .open(options, spec)
        .err()
        .expect("it is refused")
        .to_string();
    assert!(error.contains(words), "{error}");
    assert_eq!(writes(), before);
}

fn with_dirty_block() -> Rig {
    let rig = Rig::new();
    let running = rig.start();
    running.expect(100..110, 0);
    running.write([200], 1);
    running.stop();
    rig
}

#[test]
fn unusable_devices_and_sizes() {
    let rig = Rig::new();
    refused(
        &rig,
        CacheOptions {
            dram_bytes: 4096,
            ..rig.options()
        },
        rig.spec(),
        "at least 1M",
    );
    refused(
        &rig,
        CacheOptions {
            memory_limit: Some(MIB),
            ..rig.options()
        },
        rig.spec(),
        "the index needs 1M",
    );
    refused(
        &rig,
        CacheOptions {
            block_size: Some(5000),
            ..rig.options()
        },
        rig.spec(),
        "block size",
    );
    let small = Some(rig.device(&Media::new("small", MIB)));
    refused(
        &rig,
        CacheOptions {
            flash: small,
            ..rig.options()
        },
        rig.spec(),
        "too small",
    );
    refused(
        &rig,
        rig.options(),
        rig.spec_for("disk", &Media::new("empty", 0)),
        "too small",
    );
    for media in [&rig.origin, &rig.flash] {
        media.edit_info(|info| info.read_only = true);
        refused(&rig, rig.options(), rig.spec(), "read-only");
        media.edit_info(|info| info.read_only = false);
    }
}

#[test]
fn foreign_data_until_it_is_formatted() {
    for offset in [510, 1080, 65_600, 8 * MIB - 512] {
        let rig = Rig::new();
        rig.flash.poke(offset, b"x");
        refused(&rig, rig.options(), rig.spec(), "not hotplate's");
        rig.run(Cache::format(rig.simulation.runtime(), &rig.options()))
            .unwrap();
        rig.start().expect([0], 0);
    }
}

#[test]
fn a_newer_format() {
    // The version, and a feature that must be understood.
    for field in [12, 16] {
        let rig = with_dirty_block();
        let mut sector = rig.flash.peek(0, 512);
        sector[field] = 2;
        let crc = crc_fast::crc32_iscsi(&sector[12..]);
        sector[8..12].copy_from_slice(&crc.to_le_bytes());
        rig.flash.poke(0, &sector);
        refused(&rig, rig.options(), rig.spec(), "newer format");
    }
}

#[test]
fn flash_of_another_origin_or_block_size() {
    let rig = with_dirty_block();
    let other = patterned("other", 2048);
    refused(
        &rig,
        rig.options(),
        rig.spec_for("disk", &other),
        "another origin",
    );
    refused(
        &rig,
        rig.options(),
        rig.spec_for("new", &other),
        "another origin",
    );
    refused(
        &rig,
        CacheOptions {
            block_size: Some(8192),
            ..rig.options()
        },
        rig.spec(),
        "4K blocks",
    );
    rig.origin.resize(MIB);
    refused(&rig, rig.options(), rig.spec(), "shrunk");
}

#[test]
fn origins_whose_names_have_swapped() {
    let (rig, other) = (Rig::new(), patterned("other", 2048));
    let open = |first, second| {
        let specs = vec![rig.spec_for("a", first), rig.spec_for("b", second)];
        rig.run(Cache::open(rig.simulation.runtime(), rig.options(), specs))
    };
    open(&rig.origin, &other).unwrap();
    rig.simulation.kill_tasks();
    assert!(matches!(
        open(&other, &rig.origin),
        Err(Error::WrongOrigin { .. })
    ));
    assert!(matches!(
        open(&rig.origin, &rig.origin),
        Err(Error::WrongOrigin { .. } | Error::Refused { .. })
    ));
}

#[test]
fn an_origin_that_was_changed_under_dirty_data() {
    // Its first blocks, and the blocks that the cache has clean copies of.
    for changed in [0..1, 100..110] {
        let rig = with_dirty_block();
        changed
            .clone()
            .for_each(|block| rig.origin.poke(block * BLOCK as u64, &pattern(block, 9)));
        refused(
            &rig,
            rig.options(),
            rig.spec(),
            "was changed while the cache was stopped",
        );
        let running = rig
            .open(
                rig.options(),
                VolumeSpec {
                    accept_origin: true,
                    ..rig.spec()
                },
            )
            .unwrap();
        running.expect(changed, 9);
        running.expect([200], 1);
    }
}

#[test]
fn but_a_changed_origin_only_costs_clean_copies() {
    let rig = Rig::new();
    rig.origin
        .edit_info(|info| info.change_stamp = Some(String::new()));
    let running = rig.start();
    running.expect(100..110, 0);
    running.stop();
    // A block that no sample looks at: only the change stamp tells.
    rig.origin.poke(105 * BLOCK as u64, &pattern(105, 9));
    rig.start().expect([105], 9);
}
