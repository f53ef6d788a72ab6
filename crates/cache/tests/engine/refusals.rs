//! Bad devices and settings get a clear error, and nothing is written.

use hotplate_cache::{Cache, CacheOptions, Contents, Keep, VolumeSpec};
use hotplate_device::{Effect, Fault, Media, Operation};
use hotplate_flash::Id;

use crate::rig::{BLOCK, MIB, Rig, pattern};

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
            flash: Vec::from_iter(small),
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
        sector[field] = 3;
        let crc = crc_fast::crc32_iscsi(&sector[12..]);
        sector[8..12].copy_from_slice(&crc.to_le_bytes());
        rig.flash.poke(0, &sector);
        refused(&rig, rig.options(), rig.spec(), "newer format");
    }
}

#[test]
fn flash_of_another_block_size_or_an_origin_that_has_shrunk() {
    let rig = with_dirty_block();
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
fn two_volumes_with_one_origin() {
    let rig = Rig::new();
    let specs = ["a", "b"].map(|name| rig.spec_for(name, &rig.origin));
    let opened = rig.run(Cache::open(
        rig.simulation.runtime(),
        rig.options(),
        specs.into(),
    ));
    assert!(opened.err().unwrap().to_string().contains("same origin"));
}

fn compare(rig: &Rig, origin: &Media) -> Contents {
    rig.run(async {
        let recovery = Cache::recover(rig.simulation.runtime(), rig.options());
        let recovery = recovery.await.unwrap();
        let id: Id = recovery.cache().absent_volumes()[0].id;
        let origin = rig.device(origin);
        recovery.cache().compare_origin(id, &origin).await.unwrap()
    })
}

#[test]
fn an_origin_that_was_changed_under_dirty_data() {
    // Its first blocks, and the blocks that the cache has clean copies of.
    for changed in [0..1, 100..110] {
        let rig = with_dirty_block();
        assert_eq!(compare(&rig, &rig.origin), Contents::Agree);
        changed
            .clone()
            .for_each(|block| rig.origin.poke(block * BLOCK as u64, &pattern(block, 9)));
        assert!(matches!(compare(&rig, &rig.origin), Contents::Differ(_)));
        let spec = VolumeSpec {
            keep: Keep::DirtyData,
            ..rig.spec()
        };
        let running = rig.open(rig.options(), spec).unwrap();
        running.expect(changed, 9);
        running.expect([200], 1);
    }
}

#[test]
fn a_change_that_only_the_change_stamp_shows() {
    let rig = Rig::new();
    rig.origin
        .edit_info(|info| info.change_stamp = Some(String::new()));
    let running = rig.start();
    running.expect(100..110, 0);
    running.stop();
    rig.origin.poke(105 * BLOCK as u64, &pattern(105, 9));
    assert!(matches!(compare(&rig, &rig.origin), Contents::Differ(_)));
}

#[test]
fn but_a_bad_sector_is_no_evidence_and_stops_nothing() {
    for bad in [0..512, 65_536..66_048, 100 * 4096..110 * 4096] {
        let rig = with_dirty_block();
        (rig.origin).inject(Fault::new(&[Operation::Read], Effect::Error).within(bad));
        assert_eq!(compare(&rig, &rig.origin), Contents::Agree);
        let running = rig.start();
        running.drain().unwrap();
        running.stop();
        assert_eq!(rig.origin_block(200), pattern(200, 1));
    }
}

#[test]
fn a_disk_whose_identity_proves_nothing_is_told_by_its_contents_after_a_crash() {
    let rig = Rig::new();
    rig.origin.edit_info(|info| info.identity_is_proof = false);
    let running = rig.start();
    running.write([0, 200], 1);
    running.flush();
    rig.cut_power();
    assert_eq!(compare(&rig, &rig.origin), Contents::Agree);
    // As a write around the cache would.
    rig.origin.poke(BLOCK as u64, &pattern(1, 2));
    assert_eq!(compare(&rig, &rig.origin), Contents::Inconclusive);
    let other = Media::new("origin", rig.origin.size());
    assert!(matches!(compare(&rig, &other), Contents::Differ(_)));
}

#[test]
fn an_attribute_is_not_called_unchanged_while_a_failed_change_may_be_stored() {
    let rig = Rig::new();
    let running = rig.start();
    let set =
        |value: Option<&str>| rig.run(running.volume.set_attribute("fence", value.map(Into::into)));
    *rig.ledger.refuses_attributes.lock() = true;
    set(None).unwrap();
    set(Some("held")).unwrap_err();
    set(None).unwrap_err();
    *rig.ledger.refuses_attributes.lock() = false;
    set(None).unwrap();
}
