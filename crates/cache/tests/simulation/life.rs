//! One run of the server: what it is opened with, and what its clients may see.

use crate::world::label_of;
use hotplate_flash::MemberState;
use std::cell::RefCell;
use std::sync::Arc;

use fastrand::Rng;
use hotplate_cache::{Cache, CacheOptions, Contents, Error, Volume, VolumeSpec};
use hotplate_device::{Device, IoFuture, Media, Runtime, Timing};
use hotplate_export::IoError;
use hotplate_flash::{Id, MirrorOptions, MirrorSource, OnMirrorLoss, Role};

use crate::faults::{Change, Weather, Wrapped};
use crate::setup::draw_settings;
use crate::world::{Ending, World};

struct AlwaysThere(Vec<Arc<dyn Device>>);

impl MirrorSource for AlwaysThere {
    fn name(&self) -> String {
        self.0[0].info().name
    }

    fn open(&self) -> IoFuture<'_, Vec<Arc<dyn Device>>> {
        Box::pin(async { Ok(self.0.clone()) })
    }
}

/// One run of the server.
pub struct Life<'a> {
    world: &'a World,
    pub runtime: Arc<dyn Runtime>,
    pub weather: Weather,
    volumes: RefCell<Vec<Volume>>,
}

/// Says what was going on, if a check fails.
pub struct Context<'a>(pub &'a Life<'a>, pub Ending);

impl Drop for Context<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self(life, ending) = self;
            println!(
                "{:?}\n{:?}, to end with {ending:?}",
                life.setup, life.weather
            );
            for volume in life.volumes.borrow().iter() {
                println!("{:?}", volume.status());
            }
        }
    }
}

impl std::ops::Deref for Life<'_> {
    type Target = World;
    fn deref(&self) -> &World {
        self.world
    }
}

impl<'a> Life<'a> {
    pub fn new(world: &'a World, runtime: Arc<dyn Runtime>, weather: Weather) -> Self {
        Self {
            world,
            runtime,
            weather,
            volumes: RefCell::default(),
        }
    }

    pub fn volume(&self, index: usize) -> Volume {
        self.volumes.borrow()[index].clone()
    }

    pub fn set_volume(&self, index: usize, volume: Volume) {
        self.volumes.borrow_mut()[index] = volume;
    }

    /// Panics unless the weather explains the error.
    pub fn tolerate(&self, error: &IoError) {
        let explained = match error {
            IoError::Lost { .. } => self.data_may_be_lost.get(),
            IoError::Device { .. } => self.weather.fails_requests(),
            _ => false,
        };
        assert!(explained, "in {:?}: {error}", self.weather);
    }

    pub fn spec(&self, cache: &Cache, index: usize, rng: &mut Rng) -> VolumeSpec {
        let inner = self.origins[index].open(
            self.runtime.clone(),
            Timing::Random {
                max: self.setup.origin_delay,
            },
        );
        let name = format!("volume{index}");
        let change = Change::RefusesCleanData { volume: index };
        let spec = VolumeSpec {
            settings: draw_settings(rng),
            ..VolumeSpec::new(&name, Arc::new(Wrapped { inner, change }))
        };
        self.ledger.complete(spec, cache.mark())
    }

    pub fn ssd(&self, media: &Media) -> Arc<dyn Device> {
        let inner = media.open(
            self.runtime.clone(),
            Timing::Random {
                max: self.setup.flash_delay,
            },
        );
        match self.setup.flash_ignores_flushes {
            true => Arc::new(Wrapped {
                inner,
                change: Change::IgnoresFlushes,
            }),
            false => inner,
        }
    }

    /// The SSD that the weather strikes.
    pub fn victim(&self, cache: &Cache, rng: &mut Rng) -> Media {
        let (status, mut ssds) = (cache.status(), self.flash.borrow().clone());
        if self.weather == Weather::MemberDies {
            let is_expendable = |name| {
                status.flash_devices.iter().any(|ssd| {
                    ssd.device == name && ssd.expendable && ssd.state == MemberState::Working
                })
            };
            ssds.retain(|ssd| is_expendable(name_of(ssd)));
        } else if !self.mirror.is_empty() && rng.bool() {
            ssds.clone_from(&self.mirror);
        }
        // A device that was never used would no longer be blank.
        ssds.retain(|ssd| ssd.peek(0, 8) == b"hotplate");
        rng.choice(ssds).unwrap_or_else(|| Media::new("none", 0))
    }

    fn options(&self, flash: &[Media]) -> CacheOptions {
        let flash = flash.iter().map(|media| self.ssd(media));
        let mirror = Vec::from_iter(self.mirror.iter().map(|media| self.ssd(media)));
        CacheOptions {
            block_size: Some(self.setup.block_size),
            mirror: (!mirror.is_empty()).then(|| MirrorOptions {
                source: Arc::new(AlwaysThere(mirror)),
                on_loss: [OnMirrorLoss::WriteThrough, OnMirrorLoss::Unmirrored]
                    [self.setup.seed as usize / 2 % 2],
            }),
            take_over: self.taking_over.get(),
            check_every: std::num::NonZero::new(5),
            chunk_size: self.setup.chunk_size(),
            ledger: Some(self.ledger.clone()),
            scrub_bytes_per_second: Some(self.setup.seed % 2 * 4096),
            ..CacheOptions::new(
                flash,
                self.setup.dram_blocks * u64::from(self.setup.block_size),
            )
        }
    }

    pub async fn open(&self, rng: &mut Rng) -> Cache {
        let mut options = self.options(&self.flash.borrow());
        options.mirror_leads = self.mirror_leads().await;
        let recovery = Cache::recover(self.runtime.clone(), options).await.unwrap();
        let specs: Vec<_> = (0..self.origins.len())
            .map(|index| self.spec(recovery.cache(), index, rng))
            .collect();
        // A rescue that a crash interrupts cannot note on the flash that it wrote to the origin.
        for known in (recovery.cache().absent_volumes())
            .iter()
            .filter(|_| !self.flash_may_have_failed.get())
        {
            let spec = specs.iter().find(|spec| spec.name == known.stored.name);
            let compared = recovery
                .cache()
                .compare_origin(known.id, &spec.unwrap().origin);
            assert!(!matches!(compared.await.unwrap(), Contents::Differ(_)));
        }
        let floor = self.ledger.floor();
        let cache = recovery.start(floor).await.unwrap();
        let volumes = cache.attach_all(specs, floor).await.unwrap();
        let volumes = volumes.into_iter().map(Result::unwrap).collect();
        self.volumes.replace(volumes);
        self.taking_over.set(false);
        cache
    }

    /// Whether the mirror has gone on without the flash.
    async fn mirror_leads(&self) -> bool {
        let flash = self.flash.borrow().clone();
        match (label_of(&flash).await, label_of(&self.mirror).await) {
            (Some(flash), Some(mirror)) => {
                mirror.mark > flash.mark || flash.role == Role::Incomplete
            }
            _ => false,
        }
    }

    pub async fn stop(&self, cache: &Cache) {
        let began: Vec<_> = (0..self.origins.len())
            .map(|volume| self.model(volume).tick())
            .collect();
        match cache.stop().await {
            Ok(()) => began
                .into_iter()
                .enumerate()
                .for_each(|(volume, began)| self.model(volume).end_flush(began)),
            Err(Error::Io(error)) => self.tolerate(&error),
            Err(error) => panic!("{error}"),
        }
    }

    /// Gives the cache a new flash, unless a volume that is not served may need the old one.
    pub async fn replace_flash(&self, cache: &Cache) -> Result<(), Error> {
        let status = cache.status();
        let rescued = |volume: &hotplate_cache::VolumeStatus| {
            cache.id().is_none()
                || self
                    .ledger
                    .losses
                    .lock()
                    .get(&volume.name)
                    .is_some_and(|losses| losses.failure_of(cache.id().map(Id)).is_some())
        };
        if !self.mirror.is_empty()
            || status.volumes.len() < self.origins.len()
            || !status.volumes.iter().all(rescued)
        {
            return Ok(());
        }
        let flash = vec![self.blank_flash(self.setup.flash_chunks)];
        let options = self.options(&flash);
        self.flash.replace(flash);
        Cache::format(self.runtime.clone(), &options).await?;
        cache
            .attach_flash(&options.flash, self.ledger.floor())
            .await
    }
}

pub fn name_of(media: &Media) -> String {
    media.open_instant().info().name
}
