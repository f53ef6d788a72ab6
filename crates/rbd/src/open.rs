//! Opening an image, and taking it if it is to be held.

use std::sync::Arc;

use crate::librbd::{Image, Opening, Pool};
use crate::takeover::Claim;
use crate::{Access, OpenError, Problem, RbdDevice, RbdUrl, Session};

impl Session {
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
}
