//! Opening and formatting the cache, and giving it a new flash.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};
use hotplate_policy::Size;

use super::load::Findings;
use crate::engine::Engine;
use crate::flash::chunks::Chunks;
use crate::flash::geometry::Geometry;
use crate::flash::media::Media;
use crate::flash::recover::{Recovered, recover};
use crate::flash::slots::SlotTable;
use crate::flash::superblock::{Formatted, Superblock};
use crate::jobs::{checkpoint, scrub};
use crate::state::State;
use crate::state::log::Log;
use crate::state::volume::FlashUse;
use crate::units::BlockSize;
use crate::{Cache, CacheOptions, Error, IoError, Volume, VolumeSpec};

/// The slot table, the index and the default policy's history.
const RAM_PER_SLOT: u64 = 19;
/// What a block in DRAM costs besides its data.
const RAM_PER_FRAME: u64 = 192;
const MIN_FRAMES: u64 = 8;
/// The index has 31 bits for a frame, and requests in flight need some too.
const MAX_FRAMES: u64 = 1 << 30;

impl Cache {
    /// Makes `options.flash` an empty cache, whatever it holds.
    pub async fn format(runtime: Arc<dyn Runtime>, options: &CacheOptions) -> Result<(), Error> {
        let flash = options
            .flash
            .as_ref()
            .ok_or_else(|| Error::Invalid("there is no flash to format".into()))?;
        check_writable(flash)?;
        let mut superblock = blank_superblock(
            runtime.as_ref(),
            flash,
            block_size(options)?,
            options.chunk_size,
        )?;
        if let Ok(Some(old)) = Superblock::find(flash).await {
            superblock.succeed(&old.superblock);
        }
        // Records and checkpoints of the old cache stay on the device, but none has the new id.
        let media = Media::new(flash.clone(), superblock.geometry);
        for _ in 0..2 {
            media.write_durably(superblock.next_copy(&[])).await?;
            superblock.copy_written();
        }
        Ok(())
    }

    /// Recovers the cache and attaches `volumes`, in that order. Everything is checked before
    /// anything is written. Volumes on the flash that are not among them stay, as absent ones,
    /// but flash that has volumes and shares none with a non-empty `volumes` is refused.
    pub async fn open(
        runtime: Arc<dyn Runtime>,
        options: CacheOptions,
        volumes: Vec<VolumeSpec>,
    ) -> Result<(Self, Vec<Volume>), Error> {
        let (state, superblock, findings) = match &options.flash {
            Some(flash) => {
                if !options.rescue {
                    check_writable(flash)?;
                }
                let found = match Superblock::find(flash).await? {
                    Some(found) => found,
                    None => {
                        let superblock = blank_superblock(
                            runtime.as_ref(),
                            flash,
                            block_size(&options)?,
                            options.chunk_size,
                        )?;
                        Formatted {
                            superblock,
                            catalog: Vec::new(),
                            one_copy_bad: false,
                        }
                    }
                };
                let (state, superblock, findings) = read_flash(flash, found, &options).await?;
                if !findings.damage.is_empty() && !options.accept_damage {
                    return Err(Error::DamagedFlash {
                        device: flash.info().name,
                        what: findings.damage.join("; "),
                    });
                }
                (state, Some(superblock), findings)
            }
            None => {
                check_memory(&options, &Geometry::empty(block_size(&options)?))?;
                (
                    State::new(block_size(&options)?, options.dram_bytes),
                    None,
                    Findings::default(),
                )
            }
        };
        let cache = Self {
            engine: Engine::new(runtime, state, superblock, options.ledger.clone()),
        };
        let engine = &cache.engine;
        let plans = cache.plan_attachments(volumes, true).await?;

        if options.rescue {
            let cause = std::io::Error::other("it is only being rescued");
            engine.with(|state| {
                state.fail_flash(IoError::device("writing to".into(), "the flash", cause))
            });
        } else if let Some(media) = engine.with(|state| state.media()) {
            // After a mere crash of the process, what recovery read may not be durable yet.
            media.write_durably(Vec::new()).await?;
            findings
                .repaired
                .iter()
                .for_each(|what| tracing::warn!("flash {}: {what}", media.monitor.name));
            findings
                .damage
                .iter()
                .for_each(|what| tracing::error!("flash {}: {what}", media.monitor.name));
            // No commit may come before the new generation is durable.
            engine.with(|state| state.running.commit = true);
            if findings.repaired.is_empty() && findings.damage.is_empty() {
                engine.save_superblock(|_| {}).await?;
            } else {
                checkpoint::take(engine, Vec::new()).await?;
            }
            engine.with(|state| {
                state.running.commit = false;
                state.start_commit();
            });
        }
        let volumes = cache.carry_out(plans).await?;
        if options.scrub_bytes_per_second > 0 {
            engine.runtime.spawn(Box::pin(scrub::run(
                engine.clone(),
                options.scrub_bytes_per_second,
            )));
        }
        Ok((cache, volumes))
    }

    /// Starts to use a flash device where there is none, or the last one has failed.
    /// It must have been formatted, and never used since. Absent volumes stay with the old flash.
    pub async fn attach_flash(&self, flash: Arc<dyn Device>) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        check_writable(&flash)?;
        let name = flash.info().name;
        let mut superblock = match Superblock::find(&flash).await? {
            Some(Formatted { superblock, .. }) if superblock.generation == 0 => superblock,
            _ => {
                return Err(Error::Invalid(format!(
                    "flash {name} is not freshly formatted"
                )));
            }
        };
        let geometry = superblock.geometry;
        check_block_size(&name, &geometry, engine.block_size)?;
        superblock.generation = 1;
        let log = Log {
            generation: 1,
            ..Log::new(Arc::new(Media::new(flash, geometry)), superblock.cache_id)
        };
        let mut current = engine.superblock.lock().await;
        engine.with(|state| state.replace_flash(log))?;
        *current = Some(superblock);
        drop(current);
        engine.save_superblock(|_| {}).await?;
        engine.with(|state| {
            let working = state.working_log().is_some();
            for id in state.volumes.ids().into_iter().filter(|_| working) {
                state.volumes[id].set_flash_use(FlashUse::Active);
                state.renew_deciders(id);
                state.start_saving(id);
            }
        });
        Ok(())
    }
}

impl State {
    fn replace_flash(&mut self, log: Log) -> Result<(), Error> {
        if self.working_log().is_some() {
            return Err(Error::Invalid(
                "the cache already has a working flash".into(),
            ));
        }
        let rescuing = self
            .volumes
            .iter()
            .find(|(_, volume)| volume.served.is_some() && volume.flash_use.is_failing());
        if rescuing.is_some() || self.running.uses_flash() {
            return Err(Error::Invalid(
                "dirty data is still being rescued from the failed flash; try again later".into(),
            ));
        }
        let mut catalog = self.catalog();
        catalog.retain(|entry| {
            self.volumes[crate::units::VolumeId(entry.number)]
                .served
                .is_some()
        });
        Superblock::check_catalog(&log.media.geometry, catalog)?;
        for id in self.volumes.ids() {
            if self.volumes[id].served.is_none() {
                self.dirty_blocks -= self.volumes[id].dirty_blocks();
                self.volumes.remove(id);
            }
        }
        // Carried over, so that a read from the old flash cannot pass for one from the new.
        let next_opened = self.chunks.next_opened;
        self.chunks = Chunks::new(log.media.geometry, 0);
        self.chunks.next_opened = next_opened;
        self.slots = SlotTable::new(&log.media.geometry);
        self.log = Some(log);
        Ok(())
    }
}

/// Recovers the flash. The superblock comes back ready to be written as that of an open cache.
pub(super) async fn read_flash(
    flash: &Arc<dyn Device>,
    found: Formatted,
    options: &CacheOptions,
) -> Result<(State, Superblock, Findings), Error> {
    let Formatted {
        mut superblock,
        catalog,
        one_copy_bad,
    } = found;
    let geometry = superblock.geometry;
    if options.block_size.is_some() {
        check_block_size(&flash.info().name, &geometry, block_size(options)?)?;
    }
    check_memory(options, &geometry)?;
    let media = Arc::new(Media::new(flash.clone(), geometry));
    let mut recovered = match superblock.generation {
        0 => Recovered::empty(&media),
        _ => recover(&media, &superblock, options.progress.as_ref()).await?,
    };
    if one_copy_bad {
        recovered
            .repaired
            .push("one superblock is incomplete; the other was used".into());
    }
    if recovered.base.number != superblock.checkpoints[0].number {
        superblock.checkpoints.swap(0, 1);
    }
    superblock.generation += 1;
    superblock.proven_page = recovered.next_page;
    let mut state = State::new(geometry.block_size, options.dram_bytes);
    let findings = state.load(media, &superblock, catalog, recovered);
    Ok((state, superblock, findings))
}

fn blank_superblock(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    block_size: BlockSize,
    chunk_size: u32,
) -> Result<Superblock, Error> {
    let info = flash.info();
    let geometry = Geometry::plan(info.size, block_size, chunk_size)
        .map_err(|why| Error::Invalid(format!("flash {} {why}", info.name)))?;
    Ok(Superblock::new(Engine::random_id(runtime), geometry))
}

fn block_size(options: &CacheOptions) -> Result<BlockSize, Error> {
    options.block_size.map_or(Ok(BlockSize::DEFAULT), |bytes| {
        BlockSize::new(bytes).ok_or_else(|| {
            Error::Invalid(format!(
                "a block size of {bytes} bytes is not one of 4K, 8K, 16K, 32K and 64K"
            ))
        })
    })
}

fn check_block_size(name: &str, geometry: &Geometry, wanted: BlockSize) -> Result<(), Error> {
    if geometry.block_size == wanted {
        return Ok(());
    }
    let (has, wanted) = (geometry.block_size.bytes() / 1024, wanted.bytes() / 1024);
    Err(Error::Invalid(format!(
        "flash {name} was formatted with {has}K blocks, not {wanted}K; use that size, or drain it and format it again"
    )))
}

fn check_writable(flash: &Arc<dyn Device>) -> Result<(), Error> {
    let info = flash.info();
    if info.read_only {
        Err(Error::Invalid(format!("flash {} is read-only", info.name)))
    } else {
        Ok(())
    }
}

fn check_memory(options: &CacheOptions, geometry: &Geometry) -> Result<(), Error> {
    let (dram, block_size) = (options.dram_bytes, geometry.block_size);
    let mebibytes = |bytes: u64| Size(bytes.next_multiple_of(1 << 20));
    let index = geometry.slots() * RAM_PER_SLOT;
    let least = (2 * u64::from(options.chunk_size)).max(block_size.bytes_of(MIN_FRAMES));
    if dram < least {
        return Err(Error::Invalid(format!(
            "too little DRAM: --dram is {} and must be at least {}, and the index needs {} of memory besides",
            Size(dram),
            Size(least),
            mebibytes(index)
        )));
    }
    if block_size.count_in(dram) > MAX_FRAMES {
        return Err(Error::Invalid(format!(
            "--dram {} is more than {MAX_FRAMES} blocks; use less, or a larger --block-size",
            Size(dram)
        )));
    }
    let index = index + block_size.count_in(dram) * RAM_PER_FRAME;
    match options.memory_limit {
        Some(limit) if dram + index > limit => Err(Error::Invalid(format!(
            "too little DRAM: the index needs {} and --dram is {}, {} in all, but only {} is available; use a \
             smaller --dram, a smaller flash or a larger --block-size",
            mebibytes(index),
            Size(dram),
            mebibytes(dram + index),
            Size(limit >> 20 << 20)
        ))),
        _ => Ok(()),
    }
}
