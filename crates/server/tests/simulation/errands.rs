//! The operator fetches the copy that a message asks for, and serves or drains it.

use hotplate_flash::Id;
use hotplate_server::config::Consent;
use hotplate_server::trust::{Refusal, Step};

use crate::operator::{Plan, bay_on_trial, refusals_in};
use crate::setup::{VOLUMES, flash_name, number_in};
use crate::site::Link;
use crate::world::World;

impl World {
    /// Mends the device, and if that was not it, tries those on the shelf.
    pub async fn bring_back(
        &mut self,
        device: &str,
        problem: &str,
        occasion: &str,
        plan: &mut Plan,
    ) -> bool {
        let bay = number_in(device);
        self.observe();
        let mut has_helped = self.site.ssd_in(bay).mend();
        if bay != plan.bay {
            has_helped |= self.site.parts().link != Link::Up;
            self.site.set_link(Link::Up);
            has_helped |= self.bring_up_standby(bay).await;
        }
        let is_running = self.serving.is_some();
        if has_helped || (is_running && plan.tried.insert(format!("{occasion} restart"))) {
            self.stop().await;
            return true;
        }
        // A message names the cache that it misses, unless that is the twin of one at hand.
        let cache_on = |ssd: usize| {
            self.site
                .ssd(ssd)
                .label()
                .and_then(|label| label.mark.cache)
        };
        let is_named = |ssd: usize| self.is_named_in(problem, ssd);
        let (bays, shelf) = (self.site.bays(), self.shelf());
        let is_twin = |ssd: usize| {
            shelf.contains(&ssd)
                && !problem.contains("(cache ")
                && cache_on(ssd) == cache_on(bays[1 - bay])
        };
        let mut shelf = Vec::from_iter(
            self.truth
                .newest()
                .into_iter()
                .filter(|&ssd| is_named(ssd) || is_twin(ssd)),
        );
        shelf.retain(|&ssd| !self.site.ssd(ssd).is_destroyed());
        if shelf.contains(&bays[bay]) {
            return self.drain_once(device, occasion, plan).await;
        }
        let Some(ssd) = shelf
            .into_iter()
            .rev()
            .find(|ssd| plan.tried.insert(format!("{problem} {ssd}")))
        else {
            return false;
        };
        self.stop().await;
        self.stop_standby(bay).await;
        if ssd == self.site.bays()[1 - bay] {
            self.stop_standby(1 - bay).await;
            self.change_ssd(1 - bay, None);
        }
        self.change_ssd(bay, Some(ssd));
        self.site.ssd_in(bay).mend();
        if bay != plan.bay {
            self.bring_up_standby(bay).await;
        }
        true
    }

    /// The message cannot say where that is. The operator knows.
    pub async fn turn_to_current_copy(&mut self, plan: &mut Plan) -> bool {
        let (bays, mut copies) = (self.site.bays(), self.truth.newest());
        let ssds = self.site.ssds();
        copies.retain(|&ssd| ssd != bays[plan.bay] && !ssds[ssd].is_destroyed());
        let held = |ssd: usize| {
            (0..VOLUMES)
                .map(|v| self.truth.count_on(&[ssd], v).0)
                .sum::<usize>()
        };
        let best = copies
            .into_iter()
            .max_by_key(|&ssd| (self.truth.is_current(ssd), held(ssd), ssd));
        match best {
            Some(ssd) if !bays.contains(&ssd) => {
                self.stop().await;
                plan.move_to(self.home);
                self.stop_standby(plan.bay).await;
                self.change_ssd(plan.bay, Some(ssd));
            }
            Some(_) => plan.move_to(1 - plan.bay),
            None if plan.bay != self.home => plan.move_to(self.home),
            None => return false,
        }
        true
    }

    /// To the best copy that is left, or as the manual says for a stale one, to a blank SSD.
    pub async fn turn_from_stale_copy(&mut self, refusal: &Refusal, plan: &mut Plan) -> bool {
        let (bay, bays) = (bay_on_trial(refusal, plan), self.site.bays());
        let is_better = |&ssd: &usize| {
            let is_there = ssd != bays[bay] && !self.site.ssd(ssd).is_destroyed();
            is_there
                && self.truth.is_best_left(ssd)
                && self.site.ssd(ssd).label().is_some_and(|l| l.is_used)
        };
        let better = (0..self.site.ssds().len())
            .filter(is_better)
            .find(|ssd| plan.tried.insert(format!("turn to {ssd}")));
        self.stop().await;
        plan.consent = Consent::default();
        match better {
            Some(ssd) if ssd == bays[1 - bay] => plan.move_to(1 - bay),
            Some(_) | None => {
                let bay = if better.is_some() { self.home } else { bay };
                self.stop_standby(bay).await;
                self.change_ssd(bay, better);
                plan.move_to(self.home);
            }
        }
        true
    }

    /// With an SSD that has some of what the origins lack, and that the server is not using.
    pub async fn return_to_failed_cache(&mut self, plan: &mut Plan) -> bool {
        let ssds = self.site.ssds();
        let in_use = *self.truth.last_cache.lock();
        let is_of_use = |ssd: &usize| {
            let has_some = (0..VOLUMES).any(|v| self.truth.count_on(&[*ssd], v).0 > 0);
            has_some
                && ssds[*ssd]
                    .label()
                    .is_some_and(|label| label.mark.cache != in_use)
        };
        let copies = Vec::from_iter(self.truth.intact().into_iter().filter(is_of_use));
        let Some(ssd) = copies
            .into_iter()
            .find(|ssd| plan.tried.insert(format!("return to {ssd}")))
        else {
            return false;
        };
        self.stop().await;
        self.mend_everything();
        if in_use.is_some() {
            self.drain_insisting(self.home, None).await;
        }
        self.drain_at_home(ssd, plan).await;
        true
    }

    /// For a cache that the message names, unless that is `spared`.
    pub async fn drain_named_cache(
        &mut self,
        problem: &str,
        spared: Option<Id>,
        plan: &mut Plan,
    ) -> bool {
        let is_named = |&ssd: &usize| {
            let cache = self
                .site
                .ssd(ssd)
                .label()
                .and_then(|label| label.mark.cache);
            let is_named = cache.is_some_and(|id| problem.contains(&id.to_string()));
            is_named && cache != spared && !self.site.ssd(ssd).is_destroyed()
        };
        let copies = Vec::from_iter(self.truth.newest().into_iter().filter(is_named));
        let Some(ssd) = copies
            .into_iter()
            .find(|ssd| plan.tried.insert(format!("drain {ssd}")))
        else {
            return false;
        };
        self.drain_at_home(ssd, plan).await;
        true
    }

    /// Where serving with the device has not helped.
    pub async fn drain_once(&mut self, device: &str, occasion: &str, plan: &mut Plan) -> bool {
        let bay = if device.contains("://") {
            plan.bay
        } else {
            number_in(device)
        };
        let is_due = !self.is_blind_start(bay) && plan.tried.insert(format!("{occasion} drain"));
        if is_due {
            // The flash may have to go first, having taken the other's place.
            if number_in(device) != bay {
                self.drain_insisting(bay, Some(&flash_name(bay))).await;
            }
            self.drain_insisting(bay, Some(device)).await;
        }
        is_due
    }

    /// With the last server's state folder, wherever the SSD is.
    pub async fn drain_at_home(&mut self, ssd: usize, plan: &mut Plan) {
        self.stop().await;
        self.mend_everything();
        let (home, bays) = (self.home, self.site.bays());
        if ssd == bays[1 - home] {
            self.bring_up_standby(1 - home).await;
            self.drain_insisting(home, Some(&self.site.setup.mirror_name(1 - home)))
                .await;
        } else {
            self.change_ssd(home, Some(ssd));
            self.drain_insisting(home, Some(&flash_name(home))).await;
            self.change_ssd(home, Some(bays[home]));
        }
        (plan.bay, plan.consent) = (home, Consent::default());
    }

    /// With every flag that it asks for, and that is true.
    pub async fn drain_insisting(&mut self, bay: usize, flash: Option<&str>) {
        let mut plan = Plan::new(bay, false);
        plan.flash_bay = flash.map(number_in);
        self.make_way(&plan).await;
        for _ in 0..5 {
            let Err(error) = self.drain(bay, None, flash, &plan.consent).await else {
                return;
            };
            let is_harmless = |step: &&Step| {
                matches!(
                    step,
                    Step::TakeOver | Step::Fence | Step::AssumeCurrent | Step::AcceptDamage { .. }
                )
            };
            let mut has_consented = false;
            for refusal in refusals_in(&error) {
                for step in refusal.steps.iter().filter(is_harmless) {
                    has_consented |= self.give_consent(step, &refusal, &mut plan);
                }
            }
            let take_over = &mut plan.consent.take_over;
            take_over.assume_fenced |= take_over.fence_command.take().is_some();
            if !has_consented {
                return;
            }
        }
    }

    /// The operator knows when another SSD has been put under the name in a message.
    pub fn holds_what_is_meant(&self, device: &str, refusal: &Refusal) -> bool {
        let label = self
            .site
            .ssd_in(number_in(device))
            .label()
            .filter(|label| label.is_used);
        let is_meant = |id: Id| {
            !refusal.problem.contains("(cache ") || refusal.problem.contains(&id.to_string())
        };
        label
            .and_then(|label| label.mark.cache)
            .is_some_and(is_meant)
    }

    /// Whether the text has the id of the SSD's cache.
    pub fn is_named_in(&self, text: &str, ssd: usize) -> bool {
        let cache = self
            .site
            .ssd(ssd)
            .label()
            .and_then(|label| label.mark.cache);
        cache.is_some_and(|id| text.contains(&id.to_string()))
    }
}
