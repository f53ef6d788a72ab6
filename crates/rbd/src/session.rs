//! The connections of one process. Images with the same login share one, so that a single
//! blocklist entry fences them all.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::librbd::{Cluster, Image, Opening, Pool};
use crate::takeover::Claim;
use crate::tenancy::Tenancy;
use crate::url::{Login, PoolName};
use crate::{Lease, OpenError, Problem, RbdDevice, RbdUrl};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reads whatever is there, whoever holds the image.
    Peek,
    /// Reads an image that no living client holds.
    Read,
    /// Holds an image that no living client holds, and fences one that has gone silent.
    Hold,
    /// `Hold`, after waiting for as long as the present holder lives.
    WaitAndHold,
}

pub struct Session {
    pub(crate) lease: Arc<Lease>,
    lease_length: Mutex<Duration>,
    connections: Mutex<Vec<(Login, Weak<Connection>)>>,
}

pub(crate) struct Connection {
    pub cluster: Arc<Cluster>,
    /// The clients that are blocklisted and whose lease has run out.
    pub fenced: Mutex<HashSet<String>>,
    /// Locked while one starts or ends, since its successor writes the same object.
    tenancies: Mutex<Vec<(PoolName, Arc<Tenancy>)>>,
}

/// One image's share in a tenancy, which ends with the last.
pub(crate) struct Tenant {
    connection: Arc<Connection>,
    pub tenancy: Option<Arc<Tenancy>>,
}

impl Session {
    pub const DEFAULT_LEASE: Duration = Duration::from_secs(5);

    /// `on_loss` is told why, once, when the process is fenced, and before any request fails of it.
    pub fn new(on_loss: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self {
            lease: Arc::new(Lease::new(on_loss)),
            lease_length: Mutex::new(Self::DEFAULT_LEASE),
            connections: Mutex::default(),
        }
    }

    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// For the pools in which no image is held yet.
    pub fn set_lease_length(&self, length: Duration) {
        *self.lease_length.lock() = length;
    }

    /// Blocks, also for as long as the image's pool is down.
    pub fn open(&self, url: &RbdUrl, access: Access) -> Result<RbdDevice, OpenError> {
        self.try_open(url, access)
            .map_err(|problem| OpenError::new(url, problem))
    }

    fn try_open(&self, url: &RbdUrl, access: Access) -> Result<RbdDevice, Problem> {
        self.lease.check_not_lost()?;
        let connection = self.connect(&url.login)?;
        let pool = Arc::new(Pool::open(connection.cluster.clone(), &url.pool)?);
        let view = Image::open(pool, Opening::ReadOnly { name: &url.image })?;
        if !view.can_be_locked()? {
            return Err(Problem::NoLockFeature(url.image_spec()));
        }
        let claim = Claim::new(self, &connection, url, &view)?;
        let (image, hold) = match access {
            Access::Peek => (view, None),
            Access::Read => claim.check_vacant().map(|()| (view, None))?,
            Access::Hold | Access::WaitAndHold => {
                let (image, hold) = claim.take(access == Access::WaitAndHold)?;
                (image, Some(hold))
            }
        };
        Ok(RbdDevice::new(url, image, hold, self.lease.clone())?)
    }

    fn connect(&self, login: &Login) -> Result<Arc<Connection>, Problem> {
        let mut connections = self.connections.lock();
        connections.retain(|(_, connection)| connection.strong_count() > 0);
        let mut same = connections.iter().filter(|(theirs, _)| theirs == login);
        if let Some(connection) = same.find_map(|(_, connection)| connection.upgrade()) {
            return Ok(connection);
        }
        let connection = Arc::new(Connection {
            cluster: Arc::new(Cluster::connect(login)?),
            fenced: Mutex::default(),
            tenancies: Mutex::default(),
        });
        connections.push((login.clone(), Arc::downgrade(&connection)));
        Ok(connection)
    }

    pub(crate) fn move_in(
        &self,
        connection: &Arc<Connection>,
        name: &PoolName,
        pool: &Arc<Pool>,
    ) -> io::Result<Tenant> {
        let mut tenancies = connection.tenancies.lock();
        let tenancy = match tenancies.iter().find(|(theirs, _)| theirs == name) {
            Some((_, tenancy)) => tenancy.clone(),
            None => {
                let (lease, length) = (self.lease.clone(), *self.lease_length.lock());
                let tenancy = Tenancy::start(pool.clone(), name.pool.clone(), lease, length)?;
                let tenancy = Arc::new(tenancy);
                tenancies.push((name.clone(), tenancy.clone()));
                tenancy
            }
        };
        Ok(Tenant {
            connection: connection.clone(),
            tenancy: Some(tenancy),
        })
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        let mut tenancies = self.connection.tenancies.lock();
        self.tenancy = None;
        tenancies.retain(|(_, tenancy)| Arc::strong_count(tenancy) > 1);
    }
}
