//! Attaching volumes: the changes, once every check has passed.
//!
//! The order keeps a crash from making stale data look current. What is not to be kept is freed
//! first. Then the ledger gives the volume to this cache, under a new mark. Only then does the
//! volume's entry in the catalog get that mark, and only then is it served.

use std::sync::Arc;

use futures::future::join_all;
use rangemap::RangeSet;

use super::attach_plan::Plan;
use super::origin_check;
use crate::engine::Engine;
use crate::flash::slots::Masks;
use crate::state::State;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Block, Blocks, Sectors, VolumeId};
use crate::volume::Served;
use crate::{Attachment, Cache, Error, Id, Keep, Mark, Volume, VolumeSpec};
use hotplate_export::IoError;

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
        engine.with(|state| plans.iter().for_each(|plan| state.enter_in_catalog(plan)));
        engine.claim(&ids, floor).await?;
        let mut volumes = Vec::new();
        for plan in plans {
            let volume = Volume {
                engine: engine.clone(),
                served: Arc::new(Served::new(&plan.spec, &plan.entry, engine.block_size)),
            };
            volume.renew_deciders(&plan.spec.settings).await;
            engine.with(|state| state.serve(&volume.served, plan));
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
        let unless_given_up = |saved: Result<(), Error>| {
            let is_working = self.with(|state| state.working_log().is_some());
            if is_working { saved } else { Ok(()) }
        };
        unless_given_up(
            self.save_superblock(|own| own.mark = own.mark.above(floor))
                .await,
        )?;
        let (mark, volumes) = self.with(|state| {
            let mark = state.working_log().map(|log| log.mark);
            // The rescue of the others ends with a record of its own.
            let ids = ids
                .iter()
                .filter(|&&id| !state.volumes[id].flash_use.is_failing());
            (mark, Vec::from_iter(ids.map(|&id| state.attachment(id))))
        });
        if let Some(ledger) = &self.ledger {
            let recorded = ledger.record_attached(mark, &volumes).await;
            let action = "recording the volumes of";
            recorded.map_err(|cause| {
                IoError::Unrecorded(hotplate_device::DeviceError::new(
                    action,
                    "the cache",
                    cause,
                ))
            })?;
        }
        self.with(|state| {
            for &id in ids.iter().filter(|_| mark.is_some()) {
                let entry = &mut state.volumes[id].entry;
                entry.mark = mark.map(|mark| (mark.epoch, mark.generation));
            }
        });
        unless_given_up(self.save_superblock(|_| {}).await)
    }

    /// Durably frees what the plan does not keep. What that leaves of lost ranges is not lost.
    async fn drop_untrusted(self: &Arc<Self>, plan: &mut Plan) {
        let (id, block_size, losses) = (plan.id(), self.block_size, &plan.spec.losses);
        let cache = self.with(|state| state.log.as_ref().map(|log| Id(log.cache_id)));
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
        let is_narrowed = plan.known && plan.keep != Keep::Everything;
        if is_narrowed && self.narrow_all(id, Blocks::ALL, keep).await.is_none() {
            // The flash has failed, and the rescue leaves it out of date whatever it holds.
            self.until_flash(|state| !state.running.uses_flash()).await;
            let narrow = |state: &mut State, block, slot| {
                let masks = state.slots.masks(Some(slot));
                state.apply_narrowing(slot, masks.and(keep(block, masks)));
            };
            return self.walk_slots(id, Blocks::ALL, narrow).await;
        }
        let losses = &mut plan.spec.losses;
        if plan.known && plan.keep == Keep::WhatWasLost {
            let regain = |state: &mut State, block, slot| {
                let dirty = state.slots.masks(Some(slot)).dirty;
                (block_size.ranges(block, dirty)).for_each(|range| losses.remove(range));
            };
            self.walk_slots(id, Blocks::ALL, regain).await;
        }
        if self.with(|state| state.working_log().is_some()) {
            losses.give_up_on(cache);
        }
    }
}

impl State {
    pub fn flash_failure(&self) -> IoError {
        self.log
            .as_ref()
            .and_then(|log| log.failure.clone())
            .unwrap_or(IoError::Closed)
    }

    fn enter_in_catalog(&mut self, plan: &Plan) {
        if !plan.known {
            let mut volume =
                VolumeState::absent(plan.entry.clone(), self.capacity(plan.entry.size));
            if self.working_log().is_none() {
                volume.flash_use = FlashUse::None;
            }
            self.volumes.insert(volume);
        }
        let volume = &mut self.volumes[plan.id()];
        (volume.entry, volume.lost) = (plan.entry.clone(), plan.spec.losses.clone());
        if !plan.known {
            volume.entry.first_page = self.log.as_ref().map_or(0, |log| log.next_page);
        }
        // What was out of date has been freed. The rest must outlive the ledger's list of it.
        volume.entry.outdated = false;
        if plan.keep != Keep::Everything {
            volume.saved_history.clear();
        }
        self.put_losses_in_catalog(plan.id());
    }

    /// No healing of the volume may be under way.
    pub(super) fn put_losses_in_catalog(&mut self, id: VolumeId) {
        let page = self.log.as_ref().map_or(0, |log| log.next_page);
        let volume = &mut self.volumes[id];
        volume.entry.lost = volume.lost.clone();
        volume.entry.lost_page = if volume.lost.is_empty() { 0 } else { page };
    }

    fn attachment(&self, id: VolumeId) -> Attachment {
        let volume = &self.volumes[id];
        Attachment {
            name: volume.entry.name.clone(),
            id: volume.entry.id,
            losses: volume.lost.clone(),
            is_dirty: volume.dirty_blocks() > 0,
        }
    }

    fn serve(&mut self, served: &Arc<Served>, plan: Plan) {
        let lacks_mirror = self.lacks_mirror();
        let volume = &mut self.volumes[served.id];
        volume.lacks_mirror = lacks_mirror;
        (volume.served, volume.settings) = (Some(served.clone()), plan.spec.settings);
        volume.set_flash_use(volume.flash_use);
        (volume.stats, volume.destager) = Default::default();
        self.nudge_destager(served.id);
    }
}
