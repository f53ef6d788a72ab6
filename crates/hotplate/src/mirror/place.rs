//! Where an origin keeps a witness, beside its bytes. Everything here blocks.

use std::fs::File;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use hotplate_device::is_on_local_filesystem;
use hotplate_rbd::RbdDevice;
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use rustix::io::Errno;

use super::witness::Testimony;
use crate::config::DeviceSpec;
use crate::devices::Opened;
use crate::state::Format;

const ATTRIBUTE: &str = "user.hotplate.witness";
const METADATA_KEY: &str = "hotplate.witness";
const MAX_BYTES: usize = 16 << 10;
const FORMAT: Format = Format {
    version: 1,
    if_damaged: "make sure which copy is current, and remove it",
};

enum Store {
    /// Its own descriptor, so that a rename does not matter.
    Attribute(File),
    Metadata(Weak<RbdDevice>),
}

pub struct Place {
    origin: Weak<Opened>,
    pub name: String,
    pub identity: String,
    /// Nothing of such an origin changes, so what its witness says of it stays true.
    is_read_only: bool,
    store: Store,
}

impl Place {
    /// `None` for a block device, an NBD export and the like.
    pub fn of(origin: &Arc<Opened>) -> Result<Option<Self>> {
        let store = match &origin.spec {
            DeviceSpec::Path(path) if path.is_file() => {
                let file = File::open(path);
                Store::Attribute(file.with_context(|| format!("cannot open {}", origin.spec))?)
            }
            _ => match crate::ceph::held(&origin.identity) {
                Some(image) => Store::Metadata(Arc::downgrade(&image)),
                None => return Ok(None),
            },
        };
        Ok(Some(Self {
            origin: Arc::downgrade(origin),
            name: origin.spec.to_string(),
            identity: origin.identity.clone(),
            is_read_only: origin.device.info().read_only,
            store,
        }))
    }

    /// While this is kept, so is the origin's lock. `None` once the origin has been closed.
    pub fn hold(&self) -> Option<Arc<Opened>> {
        self.origin.upgrade()
    }

    /// Whether our lock on the origin keeps out the servers of every machine.
    pub fn fences(&self) -> bool {
        match &self.store {
            Store::Attribute(file) => is_on_local_filesystem(file),
            Store::Metadata(_) => true,
        }
    }

    pub fn read(&self) -> Result<Option<Testimony>> {
        let read = || {
            let Some(text) = self.read_text()? else {
                return Ok(None);
            };
            let testimony: Testimony = FORMAT.decode(&text)?;
            anyhow::Ok(Some(testimony).filter(|found| found.origin_identity == self.identity))
        };
        read().with_context(|| format!("cannot read {}", self.describe()))
    }

    fn read_text(&self) -> Result<Option<Vec<u8>>> {
        match &self.store {
            Store::Attribute(file) => {
                let mut text = vec![0; MAX_BYTES];
                match fgetxattr(file, ATTRIBUTE, &mut text[..]) {
                    Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => Ok(None),
                    len => Ok(Some(text[..len?].to_vec())),
                }
            }
            Store::Metadata(image) => {
                let image = image.upgrade().context("the image is closed")?;
                Ok(image.metadata(METADATA_KEY)?.map(String::into_bytes))
            }
        }
    }

    /// Durably. False if the origin turns out to be unable to carry a witness.
    pub fn write(&self, content: &Testimony) -> Result<bool> {
        if self.is_read_only {
            return Ok(false);
        }
        let text = FORMAT.encode(content)?;
        let write = || {
            match &self.store {
                Store::Attribute(file) => {
                    match fsetxattr(file, ATTRIBUTE, text.as_bytes(), XattrFlags::empty()) {
                        Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(false),
                        written => written?,
                    }
                    file.sync_all()?;
                }
                Store::Metadata(image) => {
                    let image = image.upgrade().context("the image is closed")?;
                    image.set_metadata(METADATA_KEY, &text)?;
                }
            }
            anyhow::Ok(true)
        };
        write().with_context(|| format!("cannot write {}", self.describe()))
    }

    fn describe(&self) -> String {
        match self.store {
            Store::Attribute(_) => format!("the extended attribute {ATTRIBUTE} of {}", self.name),
            Store::Metadata(_) => format!("the metadata {METADATA_KEY} of {}", self.name),
        }
    }
}
