//! What a seed decides about a run before it starts.

use std::time::Duration;

use fastrand::Rng;
use hotplate_cache::{Mode, VolumeSettings};
use hotplate_export::WriteCache;
use hotplate_policy::PolicyName;

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    pub block_size: u32,
    pub chunk_blocks: u32,
    pub dram_blocks: u64,
    /// Zero for no flash.
    pub flash_chunks: u64,
    /// The chunks of each further SSD that the flash starts with.
    pub more_ssds: Vec<u64>,
    /// Whether SSDs come, go and grow.
    pub is_pooled: bool,
    /// Each volume's size at the start.
    pub volume_sectors: Vec<u64>,
    pub mirrored: bool,
    pub fast_zero: bool,
    pub clients_per_volume: usize,
    /// For each client in each life.
    pub requests: usize,
    pub flash_delay: Duration,
    pub origin_delay: Duration,
    pub flash_ignores_flushes: bool,
}

/// How far a volume can be grown.
pub const SPARE_SECTORS: u64 = 40;

impl Setup {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let block_size = pick(rng, &[4096, 4096, 4096, 4096, 4096, 8192, 8192, 65536]);
        let large_blocks = block_size == 65536;
        let chunk_blocks = if large_blocks {
            4
        } else {
            pick(rng, &[4, 4, 8, 16, 32])
        };
        let flash_chunks = pick(rng, &[0, 14, 14, 14, 20, 20, 40]);
        let most_blocks = if large_blocks {
            30
        } else {
            pick(rng, &[8, 60, 200])
        };
        let sectors = |rng: &mut Rng| {
            rng.u64(most_blocks / 2..most_blocks) * u64::from(block_size / 512) + pick(rng, &[0, 3])
        };
        let is_pooled = flash_chunks > 0 && seed % 7 >= 4;
        Self {
            seed,
            block_size,
            chunk_blocks,
            dram_blocks: u64::from(chunk_blocks) * pick(rng, &[2, 2, 4, 16]),
            flash_chunks,
            more_ssds: (0..is_pooled as usize * rng.usize(..3))
                .map(|_| rng.u64(14..30))
                .collect(),
            is_pooled,
            mirrored: flash_chunks > 0 && seed % 3 == 2,
            volume_sectors: (0..pick(rng, &[1, 1, 2, 3]))
                .map(|_| sectors(rng))
                .collect(),
            fast_zero: rng.u8(..5) > 0,
            clients_per_volume: rng.usize(1..5),
            requests: pick(rng, &[10, 30, 80]),
            flash_delay: Duration::from_micros(pick(rng, &[20, 300, 5000])),
            origin_delay: Duration::from_micros(pick(rng, &[20, 2000, 50_000])),
            flash_ignores_flushes: false,
        }
    }

    pub fn with_several_ssds(seed: u64) -> Self {
        let drawn = Self::draw(seed);
        Self {
            is_pooled: true,
            flash_chunks: drawn.flash_chunks.max(14),
            more_ssds: vec![14 + seed % 9],
            ..drawn
        }
    }

    pub fn chunk_size(&self) -> u32 {
        self.block_size * self.chunk_blocks
    }

    pub fn flash_size(&self, chunks: u64) -> u64 {
        METADATA_BYTES + (chunks + 1) * u64::from(self.chunk_size())
    }
}

/// The superblocks, journal and checkpoints of these small devices take less than this.
pub const METADATA_BYTES: u64 = 312 << 10;

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn draw_settings(rng: &mut Rng) -> VolumeSettings {
    let back = Mode::WriteBack;
    let mut settings = VolumeSettings {
        mode: pick(
            rng,
            &[
                back,
                back,
                back,
                back,
                back,
                Mode::WriteThrough,
                Mode::WriteAround,
                Mode::PassThrough,
            ],
        ),
        write_cache: pick(
            rng,
            &[
                WriteCache::On,
                WriteCache::On,
                WriteCache::Auto,
                WriteCache::Off,
            ],
        ),
        priority: rng.u8(1..=8),
        min_share: pick(rng, &[0, 0, 20]),
        max_share: pick(rng, &[100, 100, 40]),
        ..VolumeSettings::default()
    };
    settings.policy.policy = pick(rng, PolicyName::ALL);
    settings
        .policy
        .set(
            "prefetch",
            pick(rng, &["off", "adaptive", "fixed:64K", "multiple:2"]),
        )
        .unwrap();
    settings
        .policy
        .set("sequential_cutoff", pick(rng, &["off", "8K", "64K"]))
        .unwrap();
    settings
}
