//! Keeps what a failed flash has cost each volume, for the engine, in the state folder.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use hotplate_cache::{Loss, StoredVolume, VolumeSpec};
use hotplate_device::{IoFuture, Runtime};
use parking_lot::Mutex;

use super::Wanted;
use crate::devices::Opened;
use crate::state::{FlashRef, Id, Record, State, StateDir};

pub struct LossKeeper {
    pub state: Arc<StateDir>,
    runtime: Arc<dyn Runtime>,
    /// By volume name, which is all that the engine says: its record as it was to be attached.
    /// A simulated origin has none.
    attached: Mutex<HashMap<String, Record>>,
}

impl LossKeeper {
    pub fn new(state: Arc<StateDir>, runtime: Arc<dyn Runtime>) -> Self {
        let attached = Mutex::default();
        Self {
            state,
            runtime,
            attached,
        }
    }

    /// What to tell the engine of a volume, with the identifier and the loss that it had.
    pub fn spec_for(
        &self,
        wanted: &Wanted,
        flash: Option<&Opened>,
        cache_id: Option<Id>,
        stored: &[StoredVolume],
    ) -> VolumeSpec {
        let Wanted {
            config,
            origin,
            accept_origin,
        } = wanted;
        let ledger = &self.state.get().origins;
        let is_accepted =
            |r: &&Record| *accept_origin && r.volume == config.name && r.cache_id() == cache_id;
        let old = ledger
            .find(&origin.identity)
            .or_else(|| ledger.records().find(is_accepted));
        // A failed flash that has since forgotten the volume is as good as a new one.
        let is_stored = |old: &Record| {
            stored
                .iter()
                .any(|s| s.origin_identity == old.origin_identity)
        };
        let failed = old.filter(|old| old.failed_cache != cache_id || is_stored(old));

        let record = Record {
            volume: config.name.clone(),
            volume_id: old.map_or_else(|| Id(self.runtime.random_id()), |old| old.volume_id),
            sector_size: config.sector_size,
            origin: origin.spec.to_string(),
            origin_identity: origin.identity.clone(),
            flash: cache_id
                .zip(flash)
                .map(|(id, flash)| FlashRef::new(id, &flash.spec)),
            may_be_dirty: false,
            failed_cache: failed.and_then(|old| old.failed_cache),
            lost: old.map_or(Vec::new(), |old| old.lost.clone()),
        };
        let spec = VolumeSpec {
            sector_size: config.sector_size,
            id: Some(record.volume_id.0),
            settings: config.settings.clone(),
            loss: Loss {
                failed_cache: record.failed_cache.map(|id| id.0),
                lost: record.lost.clone(),
            },
            accept_origin: *accept_origin,
            ..VolumeSpec::new(&config.name, origin.device.clone())
        };
        let mut attached = self.attached.lock();
        match origin.spec.is_simulated() {
            true => attached.remove(&config.name),
            false => attached.insert(config.name.clone(), record),
        };
        spec
    }

    /// The volume's record, made if there is none, with its present names.
    pub fn record_of<'a>(&self, state: &'a mut State, volume: &str) -> Option<&'a mut Record> {
        let new = self.attached.lock().get(volume).cloned()?;
        let record = state.origins.find_or_add(&new);
        (record.volume, record.origin, record.sector_size) =
            (new.volume, new.origin, new.sector_size);
        Some(record)
    }

    fn note(&self, state: &mut State, volume: &str, loss: &Loss) {
        let flash = self
            .attached
            .lock()
            .get(volume)
            .and_then(|new| new.flash.clone());
        let Some(record) = self.record_of(state, volume) else {
            return;
        };
        let failed_cache = loss.failed_cache.map(Id);
        if failed_cache.is_none() && record.failed_cache.is_some() {
            // The flash is back, and what it has made good is dirty data again.
            (record.flash, record.may_be_dirty) = (flash, true);
        } else if failed_cache == record.cache_id() {
            record.may_be_dirty = false;
        }
        (record.failed_cache, record.lost) = (failed_cache, loss.lost.clone());
    }
}

impl hotplate_cache::Ledger for LossKeeper {
    fn record<'a>(&'a self, volume: &'a str, loss: &'a Loss) -> IoFuture<'a, ()> {
        Box::pin(async move {
            let noted = self
                .state
                .update(|state| self.note(state, volume, loss))
                .await;
            noted.map_err(|error| io::Error::other(format!("{error:#}")))
        })
    }
}
