//! One login to a cluster, and its pools.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::librbd::Cluster;
use crate::tenancy::Tenancy;
use crate::url::PoolName;

pub(crate) struct Connection {
    pub cluster: Arc<Cluster>,
    /// The clients that are blocklisted and whose lease has run out.
    pub fenced: Mutex<HashSet<String>>,
    /// Locked while one starts or ends, since its successor writes the same object.
    pub(crate) tenancies: Mutex<Vec<(PoolName, Arc<Tenancy>)>>,
}

/// One image's share in a tenancy, which ends with the last.
pub(crate) struct Tenant {
    pub(crate) connection: Arc<Connection>,
    pub tenancy: Option<Arc<Tenancy>>,
}

impl Drop for Tenant {
    fn drop(&mut self) {
        let mut tenancies = self.connection.tenancies.lock();
        self.tenancy = None;
        tenancies.retain(|(_, tenancy)| Arc::strong_count(tenancy) > 1);
    }
}
