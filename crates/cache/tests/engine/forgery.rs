//! Flash whose metadata says anything at all, under checksums that hold. The fuzzer shares this.

use std::sync::LazyLock;
use std::time::Duration;

use crc_fast::crc32_iscsi as crc32c;
use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{Media, Simulation};

const PAGE: usize = 4096;
const CHUNK_SLOTS: usize = 4;
const SIZE: usize = 512 << 10;
const CATALOGS: [usize; 2] = [2 * PAGE, 10 * PAGE];
const JOURNAL: std::ops::Range<usize> = 18..50;
const CHECKPOINTS: [usize; 2] = [50 * PAGE, 53 * PAGE];
const CHUNK_ENTRY: usize = 16 + CHUNK_SLOTS * 12;

fn options(flash: &Media) -> CacheOptions {
    let chunk_size = (CHUNK_SLOTS * PAGE) as u32;
    CacheOptions {
        chunk_size,
        accept_damage: true,
        memory_limit: Some(1 << 30),
        ..CacheOptions::new([flash.open_instant() as _], 32 << 10)
    }
}

fn spec() -> VolumeSpec {
    VolumeSpec::new("disk", Media::new("origin", (1 << 20) + 700).open_instant())
}

/// A crashed cache with two checkpoints, later records, and whole and partial dirty blocks.
static GENUINE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (simulation, flash) = (Simulation::new(1), Media::new("flash", SIZE as u64));
    simulation.block_on(async {
        let (_cache, volumes) = Cache::open(simulation.runtime(), options(&flash), vec![spec()])
            .await
            .unwrap();
        let client = volumes[0].client("test");
        for n in 0..36 {
            client
                .write_slice(n * 7 % 25 * 6144, &[n as u8; 4096], true)
                .await
                .unwrap();
        }
    });
    flash.peek(0, SIZE)
});

/// Each four bytes of `edits` pick a structure, a place in it and a byte to put there.
/// Returns how many bytes the cache then says are dirty, if it opens. It must never panic or hang.
pub fn open_forged(edits: &[u8]) -> Option<u64> {
    let mut image = GENUINE.clone();
    for &[structure, low, high, value] in edits.as_chunks().0 {
        let (which, at) = (
            usize::from(structure / 8),
            usize::from(u16::from_le_bytes([low, high])),
        );
        match structure % 8 {
            0 => [0, PAGE]
                .into_iter()
                .for_each(|copy| image[copy + at % 192] = value),
            1 => CATALOGS
                .into_iter()
                .for_each(|copy| image[copy + at % 192] = value),
            2..5 => image[(JOURNAL.start + which % JOURNAL.len()) * PAGE + at % 256] = value,
            _ => image[CHECKPOINTS[which % 2] + at % (18 * CHUNK_ENTRY)] = value,
        }
    }
    mend_checksums(&mut image);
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
fn mend_checksums(image: &mut [u8]) {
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
        put(image, header + 8, crc32c(&image[header + 12..header + 512]));
    }
    for record in JOURNAL.map(|page| page * PAGE) {
        let end = (56 + number(image, record + 48) + number(image, record + 52)).min(4 * PAGE);
        put(image, record + 4, crc32c(&image[record + 8..record + end]));
    }
    for checkpoint in [112, 144] {
        let area = CHECKPOINTS[number(image, checkpoint) % 2];
        for chunk in 0..18u32 {
            let entry = area + chunk as usize * CHUNK_ENTRY;
            let covered = [
                &image[32..48],
                &image[checkpoint..][..8],
                &chunk.to_le_bytes(),
                &image[entry + 4..entry + CHUNK_ENTRY],
            ];
            put(image, entry, crc32c(&covered.concat()));
        }
    }
}
