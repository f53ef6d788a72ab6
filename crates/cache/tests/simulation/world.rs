//! The devices and the model, which outlast the server, and each life of the server.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::{join, join_all};
use hotplate_cache::{Cache, CacheOptions, Error, IoError, Ledger, Loss, Volume, VolumeSpec};
use hotplate_device::{Device, IoFuture, Media, PowerSupply, Runtime, Simulation, Timing};
use parking_lot::Mutex;

use crate::faults::{Change, Weather, Wrapped};
use crate::model::{Model, ORIGINAL, SECTOR};
use crate::setup::{SPARE_SECTORS, Setup, draw_settings, pick};
use crate::{admin, clients};

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// Or when the clients are done, if that comes first.
    CutAtWrite(u64),
    /// The process dies, and the devices keep what they have not flushed.
    KillAfterSteps(u64),
    Stop,
}

impl Ending {
    pub fn draw(rng: &mut Rng) -> Self {
        let far = pick(rng, &[20, 200, 1000]);
        match rng.u8(..8) {
            0 => Self::Stop,
            1 => Self::KillAfterSteps(rng.u64(1..far * 10)),
            _ => Self::CutAtWrite(rng.u64(1..far)),
        }
    }
}

/// A ledger on storage that never fails.
#[derive(Default)]
struct Notebook(Mutex<BTreeMap<String, Loss>>);

impl Ledger for Notebook {
    fn record<'a>(&'a self, volume: &'a str, loss: &'a Loss) -> IoFuture<'a, ()> {
        self.0.lock().insert(volume.to_owned(), loss.clone());
        Box::pin(async { Ok(()) })
    }
}

pub struct World {
    pub setup: Setup,
    pub rng: Rng,
    pub origins: Vec<Media>,
    flash: RefCell<Option<Media>>,
    power: PowerSupply,
    ledger: Arc<Notebook>,
    models: Vec<RefCell<Model>>,
    last_value: Cell<u64>,
    data_may_be_lost: Cell<bool>,
    flash_may_have_failed: Cell<bool>,
    cuts: u64,
}

/// One run of the server.
pub struct Life<'a> {
    world: &'a World,
    pub runtime: Arc<dyn Runtime>,
    weather: Weather,
    volumes: RefCell<Vec<Volume>>,
}

/// Says what was going on, if a check fails.
struct Context<'a>(&'a Life<'a>, Ending);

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

impl World {
    pub fn new(setup: Setup) -> Self {
        let power = PowerSupply::default();
        let origin = |(index, &sectors): (usize, &u64)| {
            let media = Media::new(&format!("origin{index}"), sectors * SECTOR as u64);
            media.poke(0, &ORIGINAL.bytes(index, 0..sectors));
            media.edit_info(|info| info.fast_zero = setup.fast_zero);
            media.with_volatile_cache().with_power(&power)
        };
        let sizes = || setup.volume_sectors.iter().enumerate();
        let world = Self {
            rng: Rng::with_seed(!setup.seed),
            origins: sizes().map(origin).collect(),
            flash: RefCell::default(),
            ledger: Arc::default(),
            models: sizes()
                .map(|(index, sectors)| Model::new(index, sectors + SPARE_SECTORS).into())
                .collect(),
            last_value: ORIGINAL.0.into(),
            data_may_be_lost: false.into(),
            flash_may_have_failed: false.into(),
            cuts: 0,
            power,
            setup,
        };
        world
            .flash
            .replace((world.setup.flash_chunks > 0).then(|| world.blank_flash()));
        world
    }

    fn blank_flash(&self) -> Media {
        let size = Setup {
            flash_chunks: self.setup.flash_chunks.max(14),
            ..self.setup.clone()
        }
        .flash_size();
        Media::new("flash", size)
            .with_volatile_cache()
            .with_power(&self.power)
    }

    pub fn model(&self, volume: usize) -> RefMut<'_, Model> {
        self.models[volume].borrow_mut()
    }

    pub fn new_value(&self) -> crate::model::Value {
        self.last_value.update(|value| value + 1);
        crate::model::Value(self.last_value.get())
    }

    fn all_media(&self) -> Vec<Media> {
        self.origins
            .iter()
            .cloned()
            .chain(self.flash.borrow().clone())
            .collect()
    }

    fn simulation(&mut self) -> Simulation {
        Simulation::new(self.rng.u64(..))
            .shuffled()
            .with_time_limit(Duration::from_secs(20_000))
    }

    /// Starts the server, lets clients work, and ends it. Says whether a cut interrupted them.
    pub fn live(&mut self, weather: Weather, mut ending: Ending) -> bool {
        if weather == Weather::MisdirectedWrites {
            // A last commit that the device has dropped cannot be told from one that was torn.
            ending = Ending::Stop;
        }
        let (simulation, mut rng) = (self.simulation(), self.rng.fork());
        let life = Life {
            world: self,
            runtime: simulation.runtime(),
            weather,
            volumes: RefCell::default(),
        };
        let work = async {
            let cache = life.open(&mut rng).await;
            life.data_may_be_lost
                .update(|before| before || weather.destroys_data());
            life.flash_may_have_failed
                .update(|before| before || weather.fails_flash());
            if rng.u8(..3) == 0 {
                join_all((0..life.origins.len()).map(|volume| clients::verify(&life, volume)))
                    .await;
            }
            let flash = life
                .flash
                .borrow()
                .clone()
                .unwrap_or_else(|| Media::new("none", 0));
            weather.arrive(&mut rng, &life.setup, &flash, &life.origins);
            let users = (0..life.origins.len() * life.setup.clients_per_volume)
                .map(|user| clients::run(&life, user % life.origins.len(), rng.fork()));
            join(
                join_all(users.collect::<Vec<_>>()),
                admin::run(&life, &cache, rng.fork()),
            )
            .await;
            if matches!(ending, Ending::Stop) {
                life.stop(&cache).await;
            }
        };
        if let Ending::CutAtWrite(nth) = ending {
            life.power.cut_at_write(nth);
        }
        let mut steps = 0;
        let context = Context(&life, ending);
        let finished = simulation.block_on_until(work, || {
            steps += 1;
            life.power.is_cut() || matches!(ending, Ending::KillAfterSteps(last) if steps > last)
        });
        drop(context);
        drop(life);
        drop(simulation);
        for media in self.all_media() {
            media.clear_faults();
            if !matches!(ending, Ending::KillAfterSteps(_)) {
                media.power_cut(self.rng.u64(..));
            }
        }
        self.cuts += u64::from(matches!(ending, Ending::CutAtWrite(_)));
        self.power.restore();
        self.models
            .iter_mut()
            .for_each(|model| model.get_mut().crash());
        finished.is_none()
    }

    /// Drains, and checks that the origins alone then hold everything, even after a power cut.
    pub fn finish(mut self) -> u64 {
        for draining in [true, false] {
            let (simulation, mut rng) = (self.simulation(), self.rng.fork());
            let life = Life {
                world: &self,
                runtime: simulation.runtime(),
                weather: Weather::Fair,
                volumes: RefCell::default(),
            };
            simulation.block_on(async {
                let _cache = life.open(&mut rng).await;
                for volume in 0..life.origins.len() {
                    if draining {
                        for sector in clients::verify(&life, volume).await {
                            clients::overwrite(&life, volume, sector).await;
                        }
                        life.volume(volume).drain().await.unwrap();
                        let now = life.model(volume).tick();
                        life.model(volume).end_flush(now);
                    } else {
                        let (origin, now) = (&life.origins[volume], life.model(volume).tick());
                        life.model(volume).check_read(
                            0,
                            now,
                            &origin.peek(0, origin.size() as usize),
                        );
                        assert!(clients::verify(&life, volume).await.is_empty());
                    }
                    assert_eq!(life.volume(volume).status().dirty_bytes, 0);
                }
            });
            drop(life);
            drop(simulation);
            self.all_media()
                .iter()
                .for_each(|media| media.power_cut(self.rng.u64(..)));
            self.models
                .iter_mut()
                .for_each(|model| model.get_mut().crash());
        }
        self.cuts
    }
}

impl Life<'_> {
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

    pub fn spec(&self, index: usize, rng: &mut Rng) -> VolumeSpec {
        let inner = self.origins[index].open(
            self.runtime.clone(),
            Timing::Random {
                max: self.setup.origin_delay,
            },
        );
        let name = format!("volume{index}");
        VolumeSpec {
            settings: draw_settings(rng),
            // A rescue that a crash interrupts cannot note on the flash that it wrote to the origin.
            accept_origin: self.flash_may_have_failed.get(),
            loss: self.ledger.0.lock().get(&name).cloned().unwrap_or_default(),
            ..VolumeSpec::new(
                &name,
                Arc::new(Wrapped {
                    inner,
                    change: Change::RefusesCleanData { volume: index },
                }),
            )
        }
    }

    fn options(&self, flash: Option<&Media>) -> CacheOptions {
        let flash = flash.map(|media| -> Arc<dyn Device> {
            let inner = media.open(
                self.runtime.clone(),
                Timing::Random {
                    max: self.setup.flash_delay,
                },
            );
            if self.setup.flash_ignores_flushes {
                Arc::new(Wrapped {
                    inner,
                    change: Change::IgnoresFlushes,
                })
            } else {
                inner
            }
        });
        CacheOptions {
            block_size: Some(self.setup.block_size),
            chunk_size: self.setup.chunk_size(),
            ledger: Some(self.ledger.clone()),
            scrub_bytes_per_second: self.setup.seed % 2 * 4096,
            ..CacheOptions::new(
                flash,
                self.setup.dram_blocks * u64::from(self.setup.block_size),
            )
        }
    }

    async fn open(&self, rng: &mut Rng) -> Cache {
        let options = self.options(self.flash.borrow().as_ref());
        let specs = (0..self.origins.len())
            .map(|index| self.spec(index, rng))
            .collect();
        let (cache, volumes) = Cache::open(self.runtime.clone(), options, specs)
            .await
            .unwrap_or_else(|error| panic!("{error}"));
        self.volumes.replace(volumes);
        cache
    }

    async fn stop(&self, cache: &Cache) {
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
                    .0
                    .lock()
                    .get(&volume.name)
                    .is_some_and(|loss| loss.failed_cache == cache.id())
        };
        if status.volumes.len() < self.origins.len() || !status.volumes.iter().all(rescued) {
            return Ok(());
        }
        let media = self.blank_flash();
        let options = self.options(Some(&media));
        self.flash.replace(Some(media));
        Cache::format(self.runtime.clone(), &options).await?;
        cache.attach_flash(options.flash.unwrap()).await
    }
}
