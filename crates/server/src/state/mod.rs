//! The state folder: what must be known on this machine even when the flash is away.

mod changes;
mod ledger;
mod versioned;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use changes::Changes;
pub use ledger::{FlashRef, Id, Ledger, Record};
pub use versioned::Format;

use crate::created::Created;
use crate::machine::{Folder, Guard, Machine};
use crate::mirror::Pairings;

const FILE: &str = "state.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub origins: Ledger,
    pub changes: Changes,
    #[serde(default, skip_serializing_if = "Pairings::is_empty")]
    pub pairings: Pairings,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

impl State {
    /// Needs no lock, because the file is only ever replaced whole.
    pub async fn read(folder: &dyn Folder) -> Result<Self> {
        let path = folder.path().join(FILE);
        let read = folder.read(FILE).await;
        let Some(bytes) = read.with_context(|| format!("cannot read {}", path.display()))? else {
            return Ok(Self::default());
        };
        let damaged = || {
            format!(
                "{} is damaged. It says which flash may hold dirty data: run `hotplate drain \
                 --flash DEVICE --state-dir NEW` for each flash, then remove it",
                path.display()
            )
        };
        let header: Versioned<()> = serde_json::from_slice(&bytes).with_context(damaged)?;
        ensure!(
            header.version <= VERSION,
            "{} has a newer format ({}) than this hotplate reads; upgrade hotplate",
            path.display(),
            header.version
        );
        serde_json::from_slice(&bytes).with_context(damaged)
    }

    async fn write(&self, folder: &dyn Folder) -> Result<()> {
        let text = serde_json::to_vec_pretty(&Versioned {
            version: VERSION,
            content: self,
        })?;
        let written = folder.replace(FILE, text).await;
        written.with_context(|| format!("cannot write {}", folder.path().join(FILE).display()))
    }
}

/// A state folder that this process has to itself.
pub struct StateDir {
    machine: Arc<dyn Machine>,
    folder: Arc<dyn Folder>,
    _lock: Guard,
    /// What is on disk.
    saved: Mutex<Arc<State>>,
    writing: tokio::sync::Mutex<()>,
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
        Ok(Self {
            machine: machine.clone(),
            _lock: lock,
            saved: Mutex::new(Arc::new(State::read(&*folder).await?)),
            writing: tokio::sync::Mutex::new(()),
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
        let _turn = self.writing.lock().await;
        let old = self.get();
        let mut new = State::clone(&old);
        change(&mut new);
        if new == *old {
            return Ok(());
        }
        let new = Arc::new(new);
        self.machine.images().share(old, new.clone()).await?;
        let (folder, written) = (self.folder.clone(), new.clone());
        // With a thousand volumes, encoding is too long a pause for a worker's clients.
        let writing = async move { written.write(&*folder).await };
        self.machine.apart(writing).await?;
        *self.saved.lock() = new;
        Ok(())
    }
}
