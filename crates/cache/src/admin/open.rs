//! Opening the cache: recovery and every check first, then the first writes.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};
use hotplate_policy::Size;

use super::format::{blank_superblock, block_size, check_block_size, check_writable};
use super::load::Findings;
use crate::catalog::Superblocks;
use crate::engine::Engine;
use crate::flash::geometry::Geometry;
use crate::flash::media::Media;
use crate::flash::recover::{Recovered, recover};
use crate::flash::superblock::{Formatted, Superblock};
use crate::jobs::{checkpoint, scrub};
use crate::mirror::{Candidate, Mirror, watch};
use crate::state::State;
use crate::{Cache, CacheOptions, Error, IoError, MirrorState, Role, Volume, VolumeSpec};

/// The slot table, the index and the default policy's history.
const RAM_PER_SLOT: u64 = 20;

const MIN_FRAMES: u64 = 8;
/// The index has 31 bits for a frame, and requests in flight need some too.
const MAX_FRAMES: u64 = 1 << 30;
/// With more dirty data than this, a mirror is filled while clients are served.
const SYNC_BEFORE_SERVING: u64 = 256 << 20;

/// What was on the devices.
struct Opening {
    /// The flash's superblock, as it was.
    found: Superblock,
    findings: Findings,
    /// An error if it is away.
    mirror: Option<Result<Candidate, Error>>,
}

impl Cache {
    /// Recovers the cache and attaches `volumes`, in that order. Everything is checked before
    /// anything is written. Volumes on the flash that are not among them stay, as absent ones,
    /// but flash that has volumes and shares none with a non-empty `volumes` is refused.
    pub async fn open(
        runtime: Arc<dyn Runtime>,
        options: CacheOptions,
        volumes: Vec<VolumeSpec>,
    ) -> Result<(Self, Vec<Volume>), Error> {
        let mut superblocks = Superblocks {
            mirror_is_current: Some(false),
            ..Superblocks::default()
        };
        let (mut state, opening) = match &options.flash {
            Some(flash) => {
                let (state, superblock, opening) =
                    examine(runtime.as_ref(), flash, &options).await?;
                if options.mirror.is_some() || options.take_over || options.mirror_is_unclaimed {
                    superblocks.mirror_is_current = None;
                }
                superblocks.own = Some(superblock);
                (state, Some(opening))
            }
            None if options.mirror.is_some() || options.take_over => {
                return Err(Error::refused(
                    "a mirror and a take-over both need a flash device",
                    "give --flash",
                ));
            }
            None => {
                check_memory(&options, &Geometry::empty(block_size(&options)?))?;
                (State::new(block_size(&options)?, options.dram_bytes), None)
            }
        };
        state.mirror = options.mirror.clone().map(|options| Mirror {
            options,
            state: MirrorState::Lost,
            problem: None,
        });
        let cache = Self {
            engine: Engine::new(runtime, state, superblocks, options.ledger.clone()),
        };
        let engine = &cache.engine;
        let plans = cache.plan_attachments(volumes, true).await?;

        match opening {
            Some(_) if options.rescue => {
                let cause = std::io::Error::other("it is only being rescued");
                engine.with(|state| {
                    state.fail_flash(IoError::device("writing to".into(), "the flash", cause))
                });
            }
            Some(opening) => engine.begin_generation(opening).await?,
            None => {}
        }
        let volumes = cache.carry_out(plans).await?;
        if options.scrub_bytes_per_second > 0 {
            engine.runtime.spawn(Box::pin(scrub::run(
                engine.clone(),
                options.scrub_bytes_per_second,
            )));
        }
        if engine.has_mirror {
            engine.runtime.spawn(Box::pin(watch::run(engine.clone())));
        }
        Ok((cache, volumes))
    }
}

impl Engine {
    async fn begin_generation(self: &Arc<Self>, opening: Opening) -> Result<(), Error> {
        let Opening {
            found,
            findings,
            mirror,
        } = opening;
        // No commit may come before the new generation is durable.
        let held = self.hold_commits().await;
        let media = self.with(|state| state.media()).expect("there is flash");
        // After a mere crash of the process, what recovery read may not be durable yet.
        media.write_durably(Vec::new()).await?;
        let name = &media.monitor.name;
        findings
            .repaired
            .iter()
            .for_each(|what| tracing::warn!("flash {name}: {what}"));
        findings
            .damage
            .iter()
            .for_each(|what| tracing::error!("flash {name}: {what}"));
        let resumed = match &mirror {
            Some(Ok(mirror)) if findings.damage.is_empty() => {
                self.resume_mirror(mirror, &found).await.unwrap_or(false)
            }
            _ => false,
        };
        if findings.repaired.is_empty() && findings.damage.is_empty() && found.role != Role::Mirror
        {
            self.save_superblock(|_| {}).await?;
        } else {
            // The table in memory is not what the flash would give again.
            checkpoint::take(self, Vec::new()).await?;
        }
        drop(held);
        let little_dirty =
            self.with(|state| state.block_size.bytes_of(state.dirty_blocks) <= SYNC_BEFORE_SERVING);
        let synced = match mirror {
            Some(Ok(mirror)) if !resumed && little_dirty => self.resync(mirror).await,
            Some(Err(away)) => Err(away),
            _ => Ok(()),
        };
        if let Err(error) = synced {
            self.with(|state| state.mirror_failed(&error));
        }
        Ok(())
    }
}

/// Reads the flash and its mirror, and decides whether they may be used.
async fn examine(
    runtime: &dyn Runtime,
    flash: &Arc<dyn Device>,
    options: &CacheOptions,
) -> Result<(State, Superblock, Opening), Error> {
    let info = flash.info();
    if !options.rescue {
        check_writable(flash)?;
    }
    let mirror = match &options.mirror {
        Some(mirror) => Some(Candidate::connect(mirror).await),
        None => None,
    };
    let candidate = match &mirror {
        Some(Ok(candidate)) => Some(candidate),
        Some(Err(Error::Io(_))) | None => None,
        Some(Err(unusable)) => return Err(unusable.clone()),
    };
    let mirror_info = candidate.map(|candidate| candidate.device.info());
    if mirror_info
        .as_ref()
        .is_some_and(|mirror| mirror.identity == info.identity)
    {
        return Err(Error::refused(
            format!("flash {} cannot be its own mirror", info.name),
            "give another device",
        ));
    }
    let mut found = match Superblock::find(flash).await? {
        Some(found) => found,
        None if options.take_over => {
            return Err(Error::refused(
                format!(
                    "flash {} is blank: there is nothing to take over",
                    info.name
                ),
                "give the device that holds the copy, or leave out --take-over",
            ));
        }
        None => {
            let smaller =
                candidate.filter(|_| mirror_info.is_some_and(|mirror| mirror.size < info.size));
            let superblock = blank_superblock(
                runtime,
                smaller.map_or(flash, |mirror| &mirror.device),
                options,
            )?;
            Formatted {
                superblock,
                catalog: Vec::new(),
                one_copy_bad: false,
            }
        }
    };
    // A flash that has failed could not note that itself.
    let twin = candidate.filter(|candidate| {
        candidate
            .twin(&found.superblock)
            .is_some_and(|twin| twin.generation == found.superblock.generation)
    });
    for entry in &mut found.catalog {
        entry.outdated |= twin.is_some_and(|twin| twin.outdated.contains(&entry.id));
    }
    let before = found.superblock.clone();
    Candidate::check_opening(candidate, &before, &info.name, options)?;
    let (state, superblock, findings) = read_flash(flash, found, options).await?;
    if let Some(mirror) = candidate
        && mirror.is_ahead(&before, superblock.proven_page).await
    {
        let name = mirror.device.info().name;
        let what = format!(
            "its journal ends too early, but its mirror has the rest: serve with `--flash {name} --take-over`"
        );
        return Err(Error::DamagedFlash {
            device: info.name,
            what,
        });
    }
    if !findings.damage.is_empty() && !options.accept_damage {
        return Err(Error::DamagedFlash {
            device: info.name,
            what: findings.damage.join("; "),
        });
    }
    Ok((
        state,
        superblock,
        Opening {
            found: before,
            findings,
            mirror,
        },
    ))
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
        _ => recover(&media, None, &superblock, options.progress.as_ref()).await?,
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
    if options.take_over {
        // Far ahead, so that no record that the old server may still write can pass for ours.
        superblock.generation += 1 << 32;
        superblock.epoch += 1;
    }
    superblock.proven_page = recovered.next_page;
    let mut state = State::new(geometry.block_size, options.dram_bytes);
    let findings = state.load(media, &superblock, catalog, recovered);
    Ok((state, superblock, findings))
}

fn check_memory(options: &CacheOptions, geometry: &Geometry) -> Result<(), Error> {
    let (dram, block_size) = (options.dram_bytes, geometry.block_size);
    let mebibytes = |bytes: u64| Size(bytes.next_multiple_of(1 << 20));
    let index = geometry.slots() * RAM_PER_SLOT;
    let least = (2 * u64::from(options.chunk_size)).max(block_size.bytes_of(MIN_FRAMES));
    if dram < least {
        return Err(Error::refused(
            format!(
                "too little DRAM: --dram is {} and must be at least {}, and the index needs {} of \
                 memory besides",
                Size(dram),
                Size(least),
                mebibytes(index)
            ),
            "raise it",
        ));
    }
    if block_size.count_in(dram) > MAX_FRAMES {
        return Err(Error::refused(
            format!("--dram {} is more than {MAX_FRAMES} blocks", Size(dram)),
            "use less, or a larger --block-size",
        ));
    }

    match options.memory_limit {
        Some(limit) if dram + index > limit => Err(Error::refused(
            format!(
                "too little DRAM: the index needs {} and --dram is {}, {} in all, but only {} is \
                 available",
                mebibytes(index),
                Size(dram),
                mebibytes(dram + index),
                Size(limit >> 20 << 20)
            ),
            "use a smaller --dram, a smaller flash or a larger --block-size",
        )),
        _ => Ok(()),
    }
}
