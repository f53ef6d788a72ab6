//! Getting an image from whoever had it last.
//!
//! The blocklist stops the last holder's writes. It does not stop its answers from its own cache,
//! so the image is only ours once that holder's lease has run out too.

use std::ffi::CStr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::connection::{Connection, Tenant};
use crate::holder::Observer;
use crate::librbd::{Image, Lock, Locker, Opening, Pool};
use crate::occupant::Holder;
use crate::tenancy::{Heartbeat, HeldLock};
use crate::{Problem, RbdUrl, Session};

/// On the header object from when a gateway has the lock until it gives it up in good order.
/// It names the one to fence even if somebody else has broken the lock.
const HOLDER_ATTRIBUTE: &CStr = c"hotplate.holder";
const PROBE_PERIOD: Duration = Duration::from_millis(200);
/// How long librbd may go on asking for a lock that another has taken since we found it free.
const RIVAL_PATIENCE: Duration = Duration::from_secs(2);
/// A free lock is refused now and then, when its holder lets go just after saying no.
const MAX_REFUSALS: u32 = 5;
/// A volume that was just removed may not have let go of its image yet.
const OWN_LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Claim<'a> {
    session: &'a Session,
    connection: &'a Arc<Connection>,
    url: &'a RbdUrl,
    view: &'a Image,
    id: String,
    header: String,
}

enum Attempt {
    Won(Image),
    /// Another client was quicker.
    Lost,
    Refused(io::Error),
}

/// Our hold on an image.
pub(crate) struct Hold {
    lock: Arc<HeldLock>,
    tenant: Tenant,
}

impl Hold {
    /// Closes the image, with nothing left for the next holder to fence.
    pub fn release(self, image: Image) {
        let header = self.lock.header.clone();
        drop(self.lock);
        let pool = &image.pool;
        if (pool.lock_on(&header)).is_ok_and(|lock| lock.is_held_by(&pool.cluster.client())) {
            let _then_we_are_fenced_needlessly = pool.remove_attribute(&header, HOLDER_ATTRIBUTE);
        }
        drop(image);
        drop(self.tenant);
    }
}

impl<'a> Claim<'a> {
    pub fn new(
        session: &'a Session,
        connection: &'a Arc<Connection>,
        url: &'a RbdUrl,
        view: &'a Image,
    ) -> io::Result<Self> {
        let id = view.id()?;
        Ok(Self {
            session,
            connection,
            url,
            view,
            header: format!("rbd_header.{id}"),
            id,
        })
    }

    /// An advisory lock is no obstacle to reading: it shows that no hotplate has the image.
    pub fn check_vacant(&self) -> Result<(), Problem> {
        match self.await_vacancy(false, &mut self.observer()) {
            Err(Problem::InUse(occupant)) if occupant.is_advisory() => Ok(()),
            vacancy => vacancy.map(drop),
        }
    }

    pub fn take(&self, wait: bool) -> Result<(Image, Hold), Problem> {
        let (pool, mut observer, mut refusals) = (&self.view.pool, self.observer(), 0);
        self.check_usable(self.view)?;
        loop {
            let silent = self.await_vacancy(wait, &mut observer)?;
            // Its first beat shows that we may write here, before anybody is blocklisted.
            let tenant = (self.session).move_in(self.connection, &self.url.pool, pool)?;
            if let Some(silent) = silent {
                self.fence(&silent, &observer)?;
                pool.break_lock(&self.header, &silent)?;
            }
            let image = Image::open(pool.clone(), Opening::Writable { id: &self.id })?;
            // The view shows the image as it was before the wait.
            self.check_usable(&image)?;
            match self.try_lock(image)? {
                Attempt::Won(image) => {
                    if let Some(lock) = self.sign(&observer)? {
                        tenant.tenancy.iter().for_each(|t| t.guard(&lock));
                        return Ok((image, Hold { lock, tenant }));
                    }
                }
                Attempt::Lost => refusals = 0,
                Attempt::Refused(_) if refusals < MAX_REFUSALS => refusals += 1,
                Attempt::Refused(cause) => return Err(Problem::LockRefused(cause)),
            }
            thread::sleep(PROBE_PERIOD);
        }
    }

    fn check_usable(&self, image: &Image) -> Result<(), Problem> {
        if !image.can_be_locked()? {
            return Err(Problem::NoLockFeature(self.url.image_spec()));
        }
        if image.is_non_primary()? {
            return Err(Problem::NotPrimary(self.url.image_spec()));
        }
        image.check_options()
    }

    /// Returns the holder that must be fenced, if there is one.
    fn await_vacancy(
        &self,
        wait: bool,
        observer: &mut Observer<'_>,
    ) -> Result<Option<Locker>, Problem> {
        let (started, mut announced) = (Instant::now(), None);
        loop {
            match observer.probe()? {
                Holder::Nobody => return Ok(None),
                Holder::Silent(locker) => return Ok(Some(locker)),
                Holder::Alive(who) if !wait => return Err(Problem::InUse(who)),
                Holder::Alive(who) if announced.as_ref() != Some(&who) => {
                    tracing::info!("waiting to take over {} from {who}", self.url);
                    announced = Some(who);
                }
                Holder::Ourselves if started.elapsed() > OWN_LOCK_PATIENCE => {
                    return Err(Problem::AlreadyOpen);
                }
                Holder::Alive(_) | Holder::Ourselves | Holder::NotKnownYet => {}
            }
            thread::sleep(PROBE_PERIOD);
        }
    }

    /// librbd cannot be called off, and never returns while a rival does not answer. So it waits
    /// on a thread of its own, which closes the image if nobody wants the outcome any more.
    fn try_lock(&self, image: Image) -> io::Result<Attempt> {
        let (report, outcome) = mpsc::sync_channel(0);
        let locking = move || drop(report.send(image.lock().map(|()| image)));
        let thread = thread::Builder::new().name("ceph-lock".into());
        thread.spawn(locking)?;
        loop {
            let refusal = match outcome.recv_timeout(RIVAL_PATIENCE) {
                Ok(Ok(image)) => return Ok(Attempt::Won(image)),
                Ok(Err(refusal)) => Some(refusal),
                Err(mpsc::RecvTimeoutError::Timeout) => None,
                Err(ended) => return Err(io::Error::other(ended)),
            };
            let lock = self.pool().lock_on(&self.header)?;
            if lock != Lock::Free && !lock.is_held_by(&self.connection.cluster.client()) {
                return Ok(Attempt::Lost);
            }
            if let Some(refusal) = refusal {
                return Ok(Attempt::Refused(refusal));
            }
        }
    }

    /// Afterwards that client can neither write nor answer.
    fn fence(&self, holder: &Locker, observer: &Observer<'_>) -> Result<(), Problem> {
        let (client, url) = (&holder.client, self.url);
        if !self.connection.fenced.lock().contains(client) {
            tracing::warn!("taking over {url}: blocklisting its last holder, {client}");
            let blocklisted = self.connection.cluster.blocklist(holder);
            blocklisted.map_err(|cause| Problem::CannotFence {
                client: client.clone(),
                address: holder.address.clone(),
                cause,
            })?;
            // This beat is its last, but may be newer than the one that was watched.
            if let Some(last) = Heartbeat::read(self.pool(), client)? {
                let passed = observer.silence(client, &last);
                thread::sleep(last.longest_lease().saturating_sub(passed));
            }
            self.connection.fenced.lock().insert(client.clone());
        }
        Ok(self.pool().remove(&Heartbeat::object(client))?)
    }

    /// With the lock in hand, fences the last holder unless it left in good order, and puts our
    /// name in its place. `None` if the lock was taken from us meanwhile.
    fn sign(&self, observer: &Observer<'_>) -> Result<Option<Arc<HeldLock>>, Problem> {
        let (pool, header, us) = (self.pool(), &self.header, self.connection.cluster.client());
        // Another may have blocklisted the last holder.
        self.connection.cluster.catch_up()?;
        if let Some(last) = self.last_signer()?.filter(|last| last.client != us) {
            self.fence(&last, observer)?;
        }
        let ours = match pool.lock_on(header)? {
            Lock::Managed(locker) if locker.client == us => locker,
            _ => return Ok(None),
        };
        let signature = serde_json::to_vec(&ours).map_err(io::Error::from)?;
        pool.set_attribute(header, HOLDER_ATTRIBUTE, &signature)?;
        Ok(Some(Arc::new(HeldLock {
            header: header.clone(),
            url: self.url.to_string(),
        })))
    }

    fn last_signer(&self) -> io::Result<Option<Locker>> {
        let (header, name) = (&self.header, HOLDER_ATTRIBUTE.to_string_lossy());
        let damaged = |error| {
            io::Error::other(format!(
                "the name of its last holder is damaged: {error}; once no other hotplate runs on \
                 it, run `rados rmxattr {header} {name}` in its pool"
            ))
        };
        let parse = |bytes: Vec<u8>| serde_json::from_slice(&bytes).map_err(damaged);
        let signature = self.pool().attribute(header, HOLDER_ATTRIBUTE)?;
        signature.map(parse).transpose()
    }

    fn observer(&self) -> Observer<'_> {
        Observer::new(self.connection, self.url, self.view, &self.header)
    }

    fn pool(&self) -> &Pool {
        &self.view.pool
    }
}
