//! The devices and the model, which outlast the server, and how each of its lives goes.

use hotplate_device::Device;
use hotplate_flash::FlashLabel;
use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::{join, join_all};
use hotplate_cache::Cache;
use hotplate_device::{Leftovers, Media, PowerSupply, Simulation};
use hotplate_flash::Role;

use crate::faults::Weather;
use crate::life::{Context, Life};
use crate::model::{Model, ORIGINAL, SECTOR, Value};
use crate::notebook::Notebook;
use crate::setup::{SPARE_SECTORS, Setup, pick};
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

pub struct World {
    pub setup: Setup,
    pub rng: Rng,
    pub origins: Vec<Media>,
    pub flash: RefCell<Vec<Media>>,
    pub mirror: Vec<Media>,
    /// Until an opening has succeeded.
    pub taking_over: Cell<bool>,
    power: PowerSupply,
    pub ledger: Arc<Notebook>,
    models: Vec<RefCell<Model>>,
    last_value: Cell<u64>,
    pub data_may_be_lost: Cell<bool>,
    pub flash_may_have_failed: Cell<bool>,
    cuts: u64,
}

impl World {
    pub fn new(setup: Setup) -> Self {
        let power = PowerSupply::default();
        let origin = |(index, &sectors): (usize, &u64)| {
            let media = Media::new(&format!("origin{index}"), sectors * SECTOR as u64);
            media.poke(0, &ORIGINAL.bytes(index, 0..sectors));
            media.edit_info(|info| info.fast_zero = setup.fast_zero);
            let media = media.with_volatile_cache().with_power(&power);
            match setup.seed % 5 {
                1 | 3 => media.with_discard(Leftovers::Junk),
                _ => media,
            }
        };
        let sizes = || setup.volume_sectors.iter().enumerate();
        let mut world = Self {
            mirror: Vec::new(),
            taking_over: false.into(),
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
        let Setup {
            flash_chunks,
            is_pooled,
            mirrored,
            ..
        } = world.setup;
        let sizes = [flash_chunks]
            .into_iter()
            .chain(world.setup.more_ssds.clone());
        let flash = sizes
            .filter(|&chunks| chunks > 0)
            .map(|chunks| world.blank_flash(chunks));
        world.flash.replace(flash.collect());
        let mirror =
            mirrored.then(|| world.blank_flash(if is_pooled { 120 } else { flash_chunks }));
        world.mirror.extend(mirror);
        world
    }

    pub fn blank_flash(&self, chunks: u64) -> Media {
        let media = Media::new(
            &format!("ssd{}", self.new_value().0),
            self.setup.flash_size(chunks.max(14)),
        );
        let media = media.with_volatile_cache().with_power(&self.power);
        match self.setup.seed % 11 {
            0..4 => media.like_a_file(),
            4..7 => media.with_discard(Leftovers::Anything),
            _ => media,
        }
    }

    pub fn model(&self, volume: usize) -> RefMut<'_, Model> {
        self.models[volume].borrow_mut()
    }

    pub fn new_value(&self) -> Value {
        self.last_value.update(|value| value + 1);
        Value(self.last_value.get())
    }

    fn all_media(&self) -> Vec<Media> {
        self.origins
            .iter()
            .cloned()
            .chain(self.flash.borrow().clone())
            .chain(self.mirror.clone())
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
        let life = Life::new(self, simulation.runtime(), weather);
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
            let victim = life.victim(&cache, &mut rng);
            weather.arrive(&mut rng, &life.setup, &victim, &life.origins);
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
            assert!(
                steps < 3_000_000,
                "tasks wake each other without end, at {:?}",
                simulation.now()
            );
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
        if self.rng.u8(..3) == 0 {
            self.take_over();
        }
        if let Some(ssd) = self
            .rng
            .choice(self.flash.get_mut().iter())
            .filter(|_| self.setup.is_pooled)
            && self.rng.u8(..20) == 0
        {
            ssd.resize(ssd.size() + self.setup.flash_size(self.rng.u64(..40)));
        }
        finished.is_none()
    }

    /// If the mirror is current, the next life starts from it.
    fn take_over(&mut self) {
        let (mirror, flash) = (&mut self.mirror, self.flash.get_mut());
        let label = |copy: &[Media]| Simulation::new(0).block_on(label_of(copy));
        let recorded = *self.ledger.pairing.lock();
        if let (Some(copy), Some(lead), Some(recorded)) = (label(mirror), label(flash), recorded)
            && (copy.role, copy.mark, lead.mark) == (Role::Mirror, recorded.mark, recorded.mark)
            && lead.absent_devices.is_empty()
        {
            std::mem::swap(mirror, flash);
            self.taking_over.set(true);
            // A mirror is one device.
            if self.mirror.len() > 1 {
                self.mirror = vec![self.blank_flash(14)];
                self.mirror[0].resize(2 * self.flash.get_mut()[0].size());
            }
        }
    }

    /// Drains, and checks that the origins alone then hold everything, even after a power cut.
    pub fn finish(mut self) -> u64 {
        for draining in [true, false] {
            let (simulation, mut rng) = (self.simulation(), self.rng.fork());
            let life = Life::new(&self, simulation.runtime(), Weather::Fair);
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

pub async fn label_of(copy: &[Media]) -> Option<FlashLabel> {
    let devices = Vec::from_iter(
        copy.iter()
            .map(|media| media.open_instant() as Arc<dyn Device>),
    );
    Cache::label(&devices).await.unwrap()
}
