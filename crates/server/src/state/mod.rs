//! The state folder: what must be known on this machine even when the flash is away.

mod attributes;
mod changes;
mod contents;
mod stored;
mod versioned;

pub use self::contents::State;
use crate::devices::Opened;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;

pub use changes::Changes;
pub use versioned::Format;

use crate::created::Created;
use crate::machine::{Folder, Guard, Machine};
use crate::records::{Custody, Key, Record};
use attributes::AttributeFile;
use stored::Files;

impl State {
    /// Needs no lock. Beside a running server it may list ranges that have just been healed.
    pub async fn read(folder: &dyn Folder) -> Result<Self> {
        Ok(Files::read(folder).await?.1)
    }
}

/// A state folder that this process has to itself.
pub struct StateDir {
    machine: Arc<dyn Machine>,
    folder: Arc<dyn Folder>,
    _lock: Guard,
    /// What is on disk.
    stored: Mutex<Arc<State>>,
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
            stored: Mutex::new(Arc::new(state)),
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
        self.stored.lock().clone()
    }

    /// Changes the state atomically, and returns when that is durable.
    pub async fn update(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        self.rewrite(&mut *self.files.lock().await, change).await
    }

    /// Brings the record of a Ceph image in line with what the image itself says.
    pub async fn learn_from_image(&self, origin: &Opened) -> Result<()> {
        let record = self.machine.images().record_of(origin, self.get()).await?;
        self.take_from_image(record).await
    }

    /// The same for images that are not open, before a command acts on their records.
    pub async fn learn_from_images(&self, which: &(dyn Fn(&Record) -> bool + Sync)) -> Result<()> {
        let known = self.get();
        for local in Vec::from_iter(known.origins.iter().filter(|local| which(local))) {
            let record = self.machine.images().peek_record(local, self.get()).await?;
            self.take_from_image(record).await?;
        }
        Ok(())
    }

    async fn take_from_image(&self, record: Option<Record>) -> Result<()> {
        match record {
            Some(record) => self.update(|state| state.take_from_image(record)).await,
            None => Ok(()),
        }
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
        *self.stored.lock() = new;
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
        heal(Arc::make_mut(&mut self.stored.lock()));
        Ok(())
    }
}
