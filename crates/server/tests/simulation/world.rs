//! One history's site, its running programs, and the passing of time.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use hotplate_flash::{Id, MirrorState};
use hotplate_server::standby::HeldCopy;

use crate::clients::{Request, Serving};
use crate::fencing::Fence;
use crate::model::Model;
use crate::process::Process;
use crate::setup::{SECTOR, SECTORS, VOLUMES, flash_name, origin_name, pick, volume_name};
use crate::site::{Link, Site};
use crate::truth::Truth;

/// How often each thing has happened.
pub type Tally = BTreeMap<String, u64>;

pub struct World {
    pub site: Arc<Site>,
    pub truth: Arc<Truth>,
    pub rng: Rng,
    pub serving: Option<Arc<Serving>>,
    pub standbys: [Option<(Arc<Process>, Arc<HeldCopy>)>; 2],
    /// The bay that the volumes were last served or drained from.
    pub home: usize,
    /// The caches that have been in use since the volumes last moved to another machine.
    pub caches_at_home: BTreeSet<Option<Id>>,
    /// The SSD that the last server had as its current mirror from its start on.
    pub known_mirror: Option<usize>,
    /// The mode of each volume in the configuration, which the operator keeps alike on both machines.
    pub declared: [Option<&'static str>; VOLUMES],
    pub fences: [Option<Fence>; VOLUMES],
    pub tally: Tally,
    crashes_seen: u64,
}

pub fn draw_mode(rng: &mut Rng) -> &'static str {
    pick(
        rng,
        &[
            "write-back",
            "write-back",
            "write-back",
            "write-back",
            "write-through",
            "write-around",
        ],
    )
}

impl World {
    pub fn new(site: Arc<Site>, rng: Rng) -> Self {
        Self {
            truth: Truth::new(site.clone()),
            site,
            rng,
            serving: None,
            standbys: Default::default(),
            home: 0,
            known_mirror: None,
            caches_at_home: BTreeSet::new(),
            declared: [Some("write-back"); VOLUMES],
            fences: Default::default(),
            tally: Tally::new(),
            crashes_seen: 0,
        }
    }

    pub fn count(&mut self, what: &str) {
        *self.tally.entry(what.to_owned()).or_default() += 1;
    }

    pub fn volume_keys(&self, volume: usize, mode: &str) -> [(&'static str, String); 6] {
        [
            ("name", volume_name(volume)),
            ("origin", origin_name(volume)),
            ("mode", mode.into()),
            ("write_cache", ["on", "auto", "on"][volume].into()),
            ("sequential_cutoff", ["off", "off", "16K"][volume].into()),
            ("max_dirty_age", self.site.setup.max_dirty_age.into()),
        ]
    }

    /// Puts in place the file for a server on this bay.
    pub fn configure(&self, bay: usize) {
        let setup = &self.site.setup;
        let (flash, mirror, host) = (
            flash_name(bay),
            setup.mirror_name(1 - bay),
            setup.host_of(bay),
        );
        let mut text = format!(
            "[cache]\nflash = '{flash}'\nflash_mirror = '{mirror}'\ndram = '{}'\n\
             on_mirror_loss = '{}'\nscrub_rate = 'off'\n",
            setup.dram, setup.on_mirror_loss
        );
        for (volume, mode) in self.declared.iter().enumerate() {
            let Some(mode) = mode else { continue };
            let size = ("origin_size", (SECTORS * SECTOR as u64).to_string());
            let size = Some(size).filter(|_| setup.has_origin_size && host == 0);
            text += "[[volume]]\n";
            for (key, value) in self.volume_keys(volume, mode).into_iter().chain(size) {
                writeln!(text, "{key} = '{value}'").unwrap();
            }
        }
        self.site.parts().hosts[host].configuration = text;
    }

    /// Brings the model up to date. To be called just before and after anything fails or is mended.
    pub fn observe(&mut self) {
        if let Some(ended) = self.serving.take_if(|serving| !serving.process.is_alive()) {
            ended.note_cache();
            self.truth.for_all(Model::crash);
        }
        let mut has_crashed = self.site.parts().crashes > self.crashes_seen;
        self.crashes_seen = self.site.parts().crashes;
        for standby in &mut self.standbys {
            has_crashed |= standby
                .take_if(|(process, _)| !process.is_alive())
                .is_some();
        }
        let ssds = self.site.ssds();
        // The sound twin of a damaged copy can be outrun at any time.
        if has_crashed || ssds.iter().any(|ssd| ssd.is_rotten()) {
            self.truth.assess_damage();
        }
        if let Some(serving) = &self.serving {
            serving.look_for_trouble();
            self.note_holes(serving.bay);
            let mirror = serving.server.cache().mirror_status();
            self.known_mirror
                .take_if(|_| mirror.is_none_or(|m| m.state != MirrorState::Current));
            self.caches_at_home.insert(*self.truth.last_cache.lock());
            (0..VOLUMES).for_each(|volume| serving.check_wait(volume));
        }
    }

    /// A mirror lacks the blocks that could not be read when it was filled.
    pub fn note_holes(&self, bay: usize) {
        for (from, to) in [(bay, 1 - bay), (1 - bay, bay)] {
            let fails_reads = self
                .site
                .ssd_in(from)
                .trouble()
                .is_some_and(|trouble| trouble.fails_some_reads());
            let is_rotten = self.site.ssd_in(from).is_rotten();
            self.site.ssd_in(to).facts().may_have_holes |= fails_reads || is_rotten;
        }
    }

    pub fn move_home(&mut self, bay: usize) {
        if self.site.setup.host_of(bay) != self.site.setup.host_of(self.home) {
            self.caches_at_home.clear();
        }
        self.home = bay;
    }

    pub async fn pass(&mut self, time: Duration) {
        self.pass_until(time, |_| false).await;
    }

    /// Says whether `is_done` came to hold in time.
    pub async fn pass_until(&mut self, time: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let (clock, mut pause) = (self.site.clock.clone(), Duration::from_millis(20));
        let end = clock.now() + time;
        loop {
            self.observe();
            if is_done(self) || clock.now() >= end {
                return is_done(self);
            }
            clock.sleep(pause.min(end - clock.now())).await;
            pause = (pause * 2).min(Duration::from_secs(2));
        }
    }

    pub async fn wait_for_clients(&mut self, time: Duration) -> bool {
        self.pass_until(time, |world| {
            world.serving.as_ref().is_none_or(|s| s.is_idle())
        })
        .await
    }

    /// A few requests for each volume, in the background.
    pub fn start_load(&mut self) {
        let Some(serving) = &self.serving else { return };
        let rng = &mut self.rng;
        for volume in 0..VOLUMES {
            let one_sector = |sector| Request::Write {
                sectors: sector..sector + 1,
                fua: true,
            };
            let requests = match rng.u8(..60) {
                // More ranges than a witness has room for, should they be lost.
                0 => Vec::from_iter((rng.u64(..4)..SECTORS).step_by(4).map(one_sector)),
                1..10 if self.site.setup.has_real_journal() => {
                    Vec::from_iter((0..SECTORS).map(one_sector))
                }
                10..16 => Request::for_everything(),
                _ => (0..rng.usize(..5)).map(|_| Request::draw(rng)).collect(),
            };
            let pause = if requests.len() > 9 {
                0
            } else {
                pick(rng, &[1, 20, 300])
            };
            serving.send(volume, requests, Duration::from_millis(pause));
        }
    }

    pub fn start_reading_everything(&self) {
        for (volume, serving) in (0..VOLUMES).zip(self.serving.iter().cycle()) {
            serving.send(volume, Request::for_everything(), Duration::ZERO);
        }
    }

    /// False if there was nothing to mend.
    pub fn mend_everything(&mut self) -> bool {
        self.observe();
        let ssds = self.site.ssds();
        let mut has_mended = self.site.parts().link != Link::Up;
        self.site.set_link(Link::Up);
        for disk in ssds.iter().chain(&self.site.origins) {
            has_mended |= disk.mend();
        }
        for host in &mut self.site.parts().hosts {
            has_mended |= std::mem::take(&mut host.folder_fails);
        }
        if has_mended {
            self.site.tell("everything is mended");
        }
        has_mended
    }

    /// A standby does not outlive its SSD's being pulled out. `None` is a blank one.
    pub fn change_ssd(&mut self, bay: usize, ssd: Option<usize>) {
        self.observe();
        self.standbys[bay]
            .iter()
            .for_each(|(process, _)| process.kill());
        match ssd {
            Some(ssd) => self.site.insert_ssd(bay, ssd),
            None => self.site.insert_blank_ssd(bay),
        }
        self.observe();
    }

    /// The SSDs that could be put back.
    pub fn shelf(&self) -> Vec<usize> {
        let parts = self.site.parts();
        let is_there = |ssd: &usize| !parts.bays.contains(ssd) && !parts.ssds[*ssd].is_destroyed();
        (0..parts.ssds.len()).filter(is_there).collect()
    }
}
