//! The steps of a history: failures, and whatever an operator may do, in any order.

use std::time::Duration;

use anyhow::Result;

use crate::disk::Trouble;
use crate::operator::Plan;
use crate::setup::{SECTOR, SECTORS, VOLUMES, flash_name, pick, volume_name};
use crate::site::{Crash, Link};
use crate::world::{World, draw_mode};

const STEPS: std::ops::Range<usize> = 20..30;

impl World {
    pub async fn live(&mut self) {
        self.start_standby(1).await.expect("a new standby starts");
        self.restore_in(self.home).await;
        for number in 0..self.rng.usize(STEPS) {
            self.site.tell(format_args!("--- step {number}"));
            self.step().await;
        }
        self.restore_in(self.home).await;
    }

    async fn step(&mut self) {
        self.observe();
        if self.rng.u8(..25) == 0 {
            return self.restore_in(self.home).await;
        }
        self.start_load();
        let pause = Duration::from_millis(pick(&mut self.rng, &[0, 1, 30, 600]));
        self.pass(pause).await;
        if self.rng.u8(..6) == 0 {
            let host = self.site.setup.host_of(if self.rng.u8(..4) == 0 {
                1 - self.home
            } else {
                self.home
            });
            let most = pick(&mut self.rng, &[6, 20, 60]);
            let fuse = (self.rng.u32(1..most), self.draw_crash());
            self.site.parts().hosts[host].fuse = Some(fuse);
        }
        let _ = match (self.rng.u8(..100), &self.serving) {
            (0..9, Some(_)) => self.follow_a_plot().await,
            (42..48, Some(_)) => {
                let volume = self.rng.usize(..VOLUMES);
                self.change_fence(volume).await
            }
            (0..32, _) => self.fail().await,
            (32..42, _) => self.repair().await,
            (42..88, Some(_)) => self.manage().await,
            (42..60, None) => self.work_offline().await,
            _ => self.start_somewhere().await,
        };
        let patience = Duration::from_secs(pick(&mut self.rng, &[0, 1, 1, 3, 20]));
        self.wait_for_clients(patience).await;
        if self.rng.u8(..8) == 0 {
            let rest = Duration::from_secs(pick(&mut self.rng, &[2, 7, 13]));
            self.pass(rest).await;
        }
        self.defuse().await;
    }

    /// Waits for a crash that is already due.
    pub async fn defuse(&mut self) {
        self.site
            .parts()
            .hosts
            .iter_mut()
            .for_each(|host| host.fuse = None);
        self.pass(self.site.setup.flash_delay).await;
    }

    fn draw_crash(&mut self) -> Crash {
        pick(
            &mut self.rng,
            &[
                Crash::Kill,
                Crash::PowerCut,
                Crash::PowerCut,
                Crash::Blackout,
            ],
        )
    }

    async fn fail(&mut self) -> Result<()> {
        self.observe();
        let (site, bay) = (
            self.site.clone(),
            if self.rng.u8(..5) < 3 {
                self.home
            } else {
                1 - self.home
            },
        );
        let (ssd, host) = (site.ssd_in(bay), site.setup.host_of(bay));
        match self.rng.u8(..20) {
            0..4 => site.crash(host, self.draw_crash()),
            4..9 => {
                let trouble = Trouble::draw(&mut self.rng, site.setup.flash_bytes);
                site.tell(format_args!("{} in bay {bay}: {trouble:?}", ssd.name()));
                ssd.afflict(trouble);
            }
            9..11 => self.destroy(bay),
            11..13 => {
                let bytes = ssd.rot(self.rng.bool(), &mut self.rng);
                site.tell(format_args!(
                    "{} in bay {bay} rots at {bytes:?}",
                    ssd.name()
                ));
            }
            13..16 => {
                let link = pick(&mut self.rng, &[Link::Refuses, Link::Silent]);
                site.tell(format_args!("the link: {link:?}"));
                site.set_link(link);
            }
            16..19 => {
                let (volume, size) = (self.rng.usize(..VOLUMES), SECTORS * SECTOR as u64);
                let trouble = Trouble::draw(&mut self.rng, size);
                site.tell(format_args!("origin {volume}: {trouble:?}"));
                site.origins[volume].afflict(trouble);
            }
            _ => self.fail_folder(host),
        }
        self.observe();
        Ok(())
    }

    pub fn destroy(&mut self, bay: usize) {
        let ssd = self.site.ssd_in(bay);
        self.site
            .tell(format_args!("{} in bay {bay} dies for good", ssd.name()));
        ssd.destroy();
        self.truth.assess_damage();
    }

    /// A folder is lost only where the witnesses can stand in for it.
    fn fail_folder(&mut self, host: usize) {
        let (site, setup) = (&self.site, &self.site.setup);
        let is_in_use = site
            .parts()
            .processes
            .iter()
            .any(|p| p.host == host && p.is_alive());
        if !is_in_use && !setup.has_origin_size && setup.has_witnesses() {
            site.tell(format_args!("machine {host} loses its state folder"));
            site.parts().hosts[host].files.clear();
            self.known_mirror = None;
            self.fences
                .iter_mut()
                .flatten()
                .for_each(|fence| fence.host = None);
            // It alone had the exact list, where a witness is short of room.
            for (volume, origin) in site.origins.iter().enumerate() {
                let witness = origin.facts().witness.clone().unwrap_or_default();
                self.truth.model(volume).is_tainted |=
                    String::from_utf8_lossy(&witness).contains("is_coarse");
            }
        } else {
            site.tell(format_args!("the state folder of machine {host} fails"));
            site.parts().hosts[host].folder_fails = true;
        }
    }

    async fn repair(&mut self) -> Result<()> {
        let bay = self.rng.usize(..2);
        match self.rng.u8(..10) {
            0..4 => _ = self.mend_everything(),
            4..6 => _ = self.bring_up_standby(1 - self.home).await,
            6..8 if !self.site.ssd_in(bay).is_sound() || self.rng.u8(..4) == 0 => {
                self.change_ssd(bay, None)
            }
            8 => {
                let ssd = self.rng.choice(self.shelf());
                ssd.into_iter()
                    .for_each(|ssd| self.change_ssd(bay, Some(ssd)));
            }
            _ => self.stop_standby(bay).await,
        }
        Ok(())
    }

    /// Something that is done to a running server.
    async fn manage(&mut self) -> Result<()> {
        let (volume, mode) = (self.rng.usize(..VOLUMES), draw_mode(&mut self.rng));
        let has_failed = self
            .serving
            .as_ref()
            .is_some_and(|s| s.server.status().cache.flash_failed);
        let outcome = match self.rng.u8(..if has_failed { 30 } else { 20 }) {
            0..4 => {
                self.stop().await;
                Ok(())
            }
            4..8 => {
                let is_kept = self.rng.u8(..3) > 0 || self.declared.iter().flatten().count() == 1;
                self.declared[volume] = is_kept.then_some(mode);
                self.reload().await
            }
            8..13 if !self.serving.as_ref().is_some_and(|s| s.serves(volume)) => {
                self.add(volume, mode).await
            }
            8..13 => self.remove(volume).await,
            13..15 => self.set_mode(volume, mode).await,
            15..17 => self.drain_online().await,
            17..19 => self.work_offline().await,
            19..24 => self.attach_flash().await,
            _ => {
                self.change_ssd(self.home, None);
                self.attach_flash().await
            }
        };
        if let Err(error) = &outcome
            && self.rng.bool()
        {
            self.follow(error, &mut Plan::new(self.home, true)).await;
        }
        outcome
    }

    /// Commands that give nothing up, or refuse to.
    async fn work_offline(&mut self) -> Result<()> {
        let (bay, volume) = (self.rng.usize(..2), self.rng.usize(..VOLUMES));
        match self.rng.u8(..8) {
            0 => self.check(bay).await,
            1..3 => self.format(bay, false).await,
            3 if self.truth.origin_is_whole(volume) && self.gives_up(volume) => {
                self.abandon(self.home, &volume_name(volume), None, &Default::default())
                    .await
            }
            _ => {
                let mut plan = self.draw_plan();
                let volume = self.rng.bool().then_some(volume);
                for _ in 0..self.rng.usize(1..5) {
                    if !self.prepare(&plan).await {
                        break;
                    }
                    let flash = (self.rng.u8(..4) == 0).then(|| flash_name(plan.bay));
                    match self
                        .drain(plan.bay, volume, flash.as_deref(), &plan.consent)
                        .await
                    {
                        Err(error) if self.follow(&error, &mut plan).await => {}
                        _ => break,
                    }
                }
                Ok(())
            }
        }
    }

    fn draw_plan(&mut self) -> Plan {
        let is_away = self.rng.u8(..5) < 2;
        let mut plan = Plan::new(
            if is_away { 1 - self.home } else { self.home },
            self.rng.bool(),
        );
        plan.consent.take_over.is_wanted = self.rng.u8(..10) < if is_away { 7 } else { 1 };
        plan
    }

    /// False if the manual forbids the start.
    async fn prepare(&mut self, plan: &Plan) -> bool {
        if self.is_blind_start(plan.bay) {
            return false;
        }
        self.make_way(plan).await;
        true
    }

    /// A restart, a take-over or a fail-back.
    async fn start_somewhere(&mut self) -> Result<()> {
        let mut plan = self.draw_plan();
        let may_go_bare = plan.bay == self.home && !plan.consent.take_over.is_wanted;
        let mut has_flash = !may_go_bare || self.rng.u8(..12) > 0;
        for _ in 0..self.rng.usize(1..7) {
            if !self.prepare(&plan).await {
                break;
            }
            match self.serve(plan.bay, &plan.consent, has_flash).await {
                Ok(()) if self.rng.u8(..4) > 0 => {
                    self.bring_up_standby(1 - plan.bay).await;
                    break;
                }
                Err(error) if self.follow(&error, &mut plan).await => has_flash = true,
                _ => break,
            }
        }
        Ok(())
    }
}
