//! Witnesses in the extended attributes of files, and in the metadata of Ceph images.

use std::fs::File;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use hotplate_device::is_on_local_filesystem;
use hotplate_rbd::RbdDevice;
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use rustix::io::Errno;

use super::blocking::blocking;
use super::ceph;
use crate::config::DeviceSpec;
use crate::devices::Opened;
use crate::machine::{Outcome, WitnessPlace};

const ATTRIBUTE: &str = "user.hotplate.witness";
const METADATA_KEY: &str = "hotplate.witness";
const MAX_BYTES: usize = 16 << 10;

/// Blocks.
pub fn place_of(origin: &Opened) -> Result<Option<Arc<dyn WitnessPlace>>> {
    Ok(match &origin.spec {
        DeviceSpec::Path(path) if path.is_file() => {
            let file = File::open(path).with_context(|| format!("cannot open {}", origin.spec))?;
            Some(Arc::new(Attribute {
                fences: is_on_local_filesystem(&file),
                file: Arc::new(file),
            }))
        }
        _ => ceph::held(&origin.identity)
            .map(|image| Arc::new(Metadata(Arc::downgrade(&image))) as _),
    })
}

struct Attribute {
    /// Its own descriptor, so that a rename does not matter.
    file: Arc<File>,
    fences: bool,
}

impl WitnessPlace for Attribute {
    fn describe(&self) -> String {
        format!("the extended attribute {ATTRIBUTE}")
    }

    fn fences(&self) -> bool {
        self.fences
    }

    fn read(&self) -> Outcome<'_, Option<Vec<u8>>> {
        let file = self.file.clone();
        blocking(move || {
            let mut text = vec![0; MAX_BYTES];
            match fgetxattr(&file, ATTRIBUTE, &mut text[..]) {
                Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => Ok(None),
                len => Ok(Some(text[..len?].to_vec())),
            }
        })
    }

    fn write(&self, text: String) -> Outcome<'_, bool> {
        let file = self.file.clone();
        blocking(move || {
            match fsetxattr(&file, ATTRIBUTE, text.as_bytes(), XattrFlags::empty()) {
                Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(false),
                written => written?,
            }
            file.sync_all()?;
            Ok(true)
        })
    }
}

struct Metadata(Weak<RbdDevice>);

impl WitnessPlace for Metadata {
    fn describe(&self) -> String {
        format!("the metadata {METADATA_KEY}")
    }

    fn fences(&self) -> bool {
        true
    }

    fn read(&self) -> Outcome<'_, Option<Vec<u8>>> {
        let image = self.0.clone();
        blocking(move || {
            let image = image.upgrade().context("the image is closed")?;
            Ok(image.metadata(METADATA_KEY)?.map(String::into_bytes))
        })
    }

    fn write(&self, text: String) -> Outcome<'_, bool> {
        let image = self.0.clone();
        blocking(move || {
            let image = image.upgrade().context("the image is closed")?;
            image.set_metadata(METADATA_KEY, &text)?;
            Ok(true)
        })
    }
}
