//! A ledger on storage that never fails, for the engine's tests and for its simulation.

use std::collections::BTreeMap;
use std::ops::Range;

use hotplate_cache::{Attachment, Keep, Ledger, VolumeSpec};
use hotplate_device::IoFuture;
use hotplate_flash::{Attributes, CopyLedger, FlashLabel, Losses, Mark, Pairing};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Notebook {
    pub losses: Mutex<BTreeMap<String, Losses>>,
    pub pairing: Mutex<Option<Pairing>>,
    pub refuses_attributes: Mutex<bool>,
    highest: Mutex<Mark>,
}

impl Notebook {
    /// The spec, with what the volume has lost, for the cache with this mark.
    pub fn complete(&self, spec: VolumeSpec, cache: Option<Mark>) -> VolumeSpec {
        let losses = self.losses.lock().get(&spec.name).cloned();
        let losses = losses.unwrap_or_default();
        let keep = match cache.and_then(|mark| losses.failure_of(mark.cache)) {
            Some(_) => Keep::WhatWasLost,
            None => spec.keep,
        };
        VolumeSpec {
            keep,
            losses,
            ..spec
        }
    }

    /// Above every mark that it has heard of, also those that were only reserved.
    pub fn floor(&self) -> Mark {
        *self.highest.lock()
    }

    fn hear(&self, mark: Mark) -> IoFuture<'_, ()> {
        let mut highest = self.highest.lock();
        *highest = mark.max(*highest);
        done()
    }
}

fn done() -> IoFuture<'static, ()> {
    Box::pin(async { Ok(()) })
}

impl CopyLedger for Notebook {
    fn reserve(&self, mark: Mark) -> IoFuture<'_, ()> {
        self.hear(mark)
    }

    fn record_pairing(&self, pairing: Pairing) -> IoFuture<'_, ()> {
        *self.pairing.lock() = Some(pairing);
        self.hear(pairing.mark)
    }

    fn objection_to_overwriting(&self, _: Mark, _: &str, _: &FlashLabel) -> Option<String> {
        None
    }
}

impl Ledger for Notebook {
    fn record_attached<'a>(&'a self, _: Option<Mark>, all: &'a [Attachment]) -> IoFuture<'a, ()> {
        let losses = all.iter().map(|v| (v.name.clone(), v.losses.clone()));
        self.losses.lock().extend(losses);
        done()
    }

    fn record_failure<'a>(&'a self, volume: &'a str, losses: &'a Losses) -> IoFuture<'a, ()> {
        self.losses.lock().insert(volume.into(), losses.clone());
        done()
    }

    fn record_healing<'a>(&'a self, volume: &'a str, bytes: Range<u64>) -> IoFuture<'a, ()> {
        self.losses.lock().get_mut(volume).unwrap().remove(bytes);
        done()
    }

    fn record_attributes<'a>(&'a self, _: &'a str, _: &'a Attributes, _: bool) -> IoFuture<'a, ()> {
        match *self.refuses_attributes.lock() {
            true => Box::pin(async { Err(std::io::Error::other("the notebook is full")) }),
            false => done(),
        }
    }
}
