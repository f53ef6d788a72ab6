//! Where an origin keeps a witness, beside its bytes.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result};

use super::witness::Testimony;
use crate::devices::Opened;
use crate::machine::{Machine, WitnessPlace};
use crate::state::Format;

const FORMAT: Format = Format {
    version: 1,
    if_damaged: "make sure which copy is current, and remove it",
};

pub struct Place {
    origin: Weak<Opened>,
    pub name: String,
    pub identity: String,
    /// Nothing of such an origin changes, so what its witness says of it stays true.
    is_read_only: bool,
    store: Arc<dyn WitnessPlace>,
}

impl Place {
    /// `None` for a block device, an NBD export and the like.
    pub async fn of(machine: &dyn Machine, origin: &Arc<Opened>) -> Result<Option<Self>> {
        Ok(machine.witness_place(origin).await?.map(|store| Self {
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
        self.store.fences()
    }

    pub async fn read(&self) -> Result<Option<Testimony>> {
        let read = async {
            let Some(text) = self.store.read().await? else {
                return Ok(None);
            };
            let testimony: Testimony = FORMAT.decode(&text)?;
            anyhow::Ok(Some(testimony).filter(|found| found.origin_identity == self.identity))
        };
        (read.await).with_context(|| format!("cannot read {}", self.describe()))
    }

    /// Durably. False if the origin turns out to be unable to carry a witness.
    pub async fn write(&self, content: &Testimony) -> Result<bool> {
        if self.is_read_only {
            return Ok(false);
        }
        let written = self.store.write(FORMAT.encode(content)?).await;
        written.with_context(|| format!("cannot write {}", self.describe()))
    }

    fn describe(&self) -> String {
        format!("{} of {}", self.store.describe(), self.name)
    }
}
