//! Attaching volumes: the changes, once every check has passed.

use std::sync::Arc;

use rangemap::RangeSet;

use super::attach_plan::{Plan, Trust};
use crate::flash::slots::Masks;
use crate::state::State;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Block, Blocks, Sectors, VolumeId};
use crate::volume::Served;
use crate::{Cache, Error, IoError, Volume, VolumeSpec};

impl Cache {
    /// Adds a volume, or takes an absent one back.
    pub async fn attach(&self, spec: VolumeSpec) -> Result<Volume, Error> {
        let _admin = self.engine.admin.lock().await;
        let plans = self.plan_attachments(vec![spec], false).await?;
        Ok(self.carry_out(plans).await?.remove(0))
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
                volume.served.origin.flush_anyway().await?;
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
            if plan.flash_has_returned && engine.with(|state| state.working_log().is_some()) {
                volume.record_regained().await?;
            }
            let lost = volume.served.loss.lock().await.ranges();
            volume.renew_deciders(&plan.spec.settings).await;
            engine.with(|state| state.serve(&volume.served, plan, lost));
        }
        Ok(volumes)
    }
}

impl Volume {
    async fn drop_untrusted(&self, plan: &Plan) -> Result<(), Error> {
        let (id, engine, block_size) = (self.id(), &self.engine, self.engine.block_size);
        let lost = plan.spec.loss.ranges();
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
