//! Saves the superblocks, with the catalog of volumes as it stands in memory.

use std::sync::Arc;

use crate::Error;
use crate::engine::Engine;
use crate::flash::superblock::{CatalogEntry, Superblock};
use crate::state::State;
use crate::units::VolumeId;

impl State {
    pub fn catalog(&self) -> Vec<CatalogEntry> {
        self.volumes
            .iter()
            .map(|(_, volume)| volume.entry.clone())
            .collect()
    }
}

impl Engine {
    /// Does nothing without a working flash.
    pub async fn save_superblock(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        let mut guard = self.superblock.lock().await;
        let current =
            self.with(|state| Some((state.working_log()?.media.clone(), state.catalog())));
        let (Some(superblock), Some((media, catalog))) = (guard.as_mut(), current) else {
            return Ok(());
        };
        let catalog = Superblock::encode_catalog(&media.geometry, &catalog)?;
        change(superblock);
        for _ in 0..2 {
            let writes = superblock.next_copy(&catalog);
            self.write_flash(|| media.write_durably(writes.clone()))
                .await?;
            superblock.copy_written();
        }
        Ok(())
    }

    /// Changes a volume's catalog entry durably, or not at all. The caller holds `admin`.
    pub async fn change_entry(
        self: &Arc<Self>,
        id: VolumeId,
        change: impl FnOnce(&mut CatalogEntry),
    ) -> Result<(), Error> {
        let before = self.with(|state| {
            let mut entry = state.volumes[id].entry.clone();
            change(&mut entry);
            state.check_catalog_takes(&entry)?;
            Ok::<_, Error>(std::mem::replace(&mut state.volumes[id].entry, entry))
        })?;
        let saved = self.save_superblock(|_| {}).await;
        saved.inspect_err(|_| self.with(|state| state.volumes[id].entry = before))
    }
}

impl State {
    /// A catalog that did not fit would stop checkpoints, so nothing enters it unchecked.
    pub fn check_catalog_takes(&self, entry: &CatalogEntry) -> Result<(), Error> {
        let mut catalog = self.catalog();
        catalog.retain(|other| other.number != entry.number);
        catalog.push(entry.clone());
        self.check_catalog(catalog)
    }

    pub fn check_catalog(&self, catalog: Vec<CatalogEntry>) -> Result<(), Error> {
        match &self.log {
            Some(log) => Superblock::check_catalog(&log.media.geometry, catalog),
            None => Ok(()),
        }
    }
}
