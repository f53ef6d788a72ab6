//! The volumes' attributes, such as their reservations, for when the flash is another or none.
//!
//! They have a file of their own, since a change of the rest of the state may wait for any origin.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use hotplate_flash::{Attributes, Id};
use parking_lot::Mutex;

use super::Format;
use crate::machine::Folder;

const FILE: &str = "attributes.json";
const FORMAT: Format = Format {
    version: 1,
    if_damaged: "restore it, or remove it if no host is fenced by a SCSI reservation",
};

pub struct AttributeFile {
    folder: Arc<dyn Folder>,
    /// What is on disk, by volume id.
    stored: Mutex<BTreeMap<Id, Attributes>>,
    writing: tokio::sync::Mutex<()>,
}

impl AttributeFile {
    pub(super) async fn read(folder: Arc<dyn Folder>) -> Result<Self> {
        let reading = async {
            folder
                .read(FILE)
                .await?
                .map(|text| FORMAT.decode(&text))
                .transpose()
        };
        let stored = reading
            .await
            .with_context(|| format!("cannot read {}", folder.path().join(FILE).display()))?;
        Ok(Self {
            stored: Mutex::new(stored.unwrap_or_default()),
            writing: Default::default(),
            folder,
        })
    }

    pub fn get(&self, volume: Id) -> Attributes {
        self.stored.lock().get(&volume).cloned().unwrap_or_default()
    }

    /// Durably takes over those that are later than its own.
    pub async fn learn(&self, mut news: Vec<(Id, Attributes)>) -> Result<()> {
        let _turn = self.writing.lock().await;
        news.retain(|(volume, attributes)| attributes.is_later_than(&self.get(*volume)));
        if news.is_empty() {
            return Ok(());
        }
        let mut all = self.stored.lock().clone();
        all.extend(news);
        let written = self.folder.replace(FILE, FORMAT.encode(&all)?.into()).await;
        written
            .with_context(|| format!("cannot write {}", self.folder.path().join(FILE).display()))?;
        *self.stored.lock() = all;
        Ok(())
    }
}
