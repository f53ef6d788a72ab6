//! An operator who does what the messages advise.
//!
//! A step that gives data up is only taken if the model knows that data to be gone, and a claim
//! such as `--assume-current` is only made if it is true. So advice that needs more is a dead end.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use anyhow::Error;
use hotplate_server::advice::Several;
use hotplate_server::config::Consent;
use hotplate_server::trust::{Refusal, Step};

use crate::clients::{LONGEST_WAIT, Request};
use crate::setup::{SECTOR, number_in, volume_name};
use crate::world::World;

/// Where and how the operator means to start next, and what has been tried.
pub struct Plan {
    pub bay: usize,
    pub consent: Consent,
    /// Takes any step that is offered, and not the first.
    pub is_careless: bool,
    /// The bay of the device that is given as `--flash`, if that is not its own.
    pub flash_bay: Option<usize>,
    pub has_drained: bool,
    pub tried: BTreeSet<String>,
}

impl Plan {
    pub fn new(bay: usize, is_careless: bool) -> Self {
        let (consent, tried) = Default::default();
        Self {
            bay,
            consent,
            is_careless,
            flash_bay: None,
            has_drained: false,
            tried,
        }
    }

    pub fn move_to(&mut self, bay: usize) {
        if bay != self.bay {
            (self.bay, self.consent) = (bay, Consent::default());
        }
    }
}

pub fn refusals_in(error: &Error) -> Vec<Refusal> {
    if let Some(Several(errors)) = error.downcast_ref() {
        return errors.iter().flat_map(refusals_in).collect();
    }
    match error.downcast_ref() {
        Some(hotplate_cache::Error::Flash(hotplate_flash::Error::Foreign { device })) => {
            vec![Refusal::new(
                "foreign",
                [Step::Format {
                    device: device.clone(),
                }],
            )]
        }
        Some(hotplate_cache::Error::Flash(hotplate_flash::Error::Damaged { device, .. })) => {
            vec![Refusal::new("damaged", Step::for_damage(device))]
        }
        _ => Vec::from_iter(error.downcast_ref().cloned()),
    }
}

/// The bay of the copy that a refusal is about.
pub fn bay_on_trial(refusal: &Refusal, plan: &Plan) -> usize {
    let named = refusal
        .problem
        .split(' ')
        .nth(1)
        .filter(|name| name.contains("/dev/") || name.contains("://"));
    named.map(number_in).or(plan.flash_bay).unwrap_or(plan.bay)
}

impl World {
    /// Frees the plan's bay and its machine's state folder. An old primary may be left running
    /// where the cache's own records have to keep the two apart.
    pub async fn make_way(&mut self, plan: &Plan) {
        let (site, bay) = (self.site.clone(), plan.bay);
        self.observe();
        if let Some(serving) = self.serving.clone() {
            let cache = site
                .ssd_in(bay)
                .label()
                .filter(|label| label.is_used)
                .and_then(|l| l.mark.cache);
            let has_twin = cache.is_some() && cache == *self.truth.last_cache.lock();
            let is_apart = serving.process.host != site.setup.host_of(bay);
            if !(is_apart && has_twin && plan.is_careless) || plan.consent.take_over.assume_fenced {
                self.stop().await;
            }
        }
        self.stop_standby(bay).await;
    }

    /// Takes one step that the error advises. False if there is none left.
    pub async fn follow(&mut self, error: &Error, plan: &mut Plan) -> bool {
        let (bays, take_over) = (self.site.bays(), &mut plan.consent.take_over);
        take_over.assume_fenced |= take_over.fence_command.take().is_some();
        let has_followed = self.take_a_step(error, plan).await;
        // What was true of one SSD need not be of the next.
        if bays != self.site.bays() {
            plan.consent = Consent::default();
        }
        has_followed
    }

    async fn take_a_step(&mut self, error: &Error, plan: &mut Plan) -> bool {
        for refusal in refusals_in(error) {
            self.check_names_mirror(&refusal, plan);
            let mut steps = refusal.steps.clone();
            if plan.is_careless {
                self.rng.shuffle(&mut steps);
            }
            for step in steps {
                if self.take(&step, &refusal, plan).await {
                    let name = format!("{step:?}");
                    self.count(&format!("advice: {}", name.split(' ').next().unwrap()));
                    return true;
                }
            }
        }
        if self.see_to_devices(plan).await {
            return true;
        }
        if format!("{error:#}").contains("put a blank one in its place")
            && plan.tried.insert("blank mirror".into())
        {
            return self.renew_mirror(1 - plan.bay, true).await.is_ok();
        }
        // "Try again."
        self.pass(Duration::from_secs(2)).await;
        (0..2).any(|time| plan.tried.insert(format!("{time} {error:.40}")))
    }

    /// The operator here would find the mirror anyway, but a real one may not know of it.
    fn check_names_mirror(&self, refusal: &Refusal, plan: &Plan) {
        let has_it =
            |&ssd: &usize| self.is_named_in(&refusal.problem, ssd) && self.truth.is_current(ssd);
        let name = self.site.setup.mirror_name(1 - self.home);
        assert!(
            plan.bay != self.home
                || !self.known_mirror.iter().any(has_it)
                || refusal.to_string().contains(&name),
            "the mirror has every write, but is not named: {refusal}"
        );
    }

    /// What every error of a device advises.
    async fn see_to_devices(&mut self, plan: &mut Plan) -> bool {
        let mut has_helped = self.mend_everything();
        for bay in 0..2 {
            if self.site.ssd_in(bay).is_destroyed() {
                self.change_ssd(bay, None);
                has_helped = true;
            }
        }
        has_helped | self.bring_up_standby(1 - plan.bay).await
    }

    /// False if it was running, or cannot run.
    pub async fn bring_up_standby(&mut self, bay: usize) -> bool {
        let is_serving_there = self
            .serving
            .as_ref()
            .is_some_and(|serving| serving.bay == bay);
        if is_serving_there || self.standbys[bay].is_some() {
            return false;
        }
        let is_refused = |error: &Error| !refusals_in(error).is_empty();
        let started = self.start_standby(bay).await;
        if started.as_ref().is_err_and(is_refused) && self.format_if_spare(bay).await {
            let _ = self.start_standby(bay).await;
        }
        self.standbys[bay].is_some()
    }

    pub async fn format_if_spare(&mut self, bay: usize) -> bool {
        if self
            .serving
            .as_ref()
            .is_some_and(|serving| serving.bay == bay)
        {
            self.stop().await;
        }
        let ssd = self.site.bays()[bay];
        self.flush_origins();
        !self.truth.is_last_holder(ssd) && self.format(bay, true).await.is_ok()
    }

    /// False if the step is impossible, would do harm, or has been of no use before.
    async fn take(&mut self, step: &Step, refusal: &Refusal, plan: &mut Plan) -> bool {
        let bays = self.site.bays();
        let labels = [0, 1].map(|bay| self.site.ssd_in(bay).label().map(|label| label.mark.cache));
        let occasion = format!(
            "{} {bays:?} {labels:?} {step:?} {:.60}",
            plan.bay, refusal.problem
        );
        if let Step::BringBack { device } = step {
            return self
                .bring_back(device, &refusal.problem, &occasion, plan)
                .await
                || self.drain_named_cache(&refusal.problem, None, plan).await;
        }
        let last_cache = *self.truth.last_cache.lock();
        if *step == Step::UseCurrentCopy
            && self
                .drain_named_cache(&refusal.problem, last_cache, plan)
                .await
        {
            return true;
        }
        if let Step::ReturnTo { .. } = step {
            return self.return_to_failed_cache(plan).await;
        }
        // A copy that is current now may not be by the time that its primary has stopped.
        if *step == Step::AssumeCurrent && self.serving.is_some() {
            self.stop().await;
        }
        let flags = format!("{:?}", plan.consent);
        if self.give_consent(step, refusal, plan) {
            let is_new = flags != format!("{:?}", plan.consent);
            if is_new
                && self
                    .serving
                    .as_ref()
                    .is_some_and(|serving| serving.bay == plan.bay)
            {
                self.stop().await;
            }
            return is_new;
        }
        if !plan.tried.insert(occasion.clone()) {
            return match step {
                Step::UseCopy { device } if self.holds_what_is_meant(device, refusal) => {
                    self.drain_once(device, &occasion, plan).await
                }
                Step::AssumeCurrent => self.act(step, refusal, plan).await,
                _ => false,
            };
        }
        let is_taken = self.act(step, refusal, plan).await;
        if !is_taken {
            plan.tried.remove(&occasion);
        }
        is_taken
    }

    async fn act(&mut self, step: &Step, refusal: &Refusal, plan: &mut Plan) -> bool {
        let (bay, bays) = (plan.bay, self.site.bays());
        let is_worth_using = |device| self.holds_what_is_meant(device, refusal);
        match step {
            Step::Overwrite { volume } => {
                return self.rng.u8(..3) == 0 && self.overwrite(number_in(volume)).await;
            }
            Step::GiveOrigin { origin } => return self.site.origins[number_in(origin)].mend(),
            Step::UseCopy { device } if !is_worth_using(device) => return false,
            Step::UseCopy { device }
                if device.contains("://")
                    && bay == self.home
                    && !self.truth.is_current(bays[1 - bay]) =>
            {
                self.bring_up_standby(1 - bay).await;
                self.drain_insisting(bay, Some(device)).await;
            }
            Step::UseCopy { device } => {
                plan.move_to(number_in(device));
                plan.consent.take_over.is_wanted = true;
                self.stop().await;
            }
            Step::UseCurrentCopy => return self.turn_to_current_copy(plan).await,
            Step::AssumeCurrent if !plan.is_careless => {
                return self.turn_from_stale_copy(refusal, plan).await;
            }
            Step::UseStateFolder => {
                self.bring_up_standby(1 - bay).await;
                self.pass(Duration::from_secs(2)).await;
                self.stop().await;
                plan.move_to(1 - bay);
            }
            Step::StandBy if bay != self.home => {
                plan.move_to(1 - bay);
                self.bring_up_standby(bay).await;
            }
            Step::RestartStandby => {
                self.stop_standby(1 - bay).await;
                self.bring_up_standby(1 - bay).await;
            }
            Step::Drain { flash, .. } => {
                plan.move_to(number_in(flash));
                self.drain_insisting(plan.bay, Some(flash)).await;
            }
            Step::Abandon { volume, flash, .. } => {
                self.make_way(plan).await;
                // It would ask about something else than the cache that the message misses.
                let is_at_hand = self.is_named_in(&refusal.problem, bays[bay])
                    && self.truth.is_current(bays[bay]);
                if flash.is_none() && is_at_hand {
                    return false;
                }
                let ssd = flash.as_ref().map(|flash| bays[number_in(flash)]);
                if !self.gives_up_on(number_in(volume), ssd, refusal) {
                    return false;
                }
                if let Err(error) = self
                    .abandon(bay, volume, flash.as_deref(), &plan.consent)
                    .await
                {
                    plan.tried
                        .retain(|occasion| !occasion.contains("Abandon {"));
                    return Box::pin(self.follow(&error, plan)).await;
                }
            }
            Step::Format { device } => return self.format_if_spare(number_in(device)).await,
            _ => return false,
        }
        true
    }

    async fn overwrite(&mut self, volume: usize) -> bool {
        let Some(serving) = self
            .serving
            .clone()
            .filter(|serving| serving.serves(volume))
        else {
            return false;
        };
        let lost = serving
            .server
            .lost_ranges(&volume_name(volume))
            .await
            .unwrap();
        let sector = |byte: u64| byte / SECTOR as u64;
        let write = |lost: Range<u64>| Request::Write {
            sectors: sector(lost.start)..sector(lost.end),
            fua: true,
        };
        self.site.tell(format_args!(
            "the lost ranges of v{volume} are written again"
        ));
        serving.send(
            volume,
            lost.into_iter().map(write).collect(),
            Duration::ZERO,
        );
        self.wait_for_clients(LONGEST_WAIT).await
    }
}
