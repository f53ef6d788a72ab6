//! Attaching volumes: first every check, then the changes.

use std::sync::Arc;

use hotplate_device::DeviceInfo;
use rangemap::RangeSet;

use super::origin_check::evidence_of_change;
use crate::engine::Engine;
use crate::flash::slots::Masks;
use crate::flash::superblock::CatalogEntry;
use crate::state::State;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Block, Blocks, SECTOR, Sectors, VolumeId};
use crate::volume::Served;
use crate::{Cache, Error, IoError, Loss, MAX_VOLUMES, Mode, Volume, VolumeSpec};

/// What of a volume's data on flash can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    Everything,
    /// The origin has changed, or nothing clean is wanted.
    DirtyData,
    /// The volume went on without this flash, which has now come back.
    WhatWasLost,
}

pub(super) struct Plan {
    spec: VolumeSpec,
    entry: CatalogEntry,
    known: bool,
    trust: Trust,
}

impl Cache {
    /// Adds a volume, or takes an absent one back.
    pub async fn attach(&self, spec: VolumeSpec) -> Result<Volume, Error> {
        let _admin = self.engine.admin.lock().await;
        let plans = self.plan_attachments(vec![spec], false).await?;
        Ok(self.carry_out(plans).await?.remove(0))
    }

    /// Writes nothing.
    pub(super) async fn plan_attachments(
        &self,
        specs: Vec<VolumeSpec>,
        opening: bool,
    ) -> Result<Vec<Plan>, Error> {
        let origins: Vec<DeviceInfo> = specs.iter().map(|spec| spec.origin.info()).collect();
        let ids: Vec<u128> = specs
            .iter()
            .map(|spec| {
                spec.id
                    .unwrap_or_else(|| Engine::random_id(self.engine.runtime.as_ref()))
            })
            .collect();
        let entries = self
            .engine
            .with(|state| state.match_volumes(&specs, &origins, &ids, opening))?;
        let mut plans = Vec::new();
        for (spec, (entry, known)) in specs.into_iter().zip(entries) {
            let trust = if known {
                self.judge_origin(&spec, &entry).await?
            } else {
                Trust::Everything
            };
            if trust == Trust::WhatWasLost {
                // Any copy of the catalog that is saved from now on says so, until the data is dropped.
                self.engine
                    .with(|state| state.volumes[VolumeId(entry.number)].entry.outdated = true);
            }
            plans.push(Plan {
                spec,
                entry,
                known,
                trust,
            });
        }
        Ok(plans)
    }

    async fn judge_origin(&self, spec: &VolumeSpec, entry: &CatalogEntry) -> Result<Trust, Error> {
        let id = VolumeId(entry.number);
        let (old, stored, samples) = self.engine.with(|state| {
            (
                state.volumes[id].entry.clone(),
                state.stored_volume(id),
                state.samples(id),
            )
        });
        if old.outdated || (spec.loss.failed_cache.is_some() && spec.loss.failed_cache == self.id())
        {
            return Ok(Trust::WhatWasLost);
        }
        if stored.cached_bytes == 0 {
            return Ok(Trust::Everything);
        }
        let evidence = match old.origin_identity == entry.origin_identity {
            true => evidence_of_change(&spec.origin, old.size, old.seal.as_ref(), &samples).await?,
            false => Some("it is another device".into()),
        };
        match evidence {
            Some(evidence) if stored.dirty_bytes > 0 && !spec.accept_origin => {
                Err(Error::OriginChanged {
                    volume: spec.name.clone(),
                    evidence,
                    dirty_bytes: stored.dirty_bytes,
                })
            }
            Some(evidence) => {
                tracing::warn!(
                    volume = spec.name,
                    "the origin was changed without the cache ({evidence}); dropping its clean blocks"
                );
                Ok(Trust::DirtyData)
            }
            // A short last sector was cached with zeroes where the origin now has bytes.
            None if entry.size != old.size && !old.size.is_multiple_of(SECTOR as u64) => {
                Ok(Trust::DirtyData)
            }
            None if spec.settings.mode == Mode::PassThrough => Ok(Trust::DirtyData),
            None => Ok(Trust::Everything),
        }
    }

    pub(super) async fn carry_out(&self, plans: Vec<Plan>) -> Result<Vec<Volume>, Error> {
        let engine = &self.engine;
        let mut volumes = Vec::new();
        // What is stale must be durably gone before the catalog forgets the evidence.
        for plan in &plans {
            let volume = Volume {
                engine: engine.clone(),
                served: Arc::new(Served::new(&plan.spec, &plan.entry, engine.block_size)),
            };
            if !plan.spec.origin.info().read_only {
                // Writes from before a crash of the process may not be durable yet (invariant 3).
                let origin = &volume.served.origin;
                origin.flush_destaged(origin.begin_destage()).await?;
            }
            volume.drop_untrusted(plan).await?;
            volumes.push(volume);
        }
        engine.with(|state| plans.iter().for_each(|plan| state.enter_in_catalog(plan)));
        // A flash that fails now is dealt with like one that fails later.
        if let Err(error) = engine.save_superblock(|_| {}).await
            && engine.with(|state| state.working_log().is_some())
        {
            return Err(error);
        }
        for (plan, volume) in plans.into_iter().zip(&volumes) {
            // Also if the flash no longer knew the volume, or its next opening would drop new data.
            let failed_here = plan
                .spec
                .loss
                .failed_cache
                .is_some_and(|id| Some(id) == self.id());
            let has_returned = failed_here
                || (plan.trust == Trust::WhatWasLost && plan.spec.loss != Loss::default());
            if has_returned && engine.with(|state| state.working_log().is_some()) {
                volume.record_regained().await?;
            }
            let lost = volume
                .served
                .loss
                .lock()
                .await
                .lost
                .iter()
                .filter(|range| !range.is_empty())
                .cloned()
                .collect();
            volume.renew_deciders(&plan.spec.settings).await;
            engine.with(|state| state.serve(&volume.served, plan, lost));
        }
        Ok(volumes)
    }
}

impl Volume {
    async fn drop_untrusted(&self, plan: &Plan) -> Result<(), Error> {
        let (id, engine, block_size) = (self.id(), &self.engine, self.engine.block_size);
        let lost: RangeSet<u64> = plan
            .spec
            .loss
            .lost
            .iter()
            .filter(|range| !range.is_empty())
            .cloned()
            .collect();
        let still_lost = |block: Block, masks: Masks| {
            let span = block_size.span(Blocks::one(block));
            let lost = lost.overlapping(&span).fold(Sectors::NONE, |all, range| {
                all | block_size.sectors_within(block, range)
            });
            let kept = masks.destageable() & lost;
            Masks {
                valid: kept,
                dirty: kept,
            }
        };
        let keep = |block, masks: Masks| match plan.trust {
            Trust::WhatWasLost => still_lost(block, masks),
            _ => masks.only_dirty(),
        };
        if plan.trust == Trust::Everything {
            return Ok(());
        }
        let narrowed = engine.narrow_all(id, Blocks::ALL, keep).await;
        if narrowed.is_none() {
            // The flash has failed, and the rescue leaves it out of date whatever it holds.
            let walk = engine.walk_slots(id, Blocks::ALL, |state, block, slot| {
                let masks = state.slots.masks(Some(slot));
                state.apply_narrowing(slot, masks.and(keep(block, masks)));
            });
            engine
                .until_flash(|state| !state.running.uses_flash())
                .await;
            walk.await;
        }
        Ok(())
    }

    /// What a returned flash still has of the lost ranges is no longer lost. The catalog must have
    /// stopped calling the volume outdated, or the next opening would drop that data.
    async fn record_regained(&self) -> Result<(), Error> {
        let (id, engine, block_size) = (self.id(), &self.engine, self.engine.block_size);
        let mut regained = RangeSet::new();
        engine
            .walk_slots(id, Blocks::ALL, |state, block, slot| {
                regained.extend(block_size.ranges(block, state.slots.masks(Some(slot)).dirty));
            })
            .await;
        let record = self.record_loss(|failed_cache, lost| {
            *failed_cache = None;
            regained.into_iter().for_each(|range| lost.remove(range));
        });
        record.await?;
        Ok(())
    }
}

impl State {
    pub fn flash_failure(&self) -> IoError {
        self.log
            .as_ref()
            .and_then(|log| log.failure.clone())
            .unwrap_or(IoError::Closed)
    }

    /// Each volume's catalog entry to be, and whether the flash knows the volume already.
    fn match_volumes(
        &mut self,
        specs: &[VolumeSpec],
        origins: &[DeviceInfo],
        ids: &[u128],
        opening: bool,
    ) -> Result<Vec<(CatalogEntry, bool)>, Error> {
        if self.stopping {
            return Err(IoError::Closed.into());
        }
        let mut catalog = self.catalog();
        let mut taken: Vec<u16> = self
            .volumes
            .iter()
            .filter(|(_, volume)| volume.served.is_some())
            .map(|(id, _)| id.0)
            .collect();
        if taken.len() + specs.len() > MAX_VOLUMES {
            return Err(Error::Invalid(format!(
                "one cache serves at most {MAX_VOLUMES} volumes"
            )));
        }
        let mut matched = Vec::new();
        for ((spec, origin), &id) in specs.iter().zip(origins).zip(ids) {
            self.check_spec(spec, origin)?;
            let same_name = catalog.iter().position(|entry| entry.name == spec.name);
            let same_origin = catalog
                .iter()
                .position(|entry| entry.origin_identity == origin.identity);
            if let Some(other) = [same_name, same_origin]
                .into_iter()
                .flatten()
                .find(|&at| taken.contains(&catalog[at].number))
            {
                let what = if Some(other) == same_name {
                    "name"
                } else {
                    "origin"
                };
                return Err(Error::Invalid(format!(
                    "volume {} has the same {what} as volume {}",
                    spec.name, catalog[other].name
                )));
            }
            let wrong_origin = |entry: &CatalogEntry| Error::WrongOrigin {
                volume: entry.name.clone(),
                expected: format!("{} ({})", entry.origin, entry.origin_identity),
                found: format!("{} ({})", origin.name, origin.identity),
            };
            let at = match (same_name, same_origin) {
                (Some(at), Some(other)) if at != other => return Err(wrong_origin(&catalog[at])),
                (Some(at), None) if !spec.accept_origin => return Err(wrong_origin(&catalog[at])),
                // With the same origin under a new name, the volume was renamed.
                (Some(at), _) | (None, Some(at)) => at,
                (None, None) => {
                    let number = (0..u16::MAX)
                        .find(|number| catalog.iter().all(|entry| entry.number != *number));
                    catalog.push(CatalogEntry::new(number.unwrap_or(u16::MAX), id));
                    catalog.len() - 1
                }
            };
            let entry = &mut catalog[at];
            if origin.size < entry.size {
                return Err(Error::Invalid(format!(
                    "origin {} has shrunk from {} to {} bytes; restore its size, or abandon volume {}",
                    origin.name, entry.size, origin.size, entry.name
                )));
            }
            (entry.name, entry.origin, entry.origin_identity) = (
                spec.name.clone(),
                origin.name.clone(),
                origin.identity.clone(),
            );
            (entry.size, entry.seal, entry.outdated) = (origin.size, None, false);
            taken.push(entry.number);
            matched.push((entry.clone(), same_name.or(same_origin).is_some()));
        }
        if let (true, Some((_, stranger)), Some(origin)) =
            (opening, self.volumes.iter().next(), origins.first())
            && matched.iter().all(|(_, known)| !known)
        {
            let CatalogEntry {
                name,
                origin: expected,
                ..
            } = stranger.entry.clone();
            return Err(Error::WrongOrigin {
                volume: name,
                expected,
                found: origin.name.clone(),
            });
        }
        self.check_catalog(catalog)?;
        Ok(matched)
    }

    fn check_spec(&self, spec: &VolumeSpec, origin: &DeviceInfo) -> Result<(), Error> {
        spec.settings.validate()?;
        let (name, size) = (&origin.name, origin.size);
        let most = self.block_size.bytes_of(1 << Block::BITS);
        let problem = if ![512, 4096].contains(&spec.sector_size) {
            format!(
                "volume {} has sectors of {} bytes; only 512 and 4096 are possible",
                spec.name, spec.sector_size
            )
        } else if size < spec.sector_size.into() {
            format!("origin {name} is too small: it has {size} bytes, less than one sector")
        } else if size > most {
            format!("origin {name} has more than {most} bytes; use a larger --block-size")
        } else if origin.read_only && !spec.settings.read_only {
            format!("origin {name} is read-only; make it writable, or the volume read-only")
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem))
    }

    fn enter_in_catalog(&mut self, plan: &Plan) {
        if plan.known {
            let volume = &mut self.volumes[VolumeId(plan.entry.number)];
            volume.entry = plan.entry.clone();
            if plan.trust != Trust::Everything {
                volume.saved_history.clear();
            }
        } else {
            let mut volume =
                VolumeState::absent(plan.entry.clone(), self.capacity(plan.entry.size));
            if self.working_log().is_none() {
                volume.flash_use = FlashUse::None;
            }
            self.volumes.insert(volume);
        }
    }

    fn serve(&mut self, served: &Arc<Served>, plan: Plan, lost: RangeSet<u64>) {
        let lacks_mirror = self.lacks_mirror();
        let volume = &mut self.volumes[served.id];
        volume.lacks_mirror = lacks_mirror;
        (volume.served, volume.settings, volume.lost) =
            (Some(served.clone()), plan.spec.settings, lost);
        volume.set_flash_use(volume.flash_use);
        (volume.stats, volume.destager) = Default::default();

        self.nudge_destager(served.id);
    }
}
