//! Where an origin keeps a witness, beside its bytes.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result};

use hotplate_device::{DeviceInfo, Likeness};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::devices::Opened;
use crate::machine::{Machine, WitnessPlace};
use crate::records::{Testimony, version_1};
use crate::state::Format;

const FORMAT: Format = Format {
    version: 2,
    if_damaged: "make sure which copy is current, and remove it",
};

pub struct Place {
    origin: Weak<Opened>,
    pub name: String,
    pub identity: String,
    info: DeviceInfo,
    /// Its file system has turned out to have no room for a witness.
    is_refused: AtomicBool,
    store: Arc<dyn WitnessPlace>,
}

impl Place {
    /// `None` for a block device, an NBD export and the like.
    pub async fn of(machine: &dyn Machine, origin: &Arc<Opened>) -> Result<Option<Self>> {
        Ok(machine.witness_place(origin).await?.map(|store| Self {
            origin: Arc::downgrade(origin),
            name: origin.spec.to_string(),
            identity: origin.identity.clone(),
            info: origin.device.info(),
            is_refused: AtomicBool::new(false),
            store,
        }))
    }

    /// While this is kept, so is the origin's lock. `None` once the origin has been closed.
    pub fn hold(&self) -> Option<Arc<Opened>> {
        self.origin.upgrade()
    }

    /// Whether our lock on the origin keeps out the servers of every machine.
    pub fn fences(&self) -> bool {
        self.store.fences()
    }

    pub async fn read(&self) -> Result<Option<Testimony>> {
        let read = async {
            let Some(text) = self.store.read().await? else {
                return Ok(None);
            };
            let testimony = FORMAT.decode_or_upgrade(&text, version_1::Testimony::upgraded)?;
            let is_its_own = self.info.likeness(&testimony.origin_identity) != Likeness::Other;
            anyhow::Ok(is_its_own.then_some(testimony))
        };
        (read.await).with_context(|| format!("cannot read {}", self.describe()))
    }

    /// Nothing of a read-only origin changes, so what its witness says of it stays true.
    pub fn can_be_written(&self) -> bool {
        !self.info.read_only && !self.is_refused.load(Relaxed)
    }

    /// Durably. False if the origin turns out to be unable to carry a witness.
    pub async fn write(&self, content: &Testimony) -> Result<bool> {
        let written = self.store.write(FORMAT.encode(content)?).await;
        let is_written = written.with_context(|| format!("cannot write {}", self.describe()))?;
        self.is_refused.store(!is_written, Relaxed);
        Ok(is_written)
    }

    fn describe(&self) -> String {
        format!("{} of {}", self.store.describe(), self.name)
    }
}
