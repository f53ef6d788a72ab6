//! The connections of one process. Images with the same login share one, so that a single
//! blocklist entry fences them all.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::connection::{Connection, Tenant};
use crate::librbd::{Cluster, Pool};
use crate::tenancy::Tenancy;
use crate::url::{Login, PoolName};
use crate::{Lease, Problem};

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

    pub(crate) fn connect(&self, login: &Login) -> Result<Arc<Connection>, Problem> {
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
