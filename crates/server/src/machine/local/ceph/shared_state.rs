//! The parts of the state that every gateway must know, kept in the images' metadata.
//!
//! An origin carries its own record of the ledger, and the flash carries the changes made with
//! `hotplate volume`. The state folder's copies of these never win over an image's.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use hotplate_rbd::{Access, OpenError, Problem, RbdDevice, RbdUrl};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use super::{SESSION, held};
use crate::devices::Opened;
use crate::state::{Changes, Format, Record, State, StateDir};

const RECORD_KEY: &str = "hotplate.origin";
const CHANGES_KEY: &str = "hotplate.changes";
const FORMAT: Format = Format {
    version: 1,
    if_damaged: "drain the flash, then run `rbd image-meta remove`",
};

static HOME_OF_CHANGES: Mutex<Weak<RbdDevice>> = Mutex::new(Weak::new());

pub async fn adopt_record(state: &StateDir, origin: &Opened) -> Result<()> {
    let Some(image) = held(&origin.identity) else {
        return Ok(());
    };
    let local = state.get().origins.find(&origin.identity).cloned();
    let (identity, name) = (origin.identity.clone(), origin.spec.to_string());
    let adopted = spawn_blocking(move || {
        // A clone or a copy inherits the metadata, but is another disk.
        let is_its_own = |r: &Record| r.origin_identity == identity || r.origin == name;
        match (load(&image, RECORD_KEY)?.filter(is_its_own), local) {
            (None, Some(local)) => store(&image, RECORD_KEY, &local).map(|()| None),
            (stored, _) => Ok(stored),
        }
    });
    match adopted.await?? {
        Some(record) => state.update(|state| state.origins.put(record)).await,
        None => Ok(()),
    }
}

pub async fn refresh_records(state: &StateDir, which: impl Fn(&Record) -> bool) -> Result<()> {
    for local in state.get().origins.records() {
        if !which(local) {
            continue;
        }
        let Ok(url) = local.origin.parse::<RbdUrl>() else {
            continue;
        };
        let peek = move || match open_if_present(&url, Access::Peek)? {
            Some(image) => load::<Record>(&image, RECORD_KEY),
            None => Ok(None),
        };
        let stored = spawn_blocking(peek).await??;
        if let Some(record) = stored.filter(|r| r.origin_identity == local.origin_identity) {
            state.update(|state| state.origins.put(record)).await?;
        }
    }
    Ok(())
}

pub async fn shared_changes(flash: Option<&Opened>) -> Result<Option<Changes>> {
    match flash.and_then(|flash| held(&flash.identity)) {
        Some(image) => spawn_blocking(move || load(&image, CHANGES_KEY)).await?,
        None => Ok(None),
    }
}

pub async fn keep_changes_on(flash: Option<&Opened>, state: &StateDir) -> Result<()> {
    let Some(image) = flash.and_then(|flash| held(&flash.identity)) else {
        return Ok(());
    };
    *HOME_OF_CHANGES.lock() = Arc::downgrade(&image);
    let state = state.get();
    spawn_blocking(move || store(&image, CHANGES_KEY, &state.changes)).await?
}

/// Blocks. The records go first: one too many only keeps an origin from being served without its
/// flash.
pub fn share(old: &State, new: &State) -> Result<()> {
    for record in new.origins.records() {
        let before = old.origins.find(&record.origin_identity);
        if before == Some(record) {
            continue;
        }
        match (held(&record.origin_identity), record.origin.parse()) {
            (Some(image), _) => store(&image, RECORD_KEY, record)?,
            (None, Ok(url)) => replace_unheld(&url, before, record)?,
            (None, Err(_)) => {}
        }
    }
    let home = HOME_OF_CHANGES.lock().upgrade();
    match home.filter(|_| new.changes != old.changes) {
        Some(image) => store(&image, CHANGES_KEY, &new.changes),
        None => Ok(()),
    }
}

/// For an origin that is not being served, as in `abandon`. If another gateway has used it since,
/// the change was decided on old facts, and the image keeps what it has.
fn replace_unheld(url: &RbdUrl, before: Option<&Record>, record: &Record) -> Result<()> {
    for access in [Access::Peek, Access::Hold] {
        let Some(image) = open_if_present(url, access)? else {
            break;
        };
        let stored: Option<Record> = load(&image, RECORD_KEY)?;
        if stored.is_none() || stored.as_ref() == Some(record) {
            break;
        }
        if stored.as_ref() != before {
            tracing::warn!("{url} was served elsewhere since, and keeps its own record of that");
            break;
        }
        if image.is_held() {
            store(&image, RECORD_KEY, record)?;
        }
    }
    Ok(())
}

fn open_if_present(url: &RbdUrl, access: Access) -> Result<Option<RbdDevice>, OpenError> {
    match SESSION.open(url, access) {
        Err(error) if matches!(error.problem, Problem::NoImage(_) | Problem::NoPool) => Ok(None),
        opened => opened.map(Some),
    }
}

fn load<T: DeserializeOwned>(image: &RbdDevice, key: &str) -> Result<Option<T>> {
    let read = || {
        let Some(text) = image.metadata(key)? else {
            return Ok(None);
        };
        FORMAT.decode(text.as_bytes()).map(Some)
    };
    read().with_context(|| format!("cannot read the metadata {key} of {}", image.name()))
}

fn store(image: &RbdDevice, key: &str, content: &impl Serialize) -> Result<()> {
    let text = FORMAT.encode(content)?;
    let write = || match image.metadata(key)? {
        Some(same) if same == text => Ok(()),
        _ => image.set_metadata(key, &text),
    };
    write().with_context(|| format!("cannot write the metadata {key} of {}", image.name()))
}
