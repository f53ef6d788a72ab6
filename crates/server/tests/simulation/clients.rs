//! A client for each volume of a running server, and which of its errors and waits are excused.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use hotplate_device::Runtime;
use hotplate_export::{Client, IoError};
use hotplate_flash::{Id, MirrorState};
use hotplate_server::server::Server;
use parking_lot::Mutex;

use crate::model::contents;
use crate::process::Process;
use crate::setup::{OriginKind, SECTOR, SECTORS, VOLUMES, pick, volume_name};
use crate::site::Site;
use crate::truth::Truth;

/// The longest that a request may take while one copy and its own origin are sound.
pub const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// How long trouble may be felt after it has been mended.
const AFTERMATH: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub enum Request {
    Write { sectors: Range<u64>, fua: bool },
    Read(Range<u64>),
    Flush,
}

impl Request {
    /// In pieces, so that one lost range does not hide the rest.
    pub fn for_everything() -> Vec<Self> {
        Vec::from_iter((0..SECTORS).step_by(32).map(|at| Self::Read(at..at + 32)))
    }

    pub fn draw(rng: &mut Rng) -> Self {
        let (start, len) = match rng.u8(..3) {
            0 => (rng.u64(..SECTORS), rng.u64(1..12)),
            _ => (rng.u64(..SECTORS / 8) * 8, pick(rng, &[8, 8, 16, 64])),
        };
        let sectors = start..SECTORS.min(start + len);
        match rng.u8(..10) {
            0..5 => Self::Write {
                sectors,
                fua: rng.bool(),
            },
            5..8 => Self::Read(sectors),
            _ => Self::Flush,
        }
    }
}

pub struct Serving {
    pub bay: usize,
    pub process: Arc<Process>,
    pub server: Arc<Server>,
    site: Arc<Site>,
    truth: Arc<Truth>,
    seats: [Mutex<Seat>; VOLUMES],
    awaits_records: AtomicBool,
}

#[derive(Default)]
struct Seat {
    is_taken: bool,
    errors: u64,
    /// When the request in flight began.
    began: Option<Duration>,
    /// The last moment at which something that it needs was failing.
    troubled: Option<Duration>,
}

impl Serving {
    pub fn new(
        bay: usize,
        process: Arc<Process>,
        server: Arc<Server>,
        site: Arc<Site>,
        truth: Arc<Truth>,
    ) -> Arc<Self> {
        Arc::new(Self {
            bay,
            process,
            server,
            site,
            truth,
            seats: Default::default(),
            awaits_records: false.into(),
        })
    }

    pub fn serves(&self, volume: usize) -> bool {
        self.server.volume(&volume_name(volume)).is_ok()
    }

    pub fn is_idle(&self) -> bool {
        !self.process.is_alive() || self.seats.iter().all(|seat| !seat.lock().is_taken)
    }

    /// Makes the requests in the background, unless the volume's client is still busy.
    pub fn send(self: &Arc<Self>, volume: usize, requests: Vec<Request>, pause: Duration) {
        let Ok(served) = self.server.volume(&volume_name(volume)) else {
            return;
        };
        if std::mem::replace(&mut self.seats[volume].lock().is_taken, true) {
            return;
        }
        let (this, client) = (self.clone(), served.client("simulated"));
        self.process.spawn(Box::pin(async move {
            for request in requests {
                this.site.dawdle(pause).await;
                if !this.serves(volume) || !this.make(&client, volume, &request).await {
                    break;
                }
            }
            this.seats[volume].lock().is_taken = false;
        }));
    }

    /// False once the volume is no longer served.
    async fn make(&self, client: &Client, volume: usize, request: &Request) -> bool {
        let (model, offset) = (
            || self.truth.model(volume),
            |sectors: &Range<u64>| sectors.start * SECTOR as u64,
        );
        self.seats[volume].lock().began = Some(self.site.clock.now());
        let outcome = match request {
            Request::Write { sectors, fua } => {
                let value = model().begin_write(sectors);
                let data = contents(volume, sectors.clone(), value);
                let written = client.write_slice(offset(sectors), &data, *fua).await;
                written.map(|()| model().end_write(sectors, value, *fua))
            }
            Request::Read(sectors) => {
                let read = client
                    .read(offset(sectors), sectors.clone().count() * SECTOR)
                    .await;
                read.map(|data| model().check_read(sectors.start, &data.concat()))
            }
            Request::Flush => client.flush().await.map(|()| model().flush()),
        };
        self.site
            .trace(|| format!("v{volume} {request:?}: {outcome:?}"));
        self.look_for_trouble();
        match &outcome {
            Ok(()) | Err(IoError::Closed) => {}
            Err(_) if self.has_holes(volume) => {
                model().expose();
                model().is_tainted = true;
            }
            // A damaged copy has passed its holes on, and the twin that might fill them is away.
            Err(_) if model().is_tainted && !self.is_paired() => {}
            Err(IoError::Lost { offset }) => model().check_lost(*offset),
            Err(error) => assert!(
                self.is_excused(volume),
                "v{volume} fails {request:?} for no reason: {error}"
            ),
        }
        self.check_wait(volume);
        self.seats[volume].lock().errors += u64::from(outcome.is_err());
        self.seats[volume].lock().began = None;
        !matches!(outcome, Err(IoError::Closed))
    }

    fn is_paired(&self) -> bool {
        let mirror = self.server.cache().mirror_status();
        mirror.is_some_and(|mirror| mirror.state == MirrorState::Current)
    }

    fn has_holes(&self, volume: usize) -> bool {
        let lacks_some = |ssd: usize| {
            let may_have_holes = self.site.ssd(ssd).facts().may_have_holes;
            may_have_holes && self.truth.count_on(&[ssd], volume).1 > 0
        };
        self.site.bays().into_iter().any(lacks_some)
    }

    fn is_excused(&self, volume: usize) -> bool {
        let seat = self.seats[volume].lock();
        seat.troubled
            .zip(seat.began)
            .is_some_and(|(troubled, began)| began <= troubled + AFTERMATH)
    }

    /// The wait counts from the end of the last trouble.
    pub fn check_wait(&self, volume: usize) {
        let seat = self.seats[volume].lock();
        let Some(began) = seat.began.filter(|_| self.process.is_alive()) else {
            return;
        };
        let waited = self.site.clock.now() - began.max(seat.troubled.unwrap_or_default());
        assert!(
            waited <= LONGEST_WAIT,
            "a request of v{volume} has waited {waited:?} for no reason"
        );
    }

    /// To be called just before and after anything fails or is mended.
    pub fn look_for_trouble(&self) {
        if !self.process.is_alive() {
            return;
        }
        let (site, cache) = (&self.site, self.server.cache());
        let flash_is_sound = site.ssd_in(self.bay).is_sound() && self.is_own_flash();
        let mirror_is_sound = site.reaches_mirror(self.bay)
            && self.has_its_mirror()
            && site.ssd_in(1 - self.bay).is_sound();
        let (leads, is_paired) = (cache.mirror_status()).map_or((false, false), |mirror| {
            (mirror.leads, mirror.state == MirrorState::Current)
        });
        let has_sound_copy =
            (flash_is_sound && (!leads || is_paired)) || (mirror_is_sound && (leads || is_paired));
        let is_exposed = self.is_rescuing() || (cache.has_working_copy() && !has_sound_copy);
        self.note_cache();

        // Only a change of the copies needs the records, and one witness is enough for it.
        let is_failing = |volume: usize| !site.origins[volume].is_sound();
        let attached = cache.volumes();
        let is_attached = |v| {
            attached
                .iter()
                .any(|volume| volume.name() == volume_name(v))
        };
        let witnessed =
            (0..VOLUMES).filter(|&v| site.setup.origins[v] != OriginKind::Disk && is_attached(v));
        let witnesses = Vec::from_iter(witnessed.map(is_failing));
        let folder_fails = site.parts().hosts[self.process.host].folder_fails;
        let records_fail =
            folder_fails || (witnesses.contains(&true) && !witnesses.contains(&false));
        let needs_records = !(is_paired && flash_is_sound && mirror_is_sound) || folder_fails;
        // A change that has begun goes on waiting for them.
        let awaits_records = records_fail && (needs_records || self.awaits_records.load(Relaxed));
        self.awaits_records.store(awaits_records, Relaxed);
        for volume in 0..VOLUMES {
            if is_exposed {
                self.truth.model(volume).expose();
            }
            if is_exposed || is_failing(volume) || awaits_records {
                self.seats[volume].lock().troubled = Some(site.clock.now());
            }
        }
    }

    pub fn note_cache(&self) {
        let cache = self.server.cache();
        let cache = cache.id().map(Id).filter(|_| cache.has_working_copy());
        *self.truth.last_cache.lock() = cache;
        for volume in (0..VOLUMES).filter(|&volume| self.serves(volume)) {
            self.truth.model(volume).last_cache = cache;
        }
    }

    pub fn is_rescuing(&self) -> bool {
        self.server.cache().is_rescuing()
    }

    pub fn errors(&self) -> u64 {
        self.seats.iter().map(|seat| seat.lock().errors).sum()
    }

    fn has_its_mirror(&self) -> bool {
        let holder = self
            .site
            .standby(1 - self.bay)
            .map_or(self.process.clone(), |standby| standby.process);
        self.site
            .is_locked_by(&self.site.ssd_in(1 - self.bay), &holder)
    }

    /// False once the SSD that the server has open has been pulled out.
    fn is_own_flash(&self) -> bool {
        self.site
            .is_locked_by(&self.site.ssd_in(self.bay), &self.process)
    }
}
