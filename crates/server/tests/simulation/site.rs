//! The two machines, their SSDs, the origins that both reach, and the link between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use hotplate_device::{Device, Runtime};
use hotplate_flash::Mark;
use hotplate_net::CancellationToken;
use parking_lot::{Mutex, MutexGuard};

use crate::disk::Disk;
use crate::model::{ORIGINAL, contents};
use crate::process::Process;
use crate::setup::{Layout, SECTOR, SECTORS, Setup, VOLUMES};

pub struct Site {
    pub setup: Setup,
    pub clock: Arc<dyn Runtime>,
    pub origins: [Arc<Disk>; VOLUMES],
    is_verbose: bool,
    parts: Mutex<Parts>,
}

pub struct Parts {
    pub rng: Rng,
    pub hosts: [Host; 2],
    /// Every SSD that there has been, and the places among them of those that are in the bays.
    pub ssds: Vec<Arc<Disk>>,
    pub bays: [usize; 2],
    pub link: Link,
    pub standbys: [Option<Listening>; 2],
    pub processes: Vec<Arc<Process>>,
    locks: Vec<Weak<Lock>>,
    /// Counts the crashes that may have cost a standby's memory or an origin's.
    pub crashes: u64,
    pub story: Vec<String>,
}

#[derive(Default)]
pub struct Host {
    pub files: BTreeMap<String, Vec<u8>>,
    pub folder_fails: bool,
    pub configuration: String,
    /// The host crashes in so many more writes.
    pub fuse: Option<(u32, Crash)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Up,
    Refuses,
    Silent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    Kill,
    PowerCut,
    /// Of both machines and the origins.
    Blackout,
}

/// A standby that a primary can connect to.
#[derive(Clone)]
pub struct Listening {
    pub process: Arc<Process>,
    pub device: Arc<dyn Device>,
    /// The mark of its copy at its start, if an earlier standby's memory was lost under it.
    pub incomplete_at: Option<Mark>,
    /// Its present client, and what ends that one's connection.
    pub seat: Option<(Arc<Process>, CancellationToken)>,
}

/// Held until it is dropped, or its process ends.
pub struct Lock {
    what: String,
    holder: Arc<Process>,
    is_shared: bool,
}

impl Site {
    pub fn new(setup: Setup, clock: Arc<dyn Runtime>, rng: Rng, is_verbose: bool) -> Arc<Self> {
        let origin = |volume| {
            let origin = Disk::new(&format!("origin{volume}"), SECTORS * SECTOR as u64);
            origin
                .media
                .poke(0, &contents(volume, 0..SECTORS, ORIGINAL));
            origin
        };
        let ssd = |number| Disk::new(&format!("ssd-{number}"), setup.flash_bytes);
        let parts = Mutex::new(Parts {
            rng,
            hosts: Default::default(),
            ssds: vec![ssd(0), ssd(1)],
            bays: [0, 1],
            link: Link::Up,
            standbys: Default::default(),
            processes: Vec::new(),
            locks: Vec::new(),
            crashes: 0,
            story: Vec::new(),
        });
        let origins = std::array::from_fn(origin);
        Arc::new(Self {
            setup,
            clock,
            origins,
            is_verbose,
            parts,
        })
    }

    pub fn parts(&self) -> MutexGuard<'_, Parts> {
        self.parts.try_lock().expect("there is one thread")
    }

    pub fn ssds(&self) -> Vec<Arc<Disk>> {
        self.parts().ssds.clone()
    }

    pub fn ssd(&self, number: usize) -> Arc<Disk> {
        self.parts().ssds[number].clone()
    }

    /// The number of the SSD in each.
    pub fn bays(&self) -> [usize; 2] {
        self.parts().bays
    }

    pub fn tell(&self, line: impl std::fmt::Display) {
        let line = format!("{:9.3} {line}", self.clock.now().as_secs_f64());
        self.parts().story.push(line);
    }

    /// For a line that is only told when one seed is being repeated.
    pub fn trace(&self, line: impl FnOnce() -> String) {
        if self.is_verbose {
            self.tell(line());
        }
    }

    pub fn chance(&self, one_in: u32) -> bool {
        self.parts().rng.u32(..one_in) == 0
    }

    /// A pause of up to `most`.
    pub async fn dawdle(&self, most: Duration) {
        let share = self.parts().rng.f64();
        self.clock.sleep(most.mul_f64(share)).await;
    }

    pub fn ssd_in(&self, bay: usize) -> Arc<Disk> {
        self.ssd(self.bays()[bay])
    }

    pub fn insert_blank_ssd(&self, bay: usize) {
        let number = self.parts().ssds.len();
        let blank = Disk::new(&format!("ssd-{number}"), self.setup.flash_bytes);
        self.parts().ssds.push(blank);
        self.insert_ssd(bay, number);
    }

    /// The SSD that was there loses its power, and goes on the shelf.
    pub fn insert_ssd(&self, bay: usize, number: usize) {
        self.tell(format_args!("ssd-{number} goes into bay {bay}"));
        self.ssd_in(bay).cut_power(self.clock.random());
        self.parts().bays[bay] = number;
    }

    pub fn start_process(&self, host: usize) -> Arc<Process> {
        let (process, mut parts) = (Process::new(host, self.clock.clone()), self.parts());
        parts.processes.retain(|process| process.is_alive());
        parts.processes.push(process.clone());
        process
    }

    pub fn standby(&self, bay: usize) -> Option<Listening> {
        let standby = self.parts().standbys[bay].clone();
        standby.filter(|standby| standby.process.is_alive())
    }

    /// For a server on this bay.
    pub fn reaches_mirror(&self, bay: usize) -> bool {
        let link = self.parts().link;
        self.setup.layout == Layout::SecondSsd
            || (link == Link::Up && self.standby(1 - bay).is_some())
    }

    /// `None` if somebody else has it.
    pub fn lock(&self, what: String, holder: &Arc<Process>, is_shared: bool) -> Option<Arc<Lock>> {
        let mut parts = self.parts();
        parts
            .locks
            .retain(|lock| lock.upgrade().is_some_and(|lock| lock.holder.is_alive()));
        let conflicts = |lock: Arc<Lock>| lock.what == what && !(lock.is_shared && is_shared);
        if parts.locks.iter().filter_map(Weak::upgrade).any(conflicts) {
            return None;
        }
        let lock = Arc::new(Lock {
            what,
            holder: holder.clone(),
            is_shared,
        });
        parts.locks.push(Arc::downgrade(&lock));
        Some(lock)
    }

    pub fn is_locked_by(&self, disk: &Disk, process: &Arc<Process>) -> bool {
        let (what, locks) = (format!("{} for 0", disk.name()), self.parts().locks.clone());
        let mut held = locks.iter().filter_map(Weak::upgrade);
        held.any(|lock| lock.what == what && Arc::ptr_eq(&lock.holder, process))
    }

    /// Called as a host begins any write. Its crash may then come while that is in flight.
    pub fn count_write(self: &Arc<Self>, host: usize) {
        let due = self.parts().hosts[host].fuse.take_if(|(left, _)| {
            *left -= 1;
            *left == 0
        });
        let Some((_, crash)) = due else { return };
        let site = self.clone();
        self.clock.spawn(Box::pin(async move {
            site.dawdle(site.setup.flash_delay / 4).await;
            site.crash(host, crash);
        }));
    }

    pub fn crash(&self, host: usize, crash: Crash) {
        self.tell(format_args!("{crash:?} of machine {host}"));
        let is_hit = |other: usize| other == host || crash == Crash::Blackout;
        let processes = self.parts().processes.clone();
        processes
            .iter()
            .filter(|p| is_hit(p.host))
            .for_each(|process| process.kill());
        self.parts().crashes += 1;
        let bays = (0..2).filter(|&bay| crash != Crash::Kill && is_hit(self.setup.host_of(bay)));
        let origins = self.origins.iter().filter(|_| crash == Crash::Blackout);
        for disk in bays.map(|bay| self.ssd_in(bay)).chain(origins.cloned()) {
            disk.cut_power(self.clock.random());
        }
    }

    pub fn set_link(&self, link: Link) {
        let mut parts = self.parts();
        parts.link = link;
        let seats = parts
            .standbys
            .iter()
            .flatten()
            .filter_map(|s| s.seat.as_ref());
        seats
            .filter(|_| link == Link::Refuses)
            .for_each(|(_, connection)| connection.cancel());
    }

    /// Ends everything, so that no circle of references is left.
    pub fn close(&self) {
        let processes = std::mem::take(&mut self.parts().processes);
        processes.iter().for_each(|process| process.kill());
        let standbys = std::mem::take(&mut self.parts().standbys);
        drop(standbys);
    }
}
