//! The parts of the state that Ceph images carry, so that every gateway knows them.

use std::sync::Arc;

use anyhow::Result;
use futures::future::ok;
use hotplate_flash::{Attributes, Id};

use super::{Guard, Outcome};
use crate::config::Config;
use crate::devices::Opened;
use crate::records::Record;
use crate::state::{Changes, State};

/// Each method does nothing for a device that is no image.
pub trait Images: Send + Sync {
    /// While the result is kept, a gateway that waits to take over waits for each image it opens.
    fn begin_start(&self, config: &Config) -> Result<Guard>;

    /// What the origin itself says. One that says nothing is given the record that is `known`.
    fn record_of<'a>(
        &'a self,
        origin: &'a Opened,
        known: Arc<State>,
    ) -> Outcome<'a, Option<Record>>;

    /// The same for an origin that is not open, and is left as it is.
    fn peek_record<'a>(
        &'a self,
        local: &'a Record,
        known: Arc<State>,
    ) -> Outcome<'a, Option<Record>>;

    /// The changes made with `hotplate volume`, if the flash carries them.
    fn shared_changes<'a>(&'a self, flash: Option<&'a Opened>) -> Outcome<'a, Option<Changes>>;

    /// Has the flash carry them from now on, once it is known to be the right one.
    fn keep_changes_on<'a>(
        &'a self,
        flash: Option<&'a Opened>,
        state: Arc<State>,
    ) -> Outcome<'a, ()>;

    /// The attributes that the origin with this identity carries, and for which volume.
    fn attributes<'a>(&'a self, identity: &'a str) -> Outcome<'a, Option<(Id, Attributes)>>;

    /// Has it carry these, unless it has later ones.
    fn keep_attributes(
        &self,
        identity: String,
        volume: Id,
        attributes: Attributes,
    ) -> Outcome<'static, ()>;

    /// Gives the images their part of a change, before the state folder gets it.
    fn share(&self, old: Arc<State>, new: Arc<State>) -> Outcome<'_, ()>;
}

/// For a machine without Ceph.
pub struct NoImages;

impl Images for NoImages {
    fn begin_start(&self, _: &Config) -> Result<Guard> {
        Ok(Box::new(()))
    }

    fn record_of<'a>(&'a self, _: &'a Opened, _: Arc<State>) -> Outcome<'a, Option<Record>> {
        Box::pin(ok(None))
    }

    fn peek_record<'a>(&'a self, _: &'a Record, _: Arc<State>) -> Outcome<'a, Option<Record>> {
        Box::pin(ok(None))
    }

    fn shared_changes<'a>(&'a self, _: Option<&'a Opened>) -> Outcome<'a, Option<Changes>> {
        Box::pin(ok(None))
    }

    fn keep_changes_on<'a>(&'a self, _: Option<&'a Opened>, _: Arc<State>) -> Outcome<'a, ()> {
        Box::pin(ok(()))
    }

    fn attributes<'a>(&'a self, _: &'a str) -> Outcome<'a, Option<(Id, Attributes)>> {
        Box::pin(ok(None))
    }

    fn keep_attributes(&self, _: String, _: Id, _: Attributes) -> Outcome<'static, ()> {
        Box::pin(ok(()))
    }

    fn share(&self, _: Arc<State>, _: Arc<State>) -> Outcome<'_, ()> {
        Box::pin(ok(()))
    }
}
