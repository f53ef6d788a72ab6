//! The files in the state folder.
//!
//! `state.json` is only ever replaced whole. `healed.log` lists the lost ranges that have been
//! overwritten since, one to a line. A line counts only if it has the serial number of `state.json`.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Changes, State};
use crate::machine::{Folder, Machine};
use crate::records::{Key, Pairs, version_1};

const STATE: &str = "state.json";
const HEALINGS: &str = "healed.log";
const VERSION: u32 = 2;
/// So many healings are logged before the state is written whole, or as many as there are ranges.
const MIN_HEALINGS: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(default)]
    serial: u64,
    #[serde(flatten)]
    content: T,
}

#[derive(Serialize, Deserialize)]
struct Healing(u64, Key, Range<u64>);

#[derive(Deserialize)]
struct StateOfVersion1 {
    origins: Vec<version_1::Record>,
    changes: Changes,
    #[serde(default)]
    pairings: Vec<version_1::Witness>,
}

#[derive(Default)]
pub(super) struct Files {
    serial: u64,
    /// The lines in the file of healings, whether they count or not.
    healings: usize,
    /// A write has failed, so the disk may hold the old state or the new.
    are_in_doubt: bool,
}

impl Files {
    pub async fn read(folder: &dyn Folder) -> Result<(Self, State)> {
        let read = async |name| {
            let path = folder.path().join(name);
            (folder.read(name).await).with_context(|| format!("cannot read {}", path.display()))
        };
        let (serial, mut state) = match read(STATE).await? {
            Some(bytes) => decode(folder, &bytes)?,
            None => return Ok(Default::default()),
        };
        let (lines, mut healings) = (read(HEALINGS).await?.unwrap_or_default(), 0);
        for line in lines.split(|&byte| byte == b'\n').skip(1) {
            healings += 1;
            if let Ok(Healing(of, key, bytes)) = serde_json::from_slice(line)
                && let Some(record) = state.origins.get_mut(&key).filter(|_| of == serial)
            {
                record.custody.losses.remove(bytes);
            }
        }
        let are_in_doubt = false;
        Ok((
            Self {
                serial,
                healings,
                are_in_doubt,
            },
            state,
        ))
    }

    pub fn are_in_doubt(&self) -> bool {
        self.are_in_doubt
    }

    pub async fn replace(
        &mut self,
        machine: &dyn Machine,
        folder: &Arc<dyn Folder>,
        content: Arc<State>,
    ) -> Result<()> {
        (self.serial, self.are_in_doubt) = (self.serial.wrapping_add(1), true);
        let (version, serial, into) = (VERSION, self.serial, folder.clone());
        // With a thousand volumes, encoding is too long a pause for a worker's clients.
        let writing = async move {
            let content = &*content;
            let text = serde_json::to_vec_pretty(&Versioned {
                version,
                serial,
                content,
            })?;
            let written = into.replace(STATE, text).await;
            written.with_context(|| format!("cannot write {}", into.path().join(STATE).display()))
        };
        machine.apart(writing).await?;
        self.are_in_doubt = false;
        if self.healings > 0 && folder.remove(HEALINGS).await.is_ok() {
            self.healings = 0;
        }
        Ok(())
    }

    /// Whether that file may grow further, for an origin with this many lost ranges.
    pub fn take_healings(&self, ranges: usize) -> bool {
        !self.are_in_doubt && self.serial > 0 && self.healings < ranges.max(MIN_HEALINGS)
    }

    pub async fn append(
        &mut self,
        folder: &dyn Folder,
        key: &Key,
        bytes: Range<u64>,
    ) -> Result<()> {
        // The line break comes first, so that a line that was torn spoils no other.
        let mut line = vec![b'\n'];
        serde_json::to_writer(&mut line, &Healing(self.serial, key.clone(), bytes))?;
        self.healings += 1;
        let written = folder.append(HEALINGS, line).await;
        written.with_context(|| format!("cannot write {}", folder.path().join(HEALINGS).display()))
    }
}

fn decode(folder: &dyn Folder, bytes: &[u8]) -> Result<(u64, State)> {
    let path = folder.path().join(STATE);
    let damaged = || {
        format!(
            "{} is damaged. It says which flash may hold dirty data: run `hotplate drain --flash \
             DEVICE --state-dir NEW` for each flash, then remove it",
            path.display()
        )
    };
    let header: Versioned<()> = serde_json::from_slice(bytes).with_context(damaged)?;
    ensure!(
        header.version <= VERSION,
        "{} has a newer format ({}) than this hotplate reads; upgrade hotplate",
        path.display(),
        header.version
    );
    let state = match header.version {
        ..=1 => serde_json::from_slice(bytes).map(upgrade),
        _ => serde_json::from_slice(bytes),
    };
    Ok((header.serial, state.with_context(damaged)?))
}

fn upgrade(old: StateOfVersion1) -> State {
    let mut pairs = Pairs::default();
    for pair in old
        .pairings
        .iter()
        .rev()
        .filter_map(version_1::Witness::upgraded)
    {
        pairs.put(pair);
    }
    let origins = old
        .origins
        .into_iter()
        .map(|record| record.upgraded(&pairs));
    State {
        origins: origins.collect(),
        changes: old.changes,
        pairs,
    }
}
