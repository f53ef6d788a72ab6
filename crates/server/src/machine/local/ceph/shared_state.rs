//! The parts of the state that every gateway must know, kept in the images' metadata.
//!
//! An origin carries its own record of the ledger and its attributes, and the flash carries the changes made with
//! `hotplate volume`. The state folder's copies of these never win over an image's.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use hotplate_flash::{Attributes, Id};
use hotplate_rbd::{Access, OpenError, Problem, RbdDevice, RbdUrl};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::task::spawn_blocking;

use super::held;
use super::held::SESSION;
use crate::devices::Opened;
use crate::records::{Record, version_1};
use crate::state::{Changes, Format, State};

const RECORD_KEY: &str = "hotplate.origin";
const CHANGES_KEY: &str = "hotplate.changes";
const CHANGES_FORMAT: Format = Format {
    version: 1,
    if_damaged: "drain the flash, then run `rbd image-meta remove`",
};
const RECORD_FORMAT: Format = Format {
    version: 2,
    ..CHANGES_FORMAT
};

const ATTRIBUTES_KEY: &str = "hotplate.attributes";
const ATTRIBUTES_FORMAT: Format = CHANGES_FORMAT;

static HOME_OF_CHANGES: Mutex<Weak<RbdDevice>> = Mutex::new(Weak::new());

pub async fn record_of(origin: &Opened, known: Arc<State>) -> Result<Option<Record>> {
    let Some(image) = held(&origin.identity) else {
        return Ok(None);
    };
    let local = known.origins.find(&origin.identity).cloned();
    let (identity, name) = (origin.identity.clone(), origin.spec.to_string());
    let adopted = spawn_blocking(move || {
        // A clone or a copy inherits the metadata, but is another disk.
        let is_its_own = |r: &Record| r.origin_identity == identity || r.origin == name;
        match (load_record(&image, &known)?.filter(is_its_own), local) {
            (None, Some(local)) => store_record(&image, &local).map(|()| None),
            (stored, _) => Ok(stored),
        }
    });
    adopted.await?
}

pub async fn peek_record(local: &Record, known: Arc<State>) -> Result<Option<Record>> {
    let Ok(url) = local.origin.parse::<RbdUrl>() else {
        return Ok(None);
    };
    let peek = move || match open_if_present(&url, Access::Peek)? {
        Some(image) => load_record(&image, &known),
        None => Ok(None),
    };
    let stored = spawn_blocking(peek).await??;
    Ok(stored.filter(|r| r.origin_identity == local.origin_identity))
}

pub async fn shared_changes(flash: Option<&Opened>) -> Result<Option<Changes>> {
    match flash.and_then(|flash| held(&flash.identity)) {
        Some(image) => {
            spawn_blocking(move || load(&image, CHANGES_KEY, |text| CHANGES_FORMAT.decode(text)))
                .await?
        }
        None => Ok(None),
    }
}

pub async fn keep_changes_on(flash: Option<&Opened>, state: Arc<State>) -> Result<()> {
    let Some(image) = flash.and_then(|flash| held(&flash.identity)) else {
        return Ok(());
    };
    *HOME_OF_CHANGES.lock() = Arc::downgrade(&image);
    spawn_blocking(move || store(&image, CHANGES_KEY, &CHANGES_FORMAT, &state.changes)).await?
}

pub async fn attributes(identity: &str) -> Result<Option<(Id, Attributes)>> {
    match held(identity) {
        Some(image) => spawn_blocking(move || load_attributes(&image)).await?,
        None => Ok(None),
    }
}

/// Goes on if the caller stops waiting, so it must not undo a later call.
pub async fn keep_attributes(identity: String, volume: Id, attributes: Attributes) -> Result<()> {
    static TURNS: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>> =
        Mutex::new(BTreeMap::new());
    let Some(image) = held(&identity) else {
        return Ok(());
    };
    let turns = TURNS.lock().entry(identity).or_default().clone();
    let turn = turns.lock_owned().await;
    let keep = move || {
        let _turn = turn;
        match load_attributes(&image)? {
            Some((id, stored)) if id == volume && !attributes.is_later_than(&stored) => Ok(()),
            _ => store(
                &image,
                ATTRIBUTES_KEY,
                &ATTRIBUTES_FORMAT,
                &(volume, attributes),
            ),
        }
    };
    spawn_blocking(keep).await?
}

fn load_attributes(image: &RbdDevice) -> Result<Option<(Id, Attributes)>> {
    load(image, ATTRIBUTES_KEY, |text| ATTRIBUTES_FORMAT.decode(text))
}

/// Blocks. The records go first: one too many only keeps an origin from being served without its
/// flash.
pub fn share(old: &State, new: &State) -> Result<()> {
    for record in new.origins.iter() {
        let before = old.origins.get(&record.key());
        if before == Some(record) {
            continue;
        }
        match (held(&record.origin_identity), record.origin.parse()) {
            (Some(image), _) => store_record(&image, record)?,
            (None, Ok(url)) if before.is_some() => replace_unheld(&url, old, record)?,
            (None, _) => {}
        }
    }
    let home = HOME_OF_CHANGES.lock().upgrade();
    match home.filter(|_| new.changes != old.changes) {
        Some(image) => store(&image, CHANGES_KEY, &CHANGES_FORMAT, &new.changes),
        None => Ok(()),
    }
}

/// For an origin that is not being served, as in `abandon`. If another gateway has used it since,
/// the change was decided on old facts, and the image keeps what it has.
fn replace_unheld(url: &RbdUrl, old: &State, record: &Record) -> Result<()> {
    for access in [Access::Peek, Access::Hold] {
        let Some(image) = open_if_present(url, access)? else {
            break;
        };
        let Some(stored) = load_record(&image, old)?.filter(|stored| *stored != abridged(record))
        else {
            break;
        };
        let before = old
            .origins
            .get(&record.key())
            .map(|before| before.custody.mark);
        // The state folder has only caught up with what the image says.
        let is_no_news =
            stored.custody.mark == record.custody.mark && before != Some(stored.custody.mark);
        if is_no_news || stored.origin_identity != record.origin_identity {
            break;
        }
        if !record.custody.covers(&stored.custody) {
            tracing::warn!("{url} was served elsewhere since, and keeps its own record of that");
            break;
        }
        if image.is_held() {
            store_record(&image, record)?;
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

fn abridged(record: &Record) -> Record {
    Record {
        custody: record.custody.abridged(),
        ..record.clone()
    }
}

fn load_record(image: &RbdDevice, known: &State) -> Result<Option<Record>> {
    let upgrade = |old: version_1::Record| old.upgraded(&known.pairs);
    load(image, RECORD_KEY, |text| {
        RECORD_FORMAT.decode_or_upgrade(text, upgrade)
    })
}

fn store_record(image: &RbdDevice, record: &Record) -> Result<()> {
    store(image, RECORD_KEY, &RECORD_FORMAT, &abridged(record))
}

fn load<T>(
    image: &RbdDevice,
    key: &str,
    decode: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<Option<T>> {
    let read = || {
        image
            .metadata(key)?
            .map(|text| decode(text.as_bytes()))
            .transpose()
    };
    read().with_context(|| format!("cannot read the metadata {key} of {}", image.name()))
}

fn store(image: &RbdDevice, key: &str, format: &Format, content: &impl Serialize) -> Result<()> {
    let text = format.encode(content)?;
    let write = || match image.metadata(key)? {
        Some(same) if same == text => Ok(()),
        _ => image.set_metadata(key, &text),
    };
    write().with_context(|| format!("cannot write the metadata {key} of {}", image.name()))
}
