//! Flash that returns wrong bytes, in its data and in its metadata.

use hotplate_cache::{Cache, CacheOptions, Error};
use hotplate_device::{Media, PowerSupply};
use hotplate_export::IoError;

use crate::rig::{BLOCK, MIB, Rig, locate, pattern};

/// Pages of an 8 MiB flash.
const JOURNAL: std::ops::Range<u64> = 18..50;
const METADATA_PAGES: u64 = 128;

#[test]
fn a_bad_clean_block_is_fetched_again_and_a_bad_dirty_one_fails_until_overwritten() {
    let rig = Rig::new();
    let running = rig.start();
    running.expect([1], 0);
    running.write([2, 3], 1);
    running.stop();
    rig.flash.flip_bit(locate(&rig.flash, 1, 0) + 100, 0);
    rig.flash.flip_bit(locate(&rig.flash, 2, 1) + 4000, 7);

    let running = rig.start();
    running.expect([1], 0);
    assert!(matches!(
        running.read(2),
        Err(IoError::Lost { offset: 8192 })
    ));
    assert_eq!(running.cache.status().checksum_errors, 2);
    let Err(Error::LostData { ranges, .. }) = running.drain() else {
        panic!("the drain says nothing of it")
    };
    assert_eq!(
        (ranges.len(), &ranges[0], rig.origin_block(3)),
        (1, &(8192..12288), pattern(3, 1))
    );

    // Neither one sector of it, nor reclaim, nor a crash brings the origin's stale bytes back.
    rig.run(running.client.write_slice(8192, &[5; 512], true))
        .unwrap();
    (0..3).for_each(|_| running.expect(10..2048, 0));
    rig.cut_power();
    let running = rig.start();
    assert!(matches!(
        running.read(2),
        Err(IoError::Lost { offset: 8704 })
    ));
    assert_eq!(
        rig.run(running.client.read(8192, 512)).unwrap().concat(),
        [5; 512]
    );
    running.write([2], 2);
    running.drain().unwrap();
    assert_eq!(rig.origin_block(2), pattern(2, 2));
}

#[test]
fn the_scrub_mends_a_dirty_block_while_dram_still_has_it() {
    let rig = Rig::new();
    let running = rig
        .open(
            CacheOptions {
                scrub_bytes_per_second: Some(MIB),
                ..rig.options()
            },
            rig.spec(),
        )
        .unwrap();
    running.write([2], 1);
    running.flush();
    rig.origin.set_dead(true);
    rig.flash.flip_bit(locate(&rig.flash, 2, 1) + 100, 0);
    rig.wait(5.0);
    assert_eq!(running.cache.status().checksum_errors, 1);
    rig.cut_power();
    rig.origin.set_dead(false);
    rig.start().expect([2], 1);
}

/// A crashed cache with two checkpoints, and records after the second. Blocks 0 to 39 are dirty.
fn crashed() -> Rig {
    let rig = Rig::new();
    let running = rig.start();
    for block in 0..40 {
        running.write([block], 1);
        running.flush();
        // Too slowly for inline commits.
        rig.wait(0.07);
    }
    rig.wait(0.5);
    assert_eq!(
        (running.cache.status().checkpoints, running.dirty_blocks()),
        (2, 40)
    );
    rig.cut_power();
    rig
}

fn copy_of(rig: &Rig) -> Rig {
    Rig {
        flash: rig.flash.duplicate(),
        origin: rig.origin.duplicate(),
        ..Rig::new()
    }
}

fn smash(flash: &Media, pages: std::ops::Range<u64>) {
    pages.for_each(|page| flash.poke(page * BLOCK as u64, &[0xa5; BLOCK]));
}

#[test]
fn no_single_page_of_metadata_is_needed() {
    let original = crashed();
    let mut noticed = 0;
    for page in 0..METADATA_PAGES {
        let rig = copy_of(&original);
        smash(&rig.flash, page..page + 1);
        let check = rig
            .run(Cache::check(&[rig.device(&rig.flash)], None))
            .unwrap()
            .unwrap();
        assert!(check.damage.is_empty(), "page {page}: {check:?}");
        noticed += check.repaired.len();
        let running = rig.start();
        assert_eq!(running.dirty_blocks(), 40, "page {page}");
        running.expect(0..40, 1);
        running.stop();
        let check = rig
            .run(Cache::check(&[rig.device(&rig.flash)], None))
            .unwrap()
            .unwrap();
        assert!(
            check.repaired.is_empty(),
            "page {page} is mended by opening"
        );
    }
    // Two superblocks, two catalogs, a checkpoint and the records since, but for the last.
    assert!(noticed >= 10, "{noticed}");
}

#[test]
fn a_hole_in_the_journal_is_not_taken_for_its_end() {
    let rig = copy_of(&crashed());
    // The records of blocks 34 to 36, of which only the last is repeated.
    smash(&rig.flash, JOURNAL.start + 2..JOURNAL.start + 5);
    let error = rig
        .open(rig.options(), rig.spec())
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("journal pages 34 to 36 are unreadable"),
        "{error}"
    );
    let check = rig
        .run(Cache::check(&[rig.device(&rig.flash)], None))
        .unwrap()
        .unwrap();
    assert_eq!(
        check.volumes[0].unproved,
        [0..34 * 4096, 36 * 4096..40 * 4096]
    );

    let running = rig
        .open(
            CacheOptions {
                accept_damage: true,
                ..rig.options()
            },
            rig.spec(),
        )
        .unwrap();
    running.expect((0..34).chain(36..40), 1);
    rig.cut_power();
    assert_eq!(rig.start().dirty_blocks(), 38);
}

#[test]
fn losing_both_superblocks_or_both_checkpoints_is_named() {
    for (pages, words) in [
        (2..18, "neither superblock"),
        (JOURNAL.end..METADATA_PAGES, "checkpoint is unreadable"),
    ] {
        let rig = crashed();
        smash(&rig.flash, pages);
        let error = rig
            .open(rig.options(), rig.spec())
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn an_interrupted_format_happens_whole_or_not_at_all() {
    let original = crashed();
    let mut outcomes = [0; 2];
    for (nth, seed) in (1..=5).flat_map(|nth| (0..8).map(move |seed| (nth, seed))) {
        let power = PowerSupply::default();
        let mut rig = copy_of(&original);
        rig.flash = rig.flash.with_power(&power);
        power.cut_at_write(nth);
        let options = rig.options();
        rig.simulation
            .block_on_until(Cache::format(rig.simulation.runtime(), &options), || {
                power.is_cut()
            });
        rig.flash.power_cut(seed);
        power.restore();
        let dirty = rig.start().dirty_blocks();
        assert!(
            dirty == 0 || (dirty == 40 && nth <= 3),
            "{dirty} after a cut at write {nth}"
        );
        outcomes[usize::from(dirty == 0)] += 1;
        // Nor does the loss of either superblock undo it later.
        rig.cut_power();
        smash(&rig.flash, seed % 2..seed % 2 + 1);
        assert_eq!(rig.start().dirty_blocks(), dirty);
    }
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}

#[test]
fn forged_metadata_never_panics_or_hangs() {
    use crate::forgery::open_forged;
    let genuine = open_forged(&[]);
    assert!(genuine > Some(0));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut outcomes = [0; 3];
    for _ in 0..400 {
        let edits: Vec<u8> = (0..4 * rng.usize(1..6)).map(|_| rng.u8(..)).collect();
        let dirty = open_forged(&edits);
        outcomes[usize::from(dirty.is_some()) + usize::from(dirty == genuine)] += 1;
    }
    assert!(
        outcomes.iter().all(|&count| count > 5),
        "refused, changed, harmless: {outcomes:?}"
    );
}

#[test]
fn a_commit_that_recovery_rejected_stays_rejected() {
    let rig = Rig::new();
    let running = rig.start();
    running.write([1], 1);
    running.flush();
    rig.cut_power();
    // As if its data had been torn, and a later, torn commit had put the same bytes there.
    let data = locate(&rig.flash, 1, 1) + 100;
    for _ in 0..2 {
        rig.flash.flip_bit(data, 0);
        rig.start().expect([1], 0);
        rig.cut_power();
    }
}

#[test]
fn a_hole_of_many_megabytes_in_the_journal_is_found() {
    let rig = Rig {
        flash: Media::new("flash", 4096 * MIB).with_volatile_cache(),
        ..Rig::new()
    };
    let running = rig.start();
    for commit in 0..5000 {
        // Too many blocks for an inline commit.
        running.write((0..9).map(|block| commit % 20 * 9 + block), 1);
        running.flush();
    }
    rig.cut_power();
    let mut pages = (0..10_000).map(|page| rig.flash.peek(page * BLOCK as u64, 4));
    let journal = pages.position(|head| head == b"HPJ2").unwrap() as u64;
    smash(&rig.flash, journal + 10..journal + 4990);
    let words = "journal pages 10 to 4989 are unreadable";
    let error = rig.open(rig.options(), rig.spec()).err().unwrap();
    assert!(error.to_string().contains(words), "{error}");
    let check = rig.run(Cache::check(&[rig.device(&rig.flash)], None));
    assert_eq!(check.unwrap().unwrap().damage[0], words);
}

/// Their first pages, on the rig's flash.
const TABLE_AREAS: [u64; 2] = [56, 81];

/// Each way for a checkpoint to take in writes that were only in inline records.
#[test]
fn the_checkpoint_before_the_newest_gives_inline_commits_too() {
    for is_stopped in [true, false] {
        let rig = Rig::new();
        let running = rig.start();
        for block in 0..30 {
            let data = pattern(block, 1);
            rig.run(
                running
                    .client
                    .write_slice(block * BLOCK as u64, &data, true),
            )
            .unwrap();
        }
        let areas = TABLE_AREAS.map(|page| rig.flash.peek(page * BLOCK as u64, BLOCK));
        if is_stopped {
            running.stop();
        } else {
            drop(running);
            rig.cut_power();
            // An opening that has something to repair takes a checkpoint.
            smash(&rig.flash, 0..1);
            drop(rig.start());
        }
        rig.cut_power();
        let is_newest =
            |(page, old): &(u64, Vec<u8>)| rig.flash.peek(page * BLOCK as u64, BLOCK) != *old;
        let (newest, _) = TABLE_AREAS.into_iter().zip(areas).find(is_newest).unwrap();
        smash(&rig.flash, newest..newest + 1);
        rig.start().expect(0..30, 1);
    }
}
