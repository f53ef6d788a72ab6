//! Runs of events that single random steps would seldom line up. The rest of each is still random.

use std::time::Duration;

use anyhow::Result;

use crate::clients::{LONGEST_WAIT, Request};
use crate::disk::Trouble;
use crate::setup::{SECTORS, VOLUMES, pick};
use crate::site::{Crash, Link};
use crate::world::World;

impl World {
    pub async fn follow_a_plot(&mut self) -> Result<()> {
        let has_real_journal = self.site.setup.has_real_journal();
        match self.rng.u8(..if has_real_journal { 30 } else { 10 }) {
            0..5 => return self.fail_both_copies().await,
            5..7 => self.switch_over().await,
            7..9 => self.black_out_under_load().await,
            _ => return self.make_a_hole().await,
        }
        Ok(())
    }

    /// Durable writes in quick succession, each of which is a commit.
    fn start_burst(&mut self, writes: u64) {
        let (volume, first) = (self.rng.usize(..VOLUMES), self.rng.u64(..SECTORS));
        let sector = |number| (first + number * 9) % SECTORS;
        let write = |sector| Request::Write {
            sectors: sector..sector + 1,
            fua: true,
        };
        if let Some(serving) = &self.serving {
            serving.send(
                volume,
                (0..writes).map(sector).map(write).collect(),
                Duration::ZERO,
            );
        }
    }

    /// A take-over or a fail-back, by the manual.
    async fn switch_over(&mut self) {
        if self.rng.bool() {
            self.site
                .crash(self.site.setup.host_of(self.home), Crash::PowerCut);
        }
        self.stop().await;
        self.restore_in(1 - self.home).await;
    }

    /// The mirror's last writes are torn. It is called current again, and then it is needed.
    async fn black_out_under_load(&mut self) {
        self.wait_for_clients(Duration::from_secs(1)).await;
        let host = self.site.setup.host_of(1 - self.home);
        self.site.parts().hosts[host].fuse = Some((self.rng.u32(3..24), Crash::Blackout));
        self.start_burst(12);
        self.wait_for_clients(Duration::from_secs(1)).await;
        self.defuse().await;
        self.bring_up_standby(1 - self.home).await;
        self.restore_in(self.home).await;
        self.switch_over().await;
    }

    async fn make_a_hole(&mut self) -> Result<()> {
        self.wait_for_clients(Duration::from_secs(1)).await;
        self.start_burst(if self.site.setup.has_real_journal() {
            700
        } else {
            12
        });
        self.wait_for_clients(LONGEST_WAIT).await;
        self.site
            .crash(self.site.setup.host_of(self.home), Crash::PowerCut);
        let ssd = self.site.ssd_in(self.home);
        let bytes = ssd.rot(true, &mut self.rng);
        self.site.tell(format_args!(
            "{} loses {} journal records",
            ssd.name(),
            bytes.len()
        ));
        if self.rng.bool() {
            self.site.set_link(Link::Refuses);
        }
        self.observe();
        let started = self.serve(self.home, &Default::default(), true).await;
        self.start_reading_everything();
        started
    }

    /// So that the server goes on from the origins, unless a copy comes back in time.
    async fn fail_both_copies(&mut self) -> Result<()> {
        let (site, bay) = (self.site.clone(), self.home);
        self.wait_for_clients(Duration::from_secs(1)).await;
        // After a restart, DRAM has nothing that could stand in for the flash.
        if self.rng.bool() {
            self.stop().await;
            self.serve(bay, &Default::default(), true).await?;
        }
        let troubles = [
            Trouble::Dead,
            Trouble::Dead,
            Trouble::Missing,
            Trouble::FailsWrites,
            Trouble::Flaky,
        ];
        let [own, other] = [(); 2].map(|()| pick(&mut self.rng, &troubles));
        site.tell(format_args!("the flash and its mirror: {own:?}, {other:?}"));
        site.ssd_in(bay).afflict(own);
        match site.setup.host_of(1) == 1 && self.rng.bool() {
            true => site.set_link(pick(&mut self.rng, &[Link::Refuses, Link::Silent])),
            false => site.ssd_in(1 - bay).afflict(other),
        }
        if self.rng.u8(..3) == 0 {
            self.destroy(bay);
        }
        for _ in 0..3 {
            self.start_load();
            let time = Duration::from_secs(pick(&mut self.rng, &[1, 7, 13]));
            self.pass(time).await;
        }
        self.defuse().await;
        match self.rng.u8(..4) {
            0 => {
                self.change_ssd(bay, None);
                let attached = self.attach_flash().await;
                self.mend_everything();
                self.bring_up_standby(1 - bay).await;
                self.pass(Duration::from_secs(2)).await;
                return attached;
            }
            1 => {
                self.switch_over().await;
                self.start_load();
                self.wait_for_clients(Duration::from_secs(2)).await;
                self.switch_over().await;
            }
            _ => {}
        }
        Ok(())
    }
}
