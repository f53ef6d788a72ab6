//! A flash, an origin and a way to start a cache on them.

use std::sync::Arc;
use std::time::Duration;

use hotplate_cache::{Cache, CacheOptions, Error, Mode, Volume, VolumeSpec};
use hotplate_device::{Device, Media, Simulation, Timing};
use hotplate_export::{Client, WriteCache};

use crate::notebook::Notebook;

pub const BLOCK: usize = 4096;
pub const MIB: u64 = 1 << 20;

pub struct Rig {
    pub simulation: Simulation,
    pub flash: Media,
    pub origin: Media,
    pub ledger: Arc<Notebook>,
}

pub struct Running<'a> {
    rig: &'a Rig,
    pub cache: Cache,
    pub volume: Volume,
    pub client: Client,
}

/// Different for each block and `version`, and never zero.
pub fn pattern(block: u64, version: u8) -> Vec<u8> {
    (block << 16 | u64::from(version) << 8 | 1)
        .to_le_bytes()
        .repeat(BLOCK / 8)
}

/// An origin whose blocks are at version 0.
pub fn patterned(name: &str, blocks: u64) -> Media {
    let media = Media::new(name, blocks * BLOCK as u64);
    (0..blocks).for_each(|block| media.poke(block * BLOCK as u64, &pattern(block, 0)));
    media.with_volatile_cache()
}

impl Rig {
    /// 8 MiB of flash and of origin.
    pub fn new() -> Self {
        Self {
            simulation: Simulation::new(1).with_time_limit(Duration::from_secs(100_000)),
            flash: Media::new("flash", 8 * MIB).with_volatile_cache(),
            origin: patterned("origin", 2048),
            ledger: Arc::default(),
        }
    }

    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.simulation.block_on(work)
    }

    pub fn wait(&self, seconds: f64) {
        self.simulation.run_for(Duration::from_secs_f64(seconds));
    }

    pub fn device(&self, media: &Media) -> Arc<dyn Device> {
        media.open(
            self.simulation.runtime(),
            Timing::Random {
                max: Duration::from_micros(100),
            },
        )
    }

    pub fn options(&self) -> CacheOptions {
        CacheOptions {
            check_every: std::num::NonZero::new(101),
            ledger: Some(self.ledger.clone()),
            ..CacheOptions::new(Some(self.device(&self.flash)), MIB)
        }
    }

    /// Admits everything, and nothing else.
    pub fn spec_for(&self, name: &str, origin: &Media) -> VolumeSpec {
        let mut spec = VolumeSpec::new(name, self.device(origin));
        spec.settings.write_cache = WriteCache::On;
        let settings = [
            ("policy", "lru"),
            ("prefetch", "off"),
            ("sequential_cutoff", "off"),
        ];
        settings
            .iter()
            .for_each(|(key, value)| spec.settings.policy.set(key, value).unwrap());
        spec
    }

    pub fn spec(&self) -> VolumeSpec {
        self.spec_for("disk", &self.origin)
    }

    pub fn open(&self, options: CacheOptions, spec: VolumeSpec) -> Result<Running<'_>, Error> {
        let (cache, volume) = self.run(async {
            let recovery = Cache::recover(self.simulation.runtime(), options).await?;
            let spec = self.ledger.complete(spec, recovery.cache().mark());
            recovery.cache().check_specs(std::slice::from_ref(&spec))?;
            let cache = recovery.start(self.ledger.floor()).await?;
            let volume = cache.attach(spec).await?;
            Ok::<_, Error>((cache, volume))
        })?;
        Ok(Running {
            rig: self,
            cache,
            client: volume.client("test"),
            volume,
        })
    }

    pub fn start(&self) -> Running<'_> {
        self.start_in(Mode::WriteBack)
    }

    pub fn start_in(&self, mode: Mode) -> Running<'_> {
        let mut spec = self.spec();
        spec.settings.mode = mode;
        self.open(self.options(), spec).unwrap()
    }

    pub fn cut_power(&self) {
        self.simulation.kill_tasks();
        [&self.flash, &self.origin]
            .into_iter()
            .for_each(|media| media.power_cut(7));
    }

    pub fn origin_block(&self, block: u64) -> Vec<u8> {
        self.origin.peek(block * BLOCK as u64, BLOCK)
    }
}

/// Where on `media` this version of the block lies.
pub fn locate(media: &Media, block: u64, version: u8) -> u64 {
    let wanted = pattern(block, version);
    let mut offsets = (0..media.size()).step_by(BLOCK);
    offsets
        .find(|&offset| media.peek(offset, 16) == wanted[..16])
        .expect("the block is there")
}

impl Running<'_> {
    pub fn write(&self, blocks: impl IntoIterator<Item = u64>, version: u8) {
        for block in blocks {
            self.rig
                .run(
                    self.client
                        .write_slice(block * BLOCK as u64, &pattern(block, version), false),
                )
                .unwrap();
        }
    }

    pub fn flush(&self) {
        self.rig.run(self.client.flush()).unwrap();
    }

    pub fn read(&self, block: u64) -> Result<Vec<u8>, hotplate_export::IoError> {
        Ok(self
            .rig
            .run(self.client.read(block * BLOCK as u64, BLOCK))?
            .concat())
    }

    #[track_caller]
    pub fn expect(&self, blocks: impl IntoIterator<Item = u64>, version: u8) {
        for block in blocks {
            assert!(
                self.read(block).unwrap() == pattern(block, version),
                "block {block} is not at version {version}"
            );
        }
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.volume.status().dirty_bytes / BLOCK as u64
    }

    pub fn drain(&self) -> Result<(), Error> {
        self.rig.run(self.volume.drain())
    }

    pub fn stop(self) {
        self.rig.run(self.cache.stop()).unwrap();
        self.rig.simulation.kill_tasks();
    }
}
