//! A device that this process has opened.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::{Device, Footprint, Likeness};

use crate::config::DeviceSpec;
use crate::records::{Record, Records};
use crate::status::VolatileDevice;

/// Starts the identity of every simulated device.
pub const SIMULATED: &str = "sim:";

/// How long clients wait for a mirror that does not answer.
pub const MIRROR_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    Read,
    Write,
    /// For a read-only volume, which may still have data to destage.
    WriteIfPossible,
    /// Like `Write`, but a lost connection stays lost.
    Mirror,
}

pub struct Opened {
    pub device: Arc<dyn Device>,
    pub spec: DeviceSpec,
    pub identity: String,
    /// Such as "the flash".
    pub(crate) role: String,
    pub(crate) footprint: Option<Footprint>,
    pub(crate) volatile: Option<VolatileDevice>,
}

impl Opened {
    /// The record of this device as an origin. An identity that proves nothing needs the path too.
    pub fn record_among<'a>(&self, records: &'a Records) -> Option<&'a Record> {
        let info = self.device.info();
        let is_it = |record: &&Record| match info.likeness(&record.origin_identity) {
            Likeness::Same => true,
            Likeness::Alike => {
                record.origin_identity == self.identity || self.is_named(&record.origin)
            }
            Likeness::Unknown | Likeness::Other => false,
        };
        records
            .iter()
            .filter(is_it)
            .max_by_key(|record| record.custody.mark)
    }

    /// Whether `name` leads to this device, or to one that overlaps it.
    pub fn is_named(&self, name: &str) -> bool {
        match name.parse() {
            Ok(DeviceSpec::Path(path)) => self.is_at(&path),
            other => other.is_ok_and(|spec| spec == self.spec),
        }
    }

    /// Only a device of the local machine has a footprint, so no other makes this look at a path.
    pub(crate) fn is_at(&self, path: &Path) -> bool {
        let overlaps =
            |ours: &Footprint| Footprint::of(path).is_ok_and(|there| ours.overlaps(&there));
        match &self.footprint {
            Some(ours) => overlaps(ours),
            None => matches!(&self.spec, DeviceSpec::Path(ours) if ours == path),
        }
    }
}
