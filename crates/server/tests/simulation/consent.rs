//! The flags and commands that give data up. The operator uses them only when that is harmless, or
//! the data is gone anyway.

use futures::FutureExt;
use hotplate_device::Device;
use hotplate_server::config::Consent;
use hotplate_server::trust::{Refusal, Step};

use crate::model::Model;
use crate::operator::{Plan, bay_on_trial};
use crate::setup::{OriginKind, VOLUMES, number_in};
use crate::world::World;

impl World {
    /// False for a step that is no flag, or is one that would be a lie.
    pub fn give_consent(&mut self, step: &Step, refusal: &Refusal, plan: &mut Plan) -> bool {
        let lead = self.site.bays()[bay_on_trial(refusal, plan)];
        let is_unknown_here = ["has also been used", "may lack writes"]
            .iter()
            .any(|words| refusal.problem.contains(words));
        let is_known = self.is_known_at_home(lead, plan) || self.is_missed_at_home(lead, plan);
        let may_vouch = self.truth.is_current(lead) || (!is_unknown_here && is_known);
        let is_best_left = self.truth.is_best_left(lead);
        let Consent {
            accept_origin,
            accept_damage,
            take_over,
        } = &mut plan.consent;
        let has_two_machines = self.site.setup.host_of(1) == 1;
        match step {
            Step::TakeOver => take_over.is_wanted = true,
            Step::LeaveOutTakeOver => *take_over = Default::default(),
            Step::Fence if has_two_machines && self.rng.bool() => {
                take_over.fence_command = Some("power off".into())
            }
            Step::Fence => take_over.assume_fenced = true,
            Step::AssumeCurrent if may_vouch || (is_best_left && self.gives_all_up()) => {
                (take_over.is_wanted, take_over.assume_current) = (true, true);
                for (volume, kind) in self.site.setup.origins.iter().enumerate() {
                    self.truth.model(volume).was_forked |= !may_vouch && *kind == OriginKind::Disk;
                }
            }
            Step::AcceptDamage { device }
                if self.site.ssd_in(number_in(device)).is_rotten() && self.gives_all_up() =>
            {
                *accept_damage = true;
            }
            Step::AcceptOrigin { volume, if_so } if !accept_origin.contains(volume) => {
                let is_harmless = match if_so.contains("write the dirty data over") {
                    true => self.truth.is_current(lead) || (is_best_left && self.gives_all_up()),
                    false => self.gives_up_on(number_in(volume), None, refusal),
                };
                if !is_harmless {
                    return false;
                }
                self.truth.model(number_in(volume)).expose();
                accept_origin.push(volume.clone());
            }
            _ => return false,
        }
        true
    }

    /// The state folder of the last server knows what has happened since the SSD was last in use.
    pub fn is_known_at_home(&self, ssd: usize, plan: &Plan) -> bool {
        let host = |bay| self.site.setup.host_of(bay);
        let cache = self
            .site
            .ssd(ssd)
            .label()
            .and_then(|label| label.mark.cache);
        let is_at_home = host(plan.bay) == host(self.home) && self.caches_at_home.contains(&cache);
        is_at_home && !self.truth.has_lost_memory(ssd)
    }

    /// For the best copy of a cache that the last server knows of, but did not use itself.
    fn is_missed_at_home(&self, ssd: usize, plan: &Plan) -> bool {
        let has_some = (0..VOLUMES).any(|volume| self.truth.count_on(&[ssd], volume).0 > 0);
        let is_best = self.truth.intact().contains(&ssd);
        plan.bay == self.home && is_best && has_some && plan.flash_bay.is_some()
    }

    pub fn gives_up(&mut self, volume: usize) -> bool {
        self.flush_origins();
        let may = self.site.origins[volume].is_sound() && self.truth.may_give_up(volume);
        if may && !self.truth.origin_is_whole(volume) {
            self.truth.model(volume).give_up();
            self.count("gave data up");
        }
        may
    }

    /// For giving up one SSD, or the cache that the refusal names. Others may have all that is needed.
    pub fn gives_up_on(&mut self, volume: usize, ssd: Option<usize>, refusal: &Refusal) -> bool {
        self.flush_origins();
        let mut others = self.truth.intact();
        others.retain(|&other| match ssd {
            Some(ssd) => other != ssd,
            None => {
                refusal.problem.contains("cache ") && !self.is_named_in(&refusal.problem, other)
            }
        });
        // Another cache may have been written over it, and have left its bytes in place.
        others.retain(|&other| {
            let entries = self
                .site
                .ssd(other)
                .label()
                .map_or(Vec::new(), |label| label.volumes);
            entries
                .iter()
                .any(|entry| number_in(&entry.stored.name) == volume)
        });
        let is_held_elsewhere = self.truth.count_on(&others, volume).1 == 0;
        let is_harmless = is_held_elsewhere && self.site.origins[volume].is_sound();
        // A write that heals a lost range is durable before its client has asked for that.
        let is_damaged = |model: &Model| model.is_doomed || model.is_tainted;
        if is_harmless
            && is_damaged(&self.truth.model(volume))
            && !self.truth.origin_is_whole(volume)
        {
            self.truth.model(volume).give_up();
        }
        is_harmless || self.gives_up(volume)
    }

    /// For a copy that may be wrong anywhere.
    pub fn gives_all_up(&mut self) -> bool {
        let ssds = self.site.parts().ssds.len();
        let is_doomed = (0..VOLUMES).any(|volume| self.truth.model(volume).is_doomed);
        let may = is_doomed && !(0..ssds).any(|ssd| self.truth.is_current(ssd));
        if may {
            self.truth.for_all(Model::give_up);
            self.count("gave data up");
        }
        may
    }

    /// So that what the model sees on them is what they will keep.
    pub fn flush_origins(&self) {
        for origin in &self.site.origins {
            let trouble = origin.trouble();
            if trouble.is_none() {
                origin
                    .media
                    .open_instant()
                    .flush()
                    .now_or_never()
                    .unwrap()
                    .unwrap();
            }
        }
    }
}
