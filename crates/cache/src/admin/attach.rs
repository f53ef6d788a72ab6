//! Attaching volumes: the changes, once every check has passed.
//!
//! The order keeps a crash from making stale data look current. What is not to be kept is freed
//! first. Then the ledger gives the volume to this cache, under a new mark. Only then does the
//! volume's entry in the catalog get that mark, and only then is it served.

use std::sync::Arc;

use futures::future::join_all;
use hotplate_device::DeviceError;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, CatalogEntry, Id, Mark, Masks, Sectors, VolumeId};
use rangemap::RangeSet;

use super::attach_plan::Plan;
use super::origin_check;
use crate::engine::Engine;
use crate::live::LiveVolume;
use crate::state::State;
use crate::stats::Stats;
use crate::{Attachment, Cache, Error, Keep, Volume, VolumeSpec};

impl Cache {
    /// For a caller that keeps no records: adds a volume, or takes an absent one back.
    pub async fn attach(&self, spec: VolumeSpec) -> Result<Volume, Error> {
        self.attach_all(vec![spec], Mark::default())
            .await?
            .remove(0)
    }

    /// Attaches the volumes under a mark above `floor`. One whose origin fails is left out.
    pub async fn attach_all(
        &self,
        specs: Vec<VolumeSpec>,
        floor: Mark,
    ) -> Result<Vec<Result<Volume, Error>>, Error> {
        self.check_specs(&specs)?;
        // Before the lock, so that a slow origin holds up no other change.
        let mut settling = Vec::new();
        for spec in &specs {
            settling.push(origin_check::settle(&self.engine, &spec.origin));
        }
        let (mut results, mut ready, mut probes) = (Vec::new(), Vec::new(), Vec::new());
        for (settled, spec) in join_all(settling).await.into_iter().zip(specs) {
            results.push(settled.map(|found| (ready.push(spec), probes.push(found))));
        }
        let _admin = self.engine.admin.lock().await;
        let mut plans = self.plan(ready)?;
        (plans.iter_mut().zip(probes)).for_each(|(plan, probes)| plan.entry.probes = probes);
        let mut volumes = self.carry_out(plans, floor).await?.into_iter();
        let mut attached = |_| volumes.next().expect("there is one for each plan");
        let results = results.into_iter().map(|result| Ok(attached(result?)));
        Ok(results.collect())
    }

    async fn carry_out(&self, mut plans: Vec<Plan>, floor: Mark) -> Result<Vec<Volume>, Error> {
        let engine = &self.engine;
        if plans.is_empty() {
            return Ok(Vec::new());
        }
        for plan in &mut plans {
            engine.drop_untrusted(plan).await;
        }
        let ids: Vec<VolumeId> = plans.iter().map(Plan::id).collect();
        engine.with(|state| plans.iter().for_each(|plan| enter_in_catalog(state, plan)));
        engine.claim(&ids, floor).await?;
        let mut volumes = Vec::new();
        for plan in plans {
            let volume = Volume {
                engine: engine.clone(),
                live: Arc::new(LiveVolume::new(&plan.spec, &plan.entry, engine.block_size)),
            };
            volume.renew_deciders(&plan.spec.settings).await;
            engine.with(|state| serve(state, &volume.live, plan));
            volumes.push(volume);
        }
        Ok(volumes)
    }
}

impl Engine {
    /// Gives these volumes to the cache, in the ledger and then in the catalog. A flash that fails
    /// meanwhile is dealt with like one that fails later.
    pub(super) async fn claim(
        self: &Arc<Self>,
        ids: &[VolumeId],
        floor: Mark,
    ) -> Result<(), Error> {
        let unless_given_up = |written: Result<(), hotplate_flash::Error>| {
            let is_working = self.with(|state| state.store.is_working());
            if is_working {
                written.map_err(Error::from)
            } else {
                Ok(())
            }
        };
        unless_given_up(self.flash.raise_mark(floor).await)?;
        let (mark, volumes) = self.with(|state| {
            let mark = state
                .store
                .copies()
                .mark()
                .filter(|_| state.store.is_working());
            // The rescue of the others ends with a record of its own.
            let ids = ids
                .iter()
                .filter(|&&id| !state.volumes[id].rescue.is_under_way());
            (mark, Vec::from_iter(ids.map(|&id| attachment(state, id))))
        });
        if let Some(ledger) = &self.ledger {
            let recorded = ledger.record_attached(mark, &volumes).await;
            let action = "recording the volumes of";
            recorded.map_err(|cause| {
                IoError::Unrecorded(DeviceError::new(action, "the cache", cause))
            })?;
        }
        self.with(|state| {
            for &id in ids.iter().filter(|_| mark.is_some()) {
                let entry = state.store.entry_mut(id);
                entry.mark = mark.map(|mark| (mark.epoch, mark.generation));
            }
        });
        unless_given_up(self.flash.write_superblocks().await)
    }

    /// Durably frees what the plan does not keep. What that leaves of lost ranges is not lost.
    async fn drop_untrusted(self: &Arc<Self>, plan: &mut Plan) {
        let (id, block_size, losses) = (plan.id(), self.block_size, &plan.spec.losses);
        let cache = self.with(|state| state.store.copies().cache_id().map(Id));
        let lost = cache.map_or_else(RangeSet::new, |cache| losses.held_by(cache));
        let keep = |block: Block, masks: Masks| match plan.keep {
            Keep::Nothing => Masks::NONE,
            Keep::WhatWasLost => {
                let span = block_size.span(Blocks::one(block));
                let lost = lost.overlapping(&span).fold(Sectors::NONE, |all, range| {
                    all | block_size.sectors_within(block, range)
                });
                let valid = masks.destageable() & lost;
                Masks {
                    valid,
                    dirty: valid,
                }
            }
            Keep::DirtyData => masks.only_dirty(),
            Keep::Everything => masks,
        };
        if plan.known && plan.keep == Keep::Nothing && !self.empty_volume(id).await {
            return;
        }
        let is_narrowed = plan.known && !matches!(plan.keep, Keep::Nothing | Keep::Everything);
        if is_narrowed && self.narrow_all(id, Blocks::ALL, keep).await.is_none() {
            // The flash has failed, and the rescue leaves it out of date whatever it holds.
            self.flash.until(|store| !store.is_busy()).await;
            let narrow = |state: &mut State, block, slot| {
                let masks = state.table().masks(Some(slot));
                state.narrow_failed(slot, keep(block, masks));
            };
            return self.walk_slots(id, Blocks::ALL, narrow).await;
        }
        let losses = &mut plan.spec.losses;
        if plan.known && plan.keep == Keep::WhatWasLost {
            let regain = |state: &mut State, block, slot| {
                let dirty = state.table().masks(Some(slot)).dirty;
                (block_size.ranges(block, dirty)).for_each(|range| losses.remove(range));
            };
            self.walk_slots(id, Blocks::ALL, regain).await;
        }
        if self.with(|state| state.store.is_working()) {
            losses.give_up_on(cache);
        }
    }
}

fn enter_in_catalog(state: &mut State, plan: &Plan) {
    // What was out of date has been freed. The rest must outlive the ledger's list of it.
    let (id, entry) = (
        plan.id(),
        CatalogEntry {
            outdated: false,
            ..plan.entry.clone()
        },
    );
    match plan.known {
        true => *state.store.entry_mut(id) = entry,
        false => state.add_volume(entry),
    }
    state.store.set_losses(id, plan.spec.losses.clone());
    let volume = &mut state.volumes[id];
    volume.rescue.set_losses(plan.spec.losses.clone());
    if plan.keep != Keep::Everything {
        volume.stored_history.clear();
    }
}

fn attachment(state: &State, id: VolumeId) -> Attachment {
    let volume = &state.volumes[id];
    Attachment {
        name: state.store.entry(id).name.clone(),
        id: state.store.entry(id).id,
        losses: volume.rescue.lost().clone(),
        is_dirty: state.dirty_blocks(id) > 0,
    }
}

fn serve(state: &mut State, live: &Arc<LiveVolume>, plan: Plan) {
    let volume = &mut state.volumes[live.id];
    volume
        .write_back
        .restart(state.store.copies().lacks_mirror());
    (volume.settings, volume.stats) = (plan.spec.settings, Stats::default());
    state.set_live(live.id, Some(live.clone()));
    state.nudge_destager(live.id);
}
