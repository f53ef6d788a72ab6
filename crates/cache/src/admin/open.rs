//! Opening the cache: recovery and every check first, then the first writes.
//!
//! The engine opens the copy that it is told to. Whether that copy is current is for the caller
//! to judge, from the labels and from its own records.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use super::format::{blank_superblock, block_size, check_block_size, check_writable};
use super::load::Findings;
use super::memory::check_memory;
use crate::engine::Engine;
use crate::flash::geometry::Geometry;
use crate::flash::media::Media;
use crate::flash::recover::{Recovered, recover};
use crate::flash::superblock::{Formatted, Superblock};
use crate::jobs::{checkpoint, scrub};
use crate::mirror::{Candidate, Mirror, watch};
use crate::state::State;
use crate::{Cache, CacheOptions, Error, Mark, Role, Volume, VolumeSpec};
use hotplate_export::IoError;

/// With more dirty data than this, a mirror is filled while clients are served.
const SYNC_BEFORE_SERVING: u64 = 256 << 20;

/// A cache that has been read, and to which nothing has been written yet.
pub struct Recovery {
    cache: Cache,
    options: CacheOptions,
    /// `None` with no flash.
    opening: Option<Opening>,
}

/// What was on the devices.
struct Opening {
    /// The superblock of the copy that leads, as it was.
    found: Superblock,
    findings: Findings,
    /// The other copy. An error if it is away.
    follower: Option<Result<Candidate, Error>>,
}

impl Cache {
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
        let (lead, follower) = match (&options.flash, &options.mirror) {
            (flash, Some(mirror)) if options.mirror_leads => {
                let follower = match flash {
                    Some(flash) => Candidate::read(flash.clone()).await,
                    None => Err(Error::refused("the flash cannot be used", "replace it")),
                };
                (Some(mirror.open().await?), Some(follower))
            }
            (Some(flash), Some(mirror)) => {
                (Some(flash.clone()), Some(Candidate::connect(mirror).await))
            }
            (None, mirror) if mirror.is_some() || options.take_over => {
                let problem = "a mirror and a take-over both need a flash device";
                return Err(Error::refused(problem, "give --flash"));
            }
            (flash, _) => (flash.clone(), None),
        };
        let (mut state, superblock, opening) = match lead {
            Some(lead) => {
                let (state, superblock, opening) =
                    examine(runtime.as_ref(), &lead, follower, &options).await?;
                (state, Some(superblock), Some(opening))
            }
            None => {
                check_memory(&options, &Geometry::empty(block_size(&options)?))?;
                let state = State::new(block_size(&options)?, options.dram_bytes);
                (state, None, None)
            }
        };
        let mirror = |mirror| Mirror::new(mirror, options.mirror_leads);
        state.mirror = options.mirror.clone().map(mirror);
        let engine = Engine::new(runtime, state, superblock, options.ledger.clone());
        Ok(Recovery {
            cache: Self { engine },
            options,
            opening,
        })
    }
}

impl Recovery {
    /// All its volumes are absent. It may be asked about them, but not changed.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Damage to metadata that neither its redundancy nor the mirror makes up for.
    pub fn damage(&self) -> Option<String> {
        let damage = &self.opening.as_ref()?.findings.damage;
        (!damage.is_empty()).then(|| damage.join("; "))
    }

    /// Gives the copies a mark above `floor`, and starts the cache with no volume attached.
    pub async fn start(self, floor: Mark) -> Result<Cache, Error> {
        let (damage, engine, options) = (self.damage(), &self.cache.engine, &self.options);
        if let Some(what) = damage.filter(|_| !options.accept_damage) {
            let lead = engine.with(|state| state.media()).expect("it was read");
            let device = lead.monitor.name.clone();
            return Err(Error::DamagedFlash { device, what });
        }
        match self.opening {
            Some(_) if options.rescue => {
                let cause = std::io::Error::other("it is only being rescued");
                let error = IoError::Device(hotplate_device::DeviceError::new(
                    "writing to",
                    "the flash",
                    cause,
                ));
                engine.with(|state| state.fail_flash(error));
            }
            Some(opening) => {
                let begun = engine.begin_generation(opening, floor, options.take_over);
                // No job may go on writing to a cache that did not open.
                let give_up = |_: &Error| engine.with(|state| state.halt());
                begun.await.inspect_err(give_up)?;
            }
            None => {}
        }
        if options.scrub_bytes_per_second > 0 {
            let scrub = scrub::run(engine.clone(), options.scrub_bytes_per_second);
            engine.runtime.spawn(Box::pin(scrub));
        }
        if engine.has_mirror {
            engine.runtime.spawn(Box::pin(watch::run(engine.clone())));
        }
        Ok(self.cache)
    }
}

impl Engine {
    async fn begin_generation(
        self: &Arc<Self>,
        opening: Opening,
        floor: Mark,
        take_over: bool,
    ) -> Result<(), Error> {
        let Opening {
            found,
            findings,
            follower,
        } = opening;
        // No commit may come before the new generation is durable.
        let held = self.hold_commits().await;
        let media = self.with(|state| state.media()).expect("there is flash");
        // After a mere crash of the process, what recovery read may not be durable yet.
        let flush = || media.write_durably(media.slot_writes(&mut findings.mends.clone()));
        match &follower {
            Some(Ok(_)) => self.bounded(&media, flush()).await?,
            _ => flush().await?,
        }
        findings.log(&media.monitor.name);
        let resumed = match &follower {
            Some(Ok(mirror)) if findings.damage.is_empty() => {
                self.resume_mirror(mirror, &found).await.is_some()
            }
            _ => false,
        };
        let is_take_over = take_over || found.role == Role::Mirror;
        if is_take_over || !resumed {
            self.with(|state| state.note_changed_copies(is_take_over));
        }
        let mut own = self.superblocks.lock().await;
        own.as_mut().expect("there is flash").mark = found.mark.above(floor);
        drop(own);
        let is_whole = findings.repaired.is_empty() && findings.damage.is_empty();
        if is_whole && found.role != Role::Mirror && !found.lacks_clean {
            self.save_superblock(|_| {}).await?;
        } else {
            // The table in memory is not what the flash would give again.
            self.with(|state| state.unrecorded.awaits_checkpoint = true);
            checkpoint::take(self, Vec::new()).await?;
            self.with(|state| state.unrecorded.awaits_checkpoint = false);
        }
        drop(held);
        if let Some(follower) = follower.filter(|_| !resumed)
            && let Err(error) = async { self.fill_at_opening(follower?).await }.await
        {
            self.with(|state| state.mirror_failed(&error));
        }
        Ok(())
    }

    /// Even a stale mirror is taken at once, since it may have a block that the flash has lost.
    async fn fill_at_opening(self: &Arc<Self>, follower: Candidate) -> Result<(), Error> {
        self.begin_resync(follower).await?;
        let dirty = self.with(|state| state.block_size.bytes_of(state.dirty_blocks));
        if dirty <= SYNC_BEFORE_SERVING {
            self.fill_mirror().await?;
        }
        Ok(())
    }
}

async fn examine(
    runtime: &dyn Runtime,
    lead: &Arc<dyn Device>,
    follower: Option<Result<Candidate, Error>>,
    options: &CacheOptions,
) -> Result<(State, Superblock, Opening), Error> {
    let info = lead.info();
    if !options.rescue {
        check_writable(lead)?;
    }
    let candidate = follower.as_ref().and_then(|found| found.as_ref().ok());
    let mut found = match Superblock::find(lead).await? {
        Some(found) => found,
        None => {
            let smaller = candidate.map(|mirror| &mirror.device);
            let smaller = smaller.filter(|mirror| mirror.info().size < info.size);
            Formatted {
                superblock: blank_superblock(runtime, smaller.unwrap_or(lead), options)?,
                catalog: Vec::new(),
                one_copy_bad: false,
            }
        }
    };
    let before = found.superblock.clone();
    if before.role == Role::Incomplete {
        let problem = format!("flash {} is a mirror that was never completed", info.name);
        return Err(Error::refused(problem, "serve the other copy"));
    }
    if let Some(candidate) = candidate {
        candidate.check_not_newer(&before)?;
        if !options.mirror_leads {
            candidate.check_fit(&before)?;
        }
    }
    let twin = candidate.filter(|candidate| candidate.twin_in_step(&before).is_some());
    let twin_found = twin.and_then(|twin| twin.formatted.as_ref());
    // Version 1 could note the failure of a flash only on its mirror.
    for noted in twin_found.iter().flat_map(|twin| &twin.catalog) {
        let own = found.catalog.iter_mut().filter(|own| own.id == noted.id);
        own.for_each(|own| own.outdated |= noted.outdated);
    }
    let twin_device = twin.map(|twin| &twin.device);
    let (state, superblock, mut findings) =
        read_flash(lead, twin_device, found, options, runtime.random()).await?;
    let newest = |superblock: &Superblock| superblock.checkpoints[0].number;
    if twin_found.is_some_and(|twin| newest(&twin.superblock) > newest(&before)) {
        let behind = "its mirror has a later checkpoint, so it has lost writes";
        findings.damage.push(behind.into());
    }
    let opening = Opening {
        found: before,
        findings,
        follower,
    };
    Ok((state, superblock, opening))
}

/// Recovers the flash, with the help of `twin`, its current mirror. The superblock comes back
/// ready to be written as that of an open cache.
pub(super) async fn read_flash(
    flash: &Arc<dyn Device>,
    twin: Option<&Arc<dyn Device>>,
    found: Formatted,
    options: &CacheOptions,
    random: u64,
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
    let media = Arc::new(Media::new(flash.clone(), geometry).with_turns(superblock.turns));
    let twin = twin.map(|twin| Media::new(twin.clone(), geometry));
    let progress = options.progress.as_ref();
    let mut recovered = match superblock.generation {
        0 => Recovered::empty(&media),
        _ => recover(&media, twin.as_ref(), &superblock, &catalog, progress).await?,
    };
    if one_copy_bad {
        let what = "one superblock is incomplete; the other was used";
        recovered.repaired.push(what.into());
    }
    if recovered.base.number != superblock.checkpoints[0].number {
        superblock.checkpoints.swap(0, 1);
    }
    // Two copies may each be opened without the other. The random half keeps the records that one
    // of them wrote from passing for the other's, should it later become that one's mirror.
    let count = (superblock.generation as u32).saturating_add(1);
    superblock.generation = (random % (1 << 28)) << 32 | u64::from(count);
    superblock.proven_page = recovered.next_page;
    let mut state = State::new(geometry.block_size, options.dram_bytes);
    let findings = state.load(media, &superblock, catalog, recovered);
    Ok((state, superblock, findings))
}
