//! Following the messages back to a serving, mirrored pair, and reading everything there.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use hotplate_flash::MirrorState;

use crate::clients::{LONGEST_WAIT, Request};
use crate::operator::Plan;
use crate::setup::{SECTORS, VOLUMES};
use crate::world::World;

const MAX_ATTEMPTS: usize = 60;

impl World {
    /// Tries to serve from `bay` first. Panics unless the advice leads to a pair.
    pub async fn restore_in(&mut self, bay: usize) {
        self.defuse().await;
        self.site.tell("the operator sets out to restore the pair");
        if self.mend_everything() {
            self.pass(Duration::from_millis(1100)).await;
        }
        self.wait_for_clients(2 * LONGEST_WAIT).await;
        let (mut plan, mut has_begun_again) = (Plan::new(bay, false), false);
        for _ in 0..MAX_ATTEMPTS {
            match self.improve(&mut plan).await {
                Ok(true) => return self.verify().await,
                Ok(false) => {}
                Err(error) if self.follow(&error, &mut plan).await => {}
                // A step that failed may work now, after what has been done since.
                Err(_) if !std::mem::replace(&mut has_begun_again, true) => {
                    plan = Plan::new(self.home, false)
                }
                Err(error) => panic!("a dead end: {error:#}"),
            }
        }
        panic!("the advice leads in circles");
    }

    /// Sees to the first thing that is wrong. True if nothing is.
    async fn improve(&mut self, plan: &mut Plan) -> Result<bool> {
        self.observe();
        let Some(serving) = self
            .serving
            .clone()
            .filter(|serving| serving.bay == plan.bay)
        else {
            if self.is_blind_start(plan.bay) {
                plan.move_to(self.home);
            }
            self.make_way(plan).await;
            self.serve(plan.bay, &plan.consent, true).await?;
            // The flags may be needed again for a volume that is yet to be added.
            if self
                .serving
                .iter()
                .all(|serving| (0..VOLUMES).all(|volume| serving.serves(volume)))
            {
                plan.consent = Default::default();
            }
            return Ok(false);
        };
        let (status, other_bay) = (serving.server.status(), 1 - serving.bay);
        let Some(mirror) = &status.cache.mirror else {
            self.stop().await;
            return Ok(false);
        };
        if !status.server.failed_volumes.is_empty() {
            self.reload().await?;
        } else if let Some(volume) = (0..VOLUMES).find(|&volume| !serving.serves(volume)) {
            self.add(volume, "write-back").await?;
        } else if status
            .cache
            .volumes
            .iter()
            .any(|volume| volume.lost_bytes > 0)
        {
            self.count("met lost ranges");
            self.drain_online().await?;
        } else if self.may_hide_damage() && !plan.has_drained {
            self.drain_online().await?;
            plan.has_drained = true;
        } else if status.cache.flash_failed && mirror.state == MirrorState::Lost {
            self.replace_failed_flash(plan).await?;
        } else if mirror.leads {
            self.pass(Duration::from_secs(2)).await;
        } else if self.site.ssd_in(serving.bay).is_rotten() {
            self.retire_damaged_flash(plan).await?;
        } else if self.site.ssd_in(other_bay).is_rotten() || !self.site.reaches_mirror(serving.bay)
        {
            self.renew_mirror(other_bay, self.site.ssd_in(other_bay).is_rotten())
                .await?;
        } else {
            let is_paired = |_: &Self| {
                let mirror = serving.server.cache().mirror_status();
                mirror.is_some_and(|mirror| mirror.state == MirrorState::Current && !mirror.leads)
            };
            // A fault that has just been mended may still be having its effect.
            self.pass(Duration::from_millis(1100)).await;
            if self.pass_until(Duration::from_secs(8), is_paired).await {
                return Ok(true);
            }
            if !serving.server.status().cache.flash_failed {
                self.renew_mirror(other_bay, true).await?;
            }
        }
        Ok(false)
    }

    /// A damaged copy passes its holes on to the one that is filled from it.
    fn may_hide_damage(&self) -> bool {
        let ssds = self.site.parts().ssds.len();
        let had_holes = (0..ssds).any(|ssd| self.site.ssd(ssd).facts().may_have_holes);
        (self.truth.model(0).is_tainted || had_holes)
            && (0..2).all(|bay| !self.site.ssd_in(bay).is_rotten())
    }

    async fn replace_failed_flash(&mut self, plan: &Plan) -> Result<()> {
        self.change_ssd(plan.bay, None);
        let is_rescued = |world: &Self| world.serving.as_ref().is_none_or(|s| !s.is_rescuing());
        self.pass_until(LONGEST_WAIT, is_rescued).await;
        self.attach_flash().await
    }

    /// Its damage may lie hidden in any dirty block, until a drain has read them all.
    async fn retire_damaged_flash(&mut self, plan: &Plan) -> Result<()> {
        self.drain_online().await?;
        self.stop().await;
        self.format_if_spare(plan.bay)
            .await
            .then_some(())
            .ok_or_else(|| anyhow!("it cannot be formatted"))
    }

    /// "Mend it or put a blank one in its place."
    pub async fn renew_mirror(&mut self, bay: usize, needs_blank: bool) -> Result<()> {
        self.stop_standby(bay).await;
        if needs_blank || self.site.ssd_in(bay).is_destroyed() {
            self.change_ssd(bay, None);
        }
        self.bring_up_standby(bay).await;
        if !self.site.reaches_mirror(1 - bay) && !needs_blank {
            self.change_ssd(bay, None);
            self.bring_up_standby(bay).await;
        }
        if !self.site.reaches_mirror(1 - bay) {
            bail!("the standby does not start");
        }
        Ok(())
    }

    async fn verify(&mut self) {
        let serving = self.serving.clone().expect("it was restored");
        self.wait_for_clients(LONGEST_WAIT).await;
        let errors = serving.errors();
        for volume in 0..VOLUMES {
            serving.send(
                volume,
                vec![Request::Read(0..SECTORS), Request::Flush],
                Duration::ZERO,
            );
        }
        assert!(self.wait_for_clients(2 * LONGEST_WAIT).await && serving.process.is_alive());
        assert_eq!(serving.errors(), errors, "the restored pair fails requests");
        self.truth
            .for_all(|model| (model.is_doomed, model.is_tainted) = (false, false));
        self.count("restored");
    }
}
