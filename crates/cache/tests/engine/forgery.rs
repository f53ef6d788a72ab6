//! Flash whose metadata says anything at all, under checksums that hold. The fuzzer shares this.

use std::sync::LazyLock;
use std::time::Duration;

use crc_fast::crc32_iscsi as crc32c;
use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{Media, Simulation};

const PAGE: usize = 4096;
const CHUNK_SLOTS: usize = 8;
const CHUNKS: usize = 24;
const SIZE: usize = 1 << 20;
const HEADER: usize = 196;
const CATALOGS: [usize; 2] = [2 * PAGE, 10 * PAGE];
const JOURNAL: std::ops::Range<usize> = 18..50;
const CHECKPOINTS: [usize; 2] = [54 * PAGE, 56 * PAGE];
const CHUNK_ENTRY: usize = 16 + CHUNK_SLOTS * 12;

fn options(flash: &Media) -> CacheOptions {
    let chunk_size = (CHUNK_SLOTS * PAGE) as u32;
    CacheOptions {
        chunk_size,
        accept_damage: true,
        memory_limit: Some(1 << 30),
        ..CacheOptions::new([flash.open_instant() as _], 64 << 10)
    }
}

fn spec() -> VolumeSpec {
    VolumeSpec::new("disk", Media::new("origin", (1 << 20) + 700).open_instant())
}

/// A crashed cache with two checkpoints, both kinds of record, and whole and partial dirty blocks.
static GENUINE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (simulation, flash) = (Simulation::new(1), Media::new("flash", SIZE as u64));
    simulation.block_on(async {
        let (_cache, volumes) = Cache::open(simulation.runtime(), options(&flash), vec![spec()])
            .await
            .unwrap();
        let client = volumes[0].client("test");
        for n in 0..61 {
            client
                .write_slice(n * 7 % 25 * 6144, &[n as u8; 4096], true)
                .await
                .unwrap();
        }
    });
    let image = flash.peek(0, SIZE);
    let mut mended = image.clone();
    mend_checksums(&mut mended, &records_in(&image));
    assert!(mended == image, "the layout is not the documented one");
    assert!(records_in(&image).last() > Some(&CHECKPOINTS[1]));
    assert!(CHECKPOINTS.iter().all(|&at| image[at..at + 4] != [0; 4]));
    image
});

/// The offsets of those in the ring, and then of the inline ones.
fn records_in(image: &[u8]) -> Vec<usize> {
    let is_record = |at: &usize| matches!(&image[*at..at + 4], b"HPJ2" | b"HPI2");
    Vec::from_iter((JOURNAL.start * PAGE..SIZE).step_by(PAGE).filter(is_record))
}

/// Each four bytes of `edits` pick a structure, a place in it and a byte to put there.
/// Returns how many bytes the cache then says are dirty, if it opens. It must never panic or hang.
pub fn open_forged(edits: &[u8]) -> Option<u64> {
    let (mut image, records) = (GENUINE.clone(), records_in(&GENUINE));
    for &[structure, low, high, value] in edits.as_chunks().0 {
        let (which, at) = (
            usize::from(structure / 8),
            usize::from(u16::from_le_bytes([low, high])),
        );
        match structure % 8 {
            0 => [0, PAGE]
                .into_iter()
                .for_each(|copy| image[copy + at % (HEADER + 96)] = value),
            1 => CATALOGS
                .into_iter()
                .for_each(|copy| image[copy + at % 192] = value),
            2..5 => image[records[(which + at / 256) % records.len()] + at % 256] = value,
            _ => image[CHECKPOINTS[which % 2] + at % (CHUNKS * CHUNK_ENTRY)] = value,
        }
    }
    mend_checksums(&mut image, &records);
    let flash = Media::new("flash", SIZE as u64);
    flash.poke(0, &image);

    let simulation = Simulation::new(1).with_time_limit(Duration::from_secs(3600));
    simulation.block_on(async {
        let _ = Cache::check(&[flash.open_instant()], None).await;
        let (cache, volumes) = Cache::open(simulation.runtime(), options(&flash), vec![spec()])
            .await
            .ok()?;
        let (client, dirty) = (volumes[0].client("test"), volumes[0].status().dirty_bytes);
        for n in 0..12 {
            let _ = client.read(n * 12_288, 12_288).await;
            let _ = client
                .write_slice(n * 20_480 + 512, &[1; 16_384], true)
                .await;
        }
        let _ = volumes[0].drain().await;
        let _ = cache.stop().await;
        Some(dirty)
    })
}

/// Follows the layout in docs/design.md, and so checks that too.
fn mend_checksums(image: &mut [u8], records: &[usize]) {
    let number = |image: &[u8], at: usize| {
        u32::from_le_bytes(image[at..at + 4].try_into().unwrap()) as usize
    };
    let put = |image: &mut [u8], at: usize, crc: u32| {
        image[at..at + 4].copy_from_slice(&crc.to_le_bytes())
    };
    for (header, catalog) in [0, PAGE].into_iter().zip(CATALOGS) {
        put(
            image,
            header + 108,
            crc32c(&image[catalog..][..number(image, header + 104).min(8 * PAGE)]),
        );
        let details = number(image, header + 188).min(PAGE - HEADER);
        put(
            image,
            header + 192,
            crc32c(&image[header + HEADER..][..details]),
        );
        put(image, header + 8, crc32c(&image[header + 12..header + 512]));
    }
    for &record in records {
        let lengths = number(image, record + 48);
        let end = (record + 56 + (lengths & 0xffff) + (lengths >> 16)).min(SIZE);
        put(image, record + 4, crc32c(&image[record + 8..end]));
    }
    for area in CHECKPOINTS {
        for chunk in 0..CHUNKS as u32 {
            let entry = area + chunk as usize * CHUNK_ENTRY;
            let covered = [
                &image[32..48],
                &chunk.to_le_bytes(),
                &image[entry + 4..entry + CHUNK_ENTRY],
            ];
            put(image, entry, crc32c(&covered.concat()));
        }
    }
}
