//! Small texts that clients keep with a volume, such as its reservations.
//!
//! They are stored on the flash, so that they pass to its mirror, and by the ledger, so that they
//! outlast it.

use std::sync::atomic::Ordering::Relaxed;

use hotplate_device::DeviceError;
use hotplate_export::{IoError, WriteCache};
use hotplate_flash::Attributes;

use crate::live::{WRITE_CACHE_LIMIT, write_cache_limit};
use crate::state::State;
use crate::{Error, Volume};

impl Volume {
    pub fn attribute(&self, key: &str) -> Option<String> {
        self.with_attached(|state| {
            state
                .store
                .entry(self.id())
                .attributes
                .get(key)
                .map(str::to_owned)
        })
        .ok()?
    }

    /// Sets or removes an attribute durably. It waits for no other volume.
    pub async fn set_attribute(&self, key: &str, value: Option<String>) -> Result<(), Error> {
        let (volume, key) = (self.clone(), key.to_owned());
        let set = async move {
            let mut is_in_doubt = volume.live.annotating.lock().await;
            let before = volume.attribute(&key);
            if before == value && !*is_in_doubt {
                return Ok(());
            }
            let changed = volume.change_attribute(&key, value.as_deref())?;
            let stored = volume.store_attributes(&changed).await;
            *is_in_doubt = stored.is_err();
            // One place may have it already, and must not bring it into force after a restart.
            if stored.is_err()
                && let Ok(undone) = volume.change_attribute(&key, before.as_deref())
            {
                *is_in_doubt = volume.store_attributes(&undone).await.is_err();
            }
            stored
        };
        self.engine
            .runtime
            .to_the_end(set)
            .await
            .ok_or(IoError::Closed)?
    }

    /// Keeps the write cache from being more than `limit`, whatever the settings say, also after a
    /// restart. This is for a client that turns it off, and sends no flushes from then on.
    pub async fn limit_write_cache(&self, limit: WriteCache) -> Result<(), Error> {
        let text = match limit {
            WriteCache::On => None,
            WriteCache::Auto => Some("auto".to_owned()),
            WriteCache::Off => Some("off".to_owned()),
        };
        self.set_attribute(WRITE_CACHE_LIMIT, text).await
    }

    fn change_attribute(&self, key: &str, value: Option<&str>) -> Result<Attributes, Error> {
        let change = |state: &mut State| {
            let epoch = state.store.copies().mark().map_or(0, |mark| mark.epoch);
            let changed = state
                .store
                .entry(self.id())
                .attributes
                .with(key, value, epoch);
            (state.store).change_entry(self.id(), |entry| entry.attributes = changed.clone())?;
            (self.live.write_cache_limit).store(write_cache_limit(&changed) as u8, Relaxed);
            Ok(changed)
        };
        self.with_open(change)?
    }

    /// The flash goes first, so that the ledger is ahead of it only while it has failed.
    async fn store_attributes(&self, attributes: &Attributes) -> Result<(), Error> {
        let engine = &self.engine;
        let written = engine.flash.write_superblocks().await;
        let is_on_flash = engine.with(|state| state.store.is_working());
        if is_on_flash || engine.ledger.is_none() {
            written?;
        }
        if let Some(ledger) = &engine.ledger {
            let recorded = ledger
                .record_attributes(self.name(), attributes, is_on_flash)
                .await;
            let action = "recording the reservations of";
            recorded.map_err(|cause| {
                IoError::Unrecorded(DeviceError::new(action, self.name(), cause))
            })?;
        }
        Ok(())
    }
}
