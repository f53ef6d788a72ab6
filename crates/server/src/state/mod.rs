//! The state folder: what must be known on this machine even when the flash is away.

mod attributes;
mod changes;
mod stored;
mod versioned;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use changes::Changes;
pub use versioned::Format;

use crate::created::Created;
use crate::machine::{Folder, Guard, Machine};
use crate::records::{Custody, Key, Pair, Pairs, Record, Records};
use crate::trust::{Evidence, Statement};
use attributes::AttributeFile;
use stored::Files;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub origins: Records,
    pub changes: Changes,
    #[serde(default, skip_serializing_if = "Pairs::is_empty")]
    pub pairs: Pairs,
}

impl State {
    /// Needs no lock. Beside a running server it may list ranges that have just been healed.
    pub async fn read(folder: &dyn Folder) -> Result<Self> {
        Ok(Files::read(folder).await?.1)
    }

    pub fn evidence<'a>(&'a self, statements: &'a [Statement]) -> Evidence<'a> {
        Evidence {
            origins: &self.origins,
            pairs: &self.pairs,
            statements,
        }
    }

    /// Whether the origin has been given a witness, if it can carry one.
    pub fn has_witness(&self, record: &Record) -> bool {
        let is_paired = |pair: &Pair| record.custody.mark_of(pair.cache()).is_some();
        self.pairs.iter().any(is_paired) || !record.custody.losses.is_empty()
    }

    /// Says that no cache has anything of this origin but its lost ranges.
    pub fn release(&mut self, key: &Key) {
        if let Some(record) = self.origins.get_mut(key).filter(|r| r.cache().is_some()) {
            let reached = self.pairs.find(record.cache()).map(|pair| pair.mark);
            record.custody.release(reached);
            record.flash = None;
        }
    }
}

/// A state folder that this process has to itself.
pub struct StateDir {
    machine: Arc<dyn Machine>,
    folder: Arc<dyn Folder>,
    _lock: Guard,
    /// What is on disk.
    saved: Mutex<Arc<State>>,
    files: tokio::sync::Mutex<Files>,
    pub attributes: AttributeFile,
}

impl StateDir {
    /// Makes the folder if it is missing.
    pub async fn lock(
        machine: &Arc<dyn Machine>,
        path: &Path,
        created: &mut Created,
    ) -> Result<Self> {
        let folder = machine.folder(path);
        folder.create(created)?;
        let lock = folder.lock().await?;
        let (files, state) = Files::read(&*folder).await?;
        Ok(Self {
            machine: machine.clone(),
            _lock: lock,
            saved: Mutex::new(Arc::new(state)),
            files: files.into(),
            attributes: AttributeFile::read(folder.clone()).await?,
            folder,
        })
    }

    pub fn machine(&self) -> &Arc<dyn Machine> {
        &self.machine
    }

    /// Never waits for I/O.
    pub fn get(&self) -> Arc<State> {
        self.saved.lock().clone()
    }

    /// Changes the state atomically, and returns when that is durable.
    pub async fn update(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        self.rewrite(&mut *self.files.lock().await, change).await
    }

    async fn rewrite(&self, files: &mut Files, change: impl FnOnce(&mut State)) -> Result<()> {
        let old = self.get();
        let mut new = State::clone(&old);
        change(&mut new);
        if new == *old && !files.are_in_doubt() {
            return Ok(());
        }
        let new = Arc::new(new);
        self.machine.images().share(old, new.clone()).await?;
        files
            .replace(&*self.machine, &self.folder, new.clone())
            .await?;
        *self.saved.lock() = new;
        Ok(())
    }

    /// Takes `bytes` off an origin's lost ranges, at a cost that does not grow with their number.
    pub async fn heal(&self, key: &Key, bytes: Range<u64>) -> Result<()> {
        let files = &mut *self.files.lock().await;
        let heal = |state: &mut State| {
            if let Some(record) = state.origins.get_mut(key) {
                record.custody.losses.remove(bytes.clone());
            }
        };
        let count = self
            .get()
            .origins
            .get(key)
            .map_or(0, |r| r.custody.losses.count());
        if count <= Custody::MAX_RANGES_ON_ORIGIN + 1 || !files.take_healings(count) {
            return self.rewrite(files, heal).await;
        }
        files.append(&*self.folder, key, bytes.clone()).await?;
        heal(Arc::make_mut(&mut self.saved.lock()));
        Ok(())
    }
}
