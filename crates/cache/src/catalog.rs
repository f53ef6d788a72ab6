//! Saves the superblocks of the flash and its mirror, with the catalog as it stands in memory.
//!
//! A new mark goes first to the copy that leads, then to the mirror, and last to the ledger. So no
//! record outside the copies ever has a higher mark than a copy that is current.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::Engine;
use crate::flash::catalog::{self, CatalogEntry};
use crate::flash::media::Media;
use crate::flash::superblock::Superblock;
use crate::state::State;
use crate::units::VolumeId;
use crate::{Error, Mark, Pairing, Role};
use hotplate_export::IoError;

const LEDGER_RETRY: Duration = Duration::from_secs(1);

/// The copies, as one attempt to save the superblocks found them.
struct Copies {
    lead: Arc<Media>,
    mirror_is_current: bool,
    mirror_leads: bool,
    /// The count of `Unrecorded::changes` that this attempt covers, if any is to be recorded.
    change: Option<u64>,
    is_take_over: bool,
    recorded: (Mark, bool),
    lacks_clean: bool,
}

impl Engine {
    /// Does nothing without a working flash.
    pub async fn save_superblock(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        let own = &mut *self.superblocks.lock().await;
        let current =
            self.with(|state| Some((state.working_log()?.media.geometry, state.catalog())));
        let (Some(own), Some((geometry, entries))) = (own, current) else {
            return Ok(());
        };
        let catalog = catalog::encode(&geometry, &entries)?;
        own.has_lost_ranges |= entries.iter().any(|entry| !entry.lost.is_empty());
        change(own);
        while !self.try_to_save(own, &catalog).await? {}
        Ok(())
    }

    /// False if the copies changed meanwhile.
    async fn try_to_save(
        self: &Arc<Self>,
        own: &mut Superblock,
        catalog: &[u8],
    ) -> Result<bool, Error> {
        let copies = self.with(State::copies)?;
        let is_current = copies.mirror_is_current;
        own.role = if is_current {
            Role::Primary
        } else {
            Role::Alone
        };
        (own.lacks_clean, own.is_stand_in) = (copies.lacks_clean, copies.mirror_leads);
        if copies.is_take_over {
            own.mark = own.mark.next_epoch(self.runtime.random());
        } else if copies.change.is_some() {
            own.mark = own.mark.next(own.mark.cache);
        }
        if let Some(ledger) = &self.ledger
            && own.mark.epoch > copies.recorded.0.epoch
        {
            self.until_recorded(|| ledger.reserve(own.mark)).await?;
        }
        for _ in 0..2 {
            let write = self.with_retries(|| own.write_next_copy(&copies.lead, catalog));
            if let Err(error) = self.patiently(&copies.lead, write).await {
                self.replace_lead(&copies.lead, error.into()).await?;
                return Ok(false);
            }
        }
        if let Some(mirror) = copies.lead.mirror() {
            let role = if is_current {
                Role::Mirror
            } else {
                Role::Incomplete
            };
            let superblock = Superblock {
                role,
                ..own.clone()
            };
            self.on_mirror(&mirror, superblock.write(&mirror, catalog))
                .await;
        }
        if self.with(|state| state.unrecorded_change()) != copies.change {
            return Ok(false);
        }
        self.record_pairing(own.mark, &copies).await
    }

    async fn record_pairing(self: &Arc<Self>, mark: Mark, copies: &Copies) -> Result<bool, Error> {
        let mut recorded = (mark, copies.mirror_is_current);
        if let Some(ledger) = self.ledger.as_ref().filter(|_| recorded != copies.recorded) {
            let pairing = Pairing {
                mark,
                mirror_is_current: copies.mirror_is_current,
                mirror_leads: copies.mirror_leads,
                leaves_a_copy: copies.change.is_some(),
                is_take_over: copies.is_take_over,
            };
            match self.until_recorded(|| ledger.record_pairing(pairing)).await {
                // With no copy left behind, nothing depends on it. The next save tries again.
                Err(error) if copies.change.is_none() => {
                    tracing::warn!("{error}");
                    recorded = copies.recorded;
                }
                result => result?,
            }
        }
        Ok(self.with(|state| {
            if let Some(log) = &mut state.log {
                (log.mark, log.recorded) = (mark, recorded);
            }
            let is_settled = state.unrecorded_change() == copies.change;
            if is_settled {
                (state.mirror_loss_unrecorded, state.unrecorded.is_take_over) = (false, false);
            }
            is_settled
        }))
    }

    /// While clients are served, nothing more can be promised without the record, so this waits.
    async fn until_recorded<F>(self: &Arc<Self>, record: impl Fn() -> F) -> Result<(), IoError>
    where
        F: Future<Output = io::Result<()>>,
    {
        loop {
            let Err(cause) = record().await else {
                return Ok(());
            };
            let action = "recording which copy is current for";
            let error = IoError::Unrecorded(hotplate_device::DeviceError::new(
                action,
                "the cache",
                cause,
            ));
            let must_wait = |state: &mut State| {
                let is_serving = state.volumes.iter().any(|(_, v)| v.served.is_some());
                is_serving && state.mirror_loss_unrecorded && state.working_log().is_some()
            };
            if !self.with(must_wait) {
                return Err(error);
            }
            tracing::error!("{error}; durable writes wait until that is mended");
            self.runtime.sleep(LEDGER_RETRY).await;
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
        saved.inspect_err(|_| {
            self.with(|state| {
                let entry = &mut state.volumes[id].entry;
                // These have gone on changing meanwhile.
                let CatalogEntry {
                    lost, attributes, ..
                } = std::mem::take(entry);
                *entry = CatalogEntry {
                    lost,
                    attributes,
                    ..before
                };
            })
        })
    }
}

impl State {
    fn copies(&mut self) -> Result<Copies, IoError> {
        let (mirror_is_current, change) = (self.mirror_is_current(), self.unrecorded_change());
        let (is_take_over, failure) = (self.unrecorded.is_take_over, self.flash_failure());
        let mirror_leads = self.mirror_leads();
        let log = self.working_log().ok_or(failure)?;
        Ok(Copies {
            lead: log.media.clone(),
            mirror_is_current,
            mirror_leads,
            change,
            is_take_over,
            recorded: log.recorded,
            lacks_clean: !log.unbacked.is_empty(),
        })
    }

    pub fn catalog(&self) -> Vec<CatalogEntry> {
        self.volumes
            .iter()
            .map(|(_, volume)| volume.entry.clone())
            .collect()
    }

    /// A catalog that did not fit would stop checkpoints, so nothing enters it unchecked.
    pub fn check_catalog(&self, catalog: Vec<CatalogEntry>) -> Result<(), Error> {
        match &self.log {
            Some(log) => catalog::check_fit(&log.media.geometry, catalog),
            None => Ok(()),
        }
    }
}
