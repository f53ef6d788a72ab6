//! The state folder: what must be known on this machine even when the flash is away.

mod changes;
mod ledger;
mod versioned;

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use changes::Changes;
pub use ledger::{FlashRef, Id, Ledger, Record};
pub use versioned::Format;

use crate::created::give_to_owner;
use crate::mirror::Pairings;

const FILE: &str = "state.json";
const DRAFT: &str = "state.json.new";
const VERSION: u32 = 1;
/// A process that was just killed may hold the lock a little longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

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
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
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

    fn write(&self, folder: &Path) -> io::Result<()> {
        let text = serde_json::to_vec_pretty(&Versioned {
            version: VERSION,
            content: self,
        })?;
        // Made anew, so that root follows no link that the folder's owner has left there.
        let _ = fs::remove_file(folder.join(DRAFT));
        let mut draft = File::create_new(folder.join(DRAFT))?;
        give_to_owner(&draft, folder);
        draft.write_all(&text)?;
        draft.sync_all()?;
        fs::rename(folder.join(DRAFT), folder.join(FILE))?;
        File::open(folder)?.sync_all()
    }
}

/// A state folder that this process has to itself.
pub struct StateDir {
    path: PathBuf,
    _lock: File,
    /// What is on disk.
    saved: Mutex<Arc<State>>,
    writing: tokio::sync::Mutex<()>,
}

impl StateDir {
    pub fn lock(path: &Path) -> Result<Self> {
        let unusable = || format!("cannot use the state folder {}", path.display());
        let lock = File::open(path).with_context(unusable)?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(TryLockError::WouldBlock) => bail!(
                    "another hotplate is using the state folder {}; stop it, or give this one \
                     its own --state-dir",
                    path.display()
                ),
                Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
            }
        }
        rustix::fs::access(path, rustix::fs::Access::WRITE_OK).with_context(unusable)?;
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
            saved: Mutex::new(Arc::new(State::read(path)?)),
            writing: tokio::sync::Mutex::new(()),
        })
    }

    pub fn is_locked(path: &Path) -> bool {
        let attempt = File::open(path).map(|folder| folder.try_lock_shared());
        matches!(attempt, Ok(Err(TryLockError::WouldBlock)))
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
        let shared = move || crate::ceph::share(&old, &new).map(|()| new);
        let new = tokio::task::spawn_blocking(shared).await??;
        let folder = self.path.clone();
        let written = tokio::task::spawn_blocking(move || new.write(&folder).map(|()| new)).await?;
        let failed = || format!("cannot write {}", self.path.join(FILE).display());
        *self.saved.lock() = Arc::new(written.with_context(failed)?);
        Ok(())
    }
}
