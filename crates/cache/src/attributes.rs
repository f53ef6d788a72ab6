//! Small texts that clients keep with a volume, such as its reservations.
//!
//! They are stored on the flash, so that they pass to its mirror, and by the ledger, so that they
//! outlast it. Of two stored copies, the one with the higher revision is the later.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::state::State;
use crate::{Error, Volume};
use hotplate_export::{IoError, WriteCache};

const WRITE_CACHE_LIMIT: &str = "write_cache";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The cache's epoch at the last change, and a count of the changes. Version 1 has none.
    #[serde(
        rename = "attributes_revision",
        default,
        skip_serializing_if = "Option::is_none"
    )]
    revision: Option<(u64, u64)>,
    #[serde(
        rename = "attributes",
        default,
        skip_serializing_if = "BTreeMap::is_empty"
    )]
    values: BTreeMap<String, String>,
}

impl Attributes {
    pub fn is_later_than(&self, other: &Self) -> bool {
        (self.revision, !self.values.is_empty()) > (other.revision, !other.values.is_empty())
    }

    pub(crate) fn write_cache_limit(&self) -> WriteCache {
        match self.values.get(WRITE_CACHE_LIMIT).map(String::as_str) {
            None => WriteCache::On,
            Some("auto") => WriteCache::Auto,
            Some(_) => WriteCache::Off,
        }
    }

    fn with(&self, key: &str, value: Option<&str>, epoch: u64) -> Self {
        let (mut values, (last_epoch, count)) =
            (self.values.clone(), self.revision.unwrap_or_default());
        match value {
            Some(value) => values.insert(key.to_owned(), value.to_owned()),
            None => values.remove(key),
        };
        let revision = Some((epoch.max(last_epoch), count.saturating_add(1)));
        Self { revision, values }
    }
}

impl Volume {
    pub fn attribute(&self, key: &str) -> Option<String> {
        self.with_attached(|state| {
            state.volumes[self.id()]
                .entry
                .attributes
                .values
                .get(key)
                .cloned()
        })
        .ok()?
    }

    /// Sets or removes an attribute durably. It waits for no other volume.
    pub async fn set_attribute(&self, key: &str, value: Option<String>) -> Result<(), Error> {
        let (volume, key) = (self.clone(), key.to_owned());
        let set = async move {
            let mut is_in_doubt = volume.served.annotating.lock().await;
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
        self.engine.to_the_end(set).await.ok_or(IoError::Closed)?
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
            let epoch = state.log.as_ref().map_or(0, |log| log.mark.epoch);
            let changed = state.volumes[self.id()]
                .entry
                .attributes
                .with(key, value, epoch);
            let mut catalog = state.catalog();
            let own = catalog
                .iter_mut()
                .filter(|entry| entry.number == self.id().0);
            own.for_each(|entry| entry.attributes = changed.clone());
            state.check_catalog(catalog)?;
            self.served
                .write_cache_limit
                .store(changed.write_cache_limit() as u8, Relaxed);
            state.volumes[self.id()].entry.attributes = changed.clone();
            Ok(changed)
        };
        self.with_open(change)?
    }

    /// The flash goes first, so that the ledger is ahead of it only while it has failed.
    async fn store_attributes(&self, attributes: &Attributes) -> Result<(), Error> {
        let engine = &self.engine;
        let saved = engine.save_superblock(|_| {}).await;
        let is_on_flash = engine.with(|state| state.working_log().is_some());
        if is_on_flash || engine.ledger.is_none() {
            saved?;
        }
        if let Some(ledger) = &engine.ledger {
            let recorded = ledger
                .record_attributes(self.name(), attributes, is_on_flash)
                .await;
            let action = "recording the reservations of";
            recorded.map_err(|cause| {
                IoError::Unrecorded(hotplate_device::DeviceError::new(
                    action,
                    self.name(),
                    cause,
                ))
            })?;
        }
        Ok(())
    }
}
