//! Opening the cache: recovery and every check first, then the first writes.
//!
//! The engine opens the copy that it is told to. Whether that copy is current is for the caller
//! to judge, from the labels and from its own records.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError, Runtime};
use hotplate_flash::{
    self as flash, Block, BlockSize, CopyDevices, Examined, Findings, Indexer, Layout, Mark,
    Opening, PerVolume, Slot, Store, VolumeId,
};

use super::memory::check_memory;
use crate::dram::index::Index;
use crate::engine::Engine;
use crate::jobs::{self, scrub};
use crate::state::State;
use crate::{BadSetting, Cache, CacheOptions, Error, Volume, VolumeSpec};

/// A cache that has been read, and to which nothing has been written yet.
pub struct Recovery {
    cache: Cache,
    options: CacheOptions,
    /// `None` with no flash.
    opening: Option<Opening>,
    /// Blank devices that join the cache once it has started.
    newcomers: Vec<Arc<dyn Device>>,
}

impl Cache {
    /// Makes `options.flash` an empty cache, whatever it holds.
    pub async fn format(runtime: Arc<dyn Runtime>, options: &CacheOptions) -> Result<(), Error> {
        options.flash.first().ok_or(BadSetting::NoFlash)?;
        for device in &options.flash {
            flash::format(runtime.as_ref(), device, layout(options)?).await?;
        }
        Ok(())
    }

    /// For a caller that keeps no records: recovers the cache and attaches `volumes`, in that
    /// order. Volumes on the flash that are not among them stay, as absent ones.
    pub async fn open(
        runtime: Arc<dyn Runtime>,
        options: CacheOptions,
        volumes: Vec<VolumeSpec>,
    ) -> Result<(Self, Vec<Volume>), Error> {
        let recovery = Self::recover(runtime, options).await?;
        recovery.cache.check_specs(&volumes)?;
        let cache = recovery.start(Mark::default()).await?;
        let attached = cache.attach_all(volumes, Mark::default()).await?;
        Ok((cache, attached.into_iter().collect::<Result<_, _>>()?))
    }

    /// Reads the flash and its mirror, and writes to neither.
    pub async fn recover(
        runtime: Arc<dyn Runtime>,
        options: CacheOptions,
    ) -> Result<Recovery, Error> {
        let (layout, mut newcomers) = (layout(&options)?, Vec::new());
        let (state, opening) = match devices(&options).await? {
            Some(devices) => {
                let examined = devices.examine(runtime.as_ref(), layout).await?;
                if !options.rescue {
                    examined.check_writable()?;
                }
                newcomers = examined.newcomers();
                let (state, opening) = load(examined, &options, runtime.random()).await?;
                (state, Some(opening))
            }
            None => {
                check_memory(&options, layout.block_size, 0)?;
                let store = Store::without_flash(layout.block_size);
                (
                    State::new(store, PerVolume::default(), options.dram_bytes),
                    None,
                )
            }
        };
        let engine = Engine::new(runtime, state, opening.as_ref(), &options, jobs::start);
        Ok(Recovery {
            cache: Self { engine },
            options,
            opening,
            newcomers,
        })
    }
}

impl Recovery {
    /// All its volumes are absent. It may be asked about them, but not changed.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// What keeps it from starting unless damage is accepted: damage to metadata that neither its
    /// redundancy nor the mirror makes up for, or a device of the cache that is missing.
    pub fn check_whole(&self) -> Result<(), Error> {
        let Some(Findings {
            missing, damage, ..
        }) = self.opening.as_ref().map(|opening| &opening.findings)
        else {
            return Ok(());
        };
        let lead = self.cache.engine.with(|state| state.store.copies().lead());
        match (&missing[..], &damage[..]) {
            ([], []) => Ok(()),
            ([], _) => Err(flash::Error::Damaged {
                device: lead.expect("it was read").name(),
                what: damage.join("; "),
            }
            .into()),
            _ => Err(flash::Error::MembersMissing {
                names: missing.clone(),
            }
            .into()),
        }
    }

    /// Gives the copies a mark above `floor`, and starts the cache with no volume attached.
    pub async fn start(self, floor: Mark) -> Result<Cache, Error> {
        let (engine, options) = (&self.cache.engine, &self.options);
        if !options.accept_damage {
            self.check_whole()?;
        }
        match self.opening {
            Some(_) if options.rescue => {
                let cause = std::io::Error::other("it is only being rescued");
                engine.with(|state| {
                    state
                        .store
                        .fail(DeviceError::new("writing to", "the flash", cause))
                });
            }
            Some(opening) => {
                let started = async {
                    engine
                        .flash
                        .start(opening, floor, options.take_over)
                        .await?;
                    if options.may_grow {
                        engine.flash.grow().await?;
                        engine.welcome(&self.newcomers).await?;
                    }
                    Ok::<_, flash::Error>(())
                };
                let started = started.await;
                // No job may go on writing to a cache that did not open.
                started.inspect_err(|_| engine.with(|state| state.store.halt()))?;
            }
            None => {}
        }
        if options.scrub_bytes_per_second != Some(0) {
            let scrub = scrub::run(engine.clone(), options.scrub_bytes_per_second);
            engine.runtime.spawn(Box::pin(scrub));
        }
        if engine.flash.has_mirror() {
            let shared = engine.clone();
            (engine.runtime).spawn(Box::pin(async move { shared.flash.watch().await }));
        }
        Ok(self.cache)
    }
}

fn layout(options: &CacheOptions) -> Result<Layout, BadSetting> {
    let check = |bytes| BlockSize::new(bytes).ok_or(BadSetting::BlockSize(bytes));
    let block_size = options.block_size.map_or(Ok(BlockSize::DEFAULT), check)?;
    Ok(Layout {
        block_size,
        chunk_size: options.chunk_size,
    })
}

async fn devices(options: &CacheOptions) -> Result<Option<CopyDevices>, Error> {
    Ok(Some(match (&options.flash[..], options.mirror.as_ref()) {
        (flash, Some(mirror)) if options.mirror_leads => {
            CopyDevices::led_by_mirror(mirror, flash).await?
        }
        ([], None) if !options.take_over => return Ok(None),
        ([], _) => return Err(BadSetting::NoFlash.into()),
        (flash, mirror) => CopyDevices::led_by_flash(flash.to_vec(), mirror).await,
    }))
}

/// Recovers the store, and builds each volume's index.
pub(super) async fn load(
    examined: Examined,
    options: &CacheOptions,
    random: u64,
) -> Result<(State, Opening), Error> {
    if options.block_size.is_some() {
        examined.check_block_size(layout(options)?.block_size)?;
    }
    check_memory(options, examined.geometry().block_size, examined.slots())?;
    let (mut indexes, progress) = (Indexes::default(), options.progress.as_ref());
    let (store, mut opening) = examined.recover(random, progress, &mut indexes).await?;
    let mut state = State::new(store, indexes.0, options.dram_bytes);
    for (id, history) in opening.findings.histories.drain(..) {
        if let Some(volume) = state.volumes.get_mut(id) {
            volume.stored_history = history;
        }
    }
    Ok((state, opening))
}

#[derive(Default)]
struct Indexes(PerVolume<Index>);

impl Indexer for Indexes {
    fn build<I>(&mut self, volume: VolumeId, blocks: impl Fn() -> I + Sync) -> Vec<Slot>
    where
        I: Iterator<Item = (Block, Slot)>,
    {
        let (index, twins) = Index::load(blocks);
        self.0.insert(volume, index);
        twins
    }

    fn remove(&mut self, volume: VolumeId, block: Block) {
        self.0[volume].remove(block);
    }
}
