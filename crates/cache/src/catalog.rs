//! Saves the superblocks of the flash and its mirror, with the catalog as it stands in memory.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::Engine;
use crate::flash::media::Media;
use crate::flash::superblock::{CatalogEntry, Superblock, Turns};
use crate::state::State;
use crate::units::VolumeId;
use crate::{Error, IoError, Pairing, Role};

const LEDGER_RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Superblocks {
    /// `None` with no flash.
    pub own: Option<Superblock>,
    /// As last saved. After a flash failure the one in memory no longer matches the slots.
    pub catalog: Vec<CatalogEntry>,
    pub mirror_turns: Turns,
    /// What the ledger was last told. `None` if it is yet to be told.
    pub mirror_is_current: Option<bool>,
}

impl Superblocks {
    pub async fn write_mirror(
        &mut self,
        mirror: &Media,
        role: Role,
        catalog: &[u8],
    ) -> Result<(), IoError> {
        let Some(own) = &self.own else { return Ok(()) };
        let mut superblock = Superblock {
            role,
            turns: self.mirror_turns,
            ..own.clone()
        };
        let written = superblock.write(mirror, catalog).await;
        self.mirror_turns = superblock.turns;
        written
    }
}

impl Engine {
    /// Does nothing without a working flash.
    pub async fn save_superblock(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        let superblocks = &mut *self.superblocks.lock().await;
        let current =
            self.with(|state| Some((state.working_log()?.media.clone(), state.catalog())));
        let (Some(own), Some((media, catalog))) = (&mut superblocks.own, current) else {
            return Ok(());
        };
        let encoded = Superblock::encode_catalog(&media.geometry, &catalog)?;
        superblocks.catalog = catalog;
        let catalog = encoded;
        change(own);
        loop {
            let current = self.with(|state| state.mirror_is_current());
            if !current {
                self.tell_ledger(superblocks, false).await;
            }
            let own = superblocks.own.as_mut().expect("checked above");
            own.role = if current { Role::Primary } else { Role::Alone };
            for _ in 0..2 {
                let writes = own.next_copy(&catalog);
                self.write_flash(|| media.write_durably(writes.clone()))
                    .await?;
                own.copy_written();
            }
            if let Some(mirror) = media.mirror() {
                let role = if current {
                    Role::Mirror
                } else {
                    Role::Incomplete
                };
                self.check_mirror(
                    &mirror,
                    superblocks.write_mirror(&mirror, role, &catalog).await,
                );
            }
            if current && self.with(|state| state.mirror_is_current()) {
                self.tell_ledger(superblocks, true).await;
            }
            let settled = self.with(|state| {
                state.mirror_loss_unrecorded &= current;
                !state.mirror_loss_unrecorded
            });
            if settled {
                return Ok(());
            }
        }
    }

    /// After the flash has failed: tells the mirror that a volume has gone on without the cache.
    pub async fn outdate_on_mirror(self: &Arc<Self>, id: VolumeId) {
        // An operator may have taken the mirror over, now that the flash is dead.
        self.look_at_mirror().await;
        let superblocks = &mut *self.superblocks.lock().await;
        let (media, unique_id, current) = self.with(|state| {
            state.volumes[id].entry.outdated = true;
            (
                state.media(),
                state.volumes[id].entry.id,
                state.mirror_is_current(),
            )
        });
        for entry in &mut superblocks.catalog {
            entry.outdated |= entry.id == unique_id;
        }
        if let Some(mirror) = media.and_then(|media| media.mirror()).filter(|_| current) {
            let catalog = Superblock::encode_catalog(&mirror.geometry, &superblocks.catalog)
                .expect("room was kept for the mark");
            self.check_mirror(
                &mirror,
                superblocks
                    .write_mirror(&mirror, Role::Mirror, &catalog)
                    .await,
            );
        }
        if !self.with(|state| state.mirror_is_current()) {
            self.tell_ledger(superblocks, false).await;
        }
    }

    /// That the mirror is stale must be known before anything more is promised, so that waits.
    async fn tell_ledger(&self, superblocks: &mut Superblocks, mirror_is_current: bool) {
        let (Some(ledger), Some(own)) = (&self.ledger, &superblocks.own) else {
            return;
        };
        let pairing = Pairing {
            cache_id: own.cache_id,
            epoch: own.epoch,
            mirror_is_current,
            revision: own.revision(),
        };
        while superblocks.mirror_is_current != Some(mirror_is_current) {
            superblocks.mirror_is_current = None;
            match ledger.record_pairing(pairing).await {
                Ok(()) => superblocks.mirror_is_current = Some(mirror_is_current),
                Err(error) => {
                    tracing::error!("cannot record the state of the mirror: {error}");
                    if mirror_is_current {
                        return;
                    }
                    self.runtime.sleep(LEDGER_RETRY).await;
                }
            }
        }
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
            let mut catalog = state.catalog();
            catalog.retain(|other| other.number != entry.number);
            catalog.push(entry.clone());
            state.check_catalog(catalog)?;
            Ok::<_, Error>(std::mem::replace(&mut state.volumes[id].entry, entry))
        })?;
        let saved = self.save_superblock(|_| {}).await;
        saved.inspect_err(|_| self.with(|state| state.volumes[id].entry = before))
    }
}

impl State {
    pub fn catalog(&self) -> Vec<CatalogEntry> {
        self.volumes
            .iter()
            .map(|(_, volume)| volume.entry.clone())
            .collect()
    }

    /// A catalog that did not fit would stop checkpoints, so nothing enters it unchecked.
    pub fn check_catalog(&self, catalog: Vec<CatalogEntry>) -> Result<(), Error> {
        match &self.log {
            Some(log) => Superblock::check_catalog(&log.media.geometry, catalog),
            None => Ok(()),
        }
    }
}
