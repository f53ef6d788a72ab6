//! Keeps the witnesses up to date: in the state folder, and on every origin that is in use.

use std::io;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, Ledger, Loss, Pairing};
use hotplate_device::IoFuture;
use tokio::task::spawn_blocking;

use super::place::Place;
use super::witness::{Testimony, Witness};
use crate::devices::Opened;
use crate::state::{Id, State, StateDir};

pub struct Witnesses {
    state: Arc<StateDir>,
    losses: Arc<dyn Ledger>,
    /// Otherwise only origins that have a witness already are given ours, to replace it.
    is_paired: bool,
    published: tokio::sync::Mutex<Published>,
}

struct Published {
    witness: Witness,
    places: Vec<Post>,
}

/// An origin, and what it is known to carry durably.
#[derive(Clone)]
struct Post(Arc<Place>, Option<Testimony>);

/// An origin that can carry a witness, and the one that it came with.
pub struct Heard {
    pub(super) place: Arc<Place>,
    pub(super) testimony: Option<Testimony>,
}

impl Heard {
    pub async fn from(origin: &Arc<Opened>) -> Result<Option<Self>> {
        let origin = origin.clone();
        spawn_blocking(move || {
            let Some(place) = Place::of(&origin)?.map(Arc::new) else {
                return Ok(None);
            };
            let testimony = place.read()?;
            Ok(Some(Self { place, testimony }))
        })
        .await?
    }

    /// Fails if the origin has moved on from the cache with this id and epoch.
    pub(super) fn admit(
        &self,
        state: &State,
        (cache_id, epoch): (Option<Id>, u64),
        volume: &str,
        accept_origin: bool,
    ) -> Result<()> {
        let Some(testimony) = &self.testimony else {
            return Ok(());
        };
        let (origin, witness) = (&self.place.name, &testimony.witness);
        ensure!(
            !witness.supersedes(cache_id, epoch),
            "this copy of the cache is out of date: origin {origin} shows that the other was \
             taken over (epoch {}, not {epoch}). Serve that one; this flash can become its \
             mirror, with `hotplate standby`",
            witness.epoch
        );
        if witness.cache_id == cache_id || state.pairings.wrote(witness) || accept_origin {
            return Ok(());
        }
        if let Some(other) = witness.cache_id.filter(|_| testimony.may_be_dirty) {
            bail!(
                "origin {origin} may lack writes that another server's cache ({other}) holds. \
                 Drain that cache, or serve a copy of it with --take-over; to give those writes \
                 up, add --accept-origin {volume}"
            );
        }
        let record = state.origins.find(&self.place.identity);
        ensure!(
            cache_id.is_none() || record.is_none_or(|record| record.cache_id() != cache_id),
            "origin {origin} has since been served by another server, so what this flash holds \
             of it is out of date; discard that with `hotplate abandon {volume} --flash DEVICE`, \
             and use a newly formatted flash"
        );
        Ok(())
    }
}

impl Witnesses {
    pub(super) fn new(
        state: Arc<StateDir>,
        losses: Arc<dyn Ledger>,
        is_paired: bool,
        witness: Witness,
        origins: Vec<Heard>,
    ) -> Self {
        let places = origins.into_iter().filter_map(|o| post(o, is_paired));
        let places = places.collect();
        Self {
            state,
            losses,
            is_paired,
            published: Published { witness, places }.into(),
        }
    }

    /// Once the engine is open, and before any client is served.
    pub(super) async fn opened(&self, cache: &Cache) -> Result<()> {
        let (cache_id, epoch) = (cache.id().map(Id), cache.status().epoch);
        self.publish(|Published { witness, .. }| {
            (witness.cache_id, witness.epoch, witness.taking_over) = (cache_id, epoch, None);
        })
        .await
    }

    /// Before a volume is attached. Give the result to `add` afterwards.
    pub async fn admit(
        &self,
        origin: &Arc<Opened>,
        volume: &str,
        accept_origin: bool,
    ) -> Result<Option<Heard>> {
        let heard = Heard::from(origin).await?;
        if let Some(heard) = &heard {
            let own = &self.published.lock().await.witness;
            let own = (own.cache_id, own.epoch);
            heard.admit(&self.state.get(), own, volume, accept_origin)?;
        }
        Ok(heard)
    }

    pub async fn add(&self, origin: Option<Heard>) -> Result<()> {
        match origin.and_then(|origin| post(origin, self.is_paired)) {
            Some(post) => self.publish(|all| all.places.push(post)).await,
            None => Ok(()),
        }
    }

    /// After a change of the ledger.
    pub async fn refresh(&self) -> Result<()> {
        self.publish(|_| ()).await
    }

    async fn publish(&self, change: impl FnOnce(&mut Published)) -> Result<()> {
        let mut published = self.published.lock().await;
        change(&mut published);
        if !self.is_paired && published.places.is_empty() {
            return Ok(());
        }
        // The folder first, so that it knows every witness of its own on an origin.
        let witness = published.witness.clone();
        let put = |state: &mut State| state.pairings.put(witness.clone());
        self.state.update(put).await?;
        let (state, mut places) = (self.state.get(), published.places.clone());
        let writing = spawn_blocking(move || {
            let mut results = Vec::new();
            places.retain_mut(|post| {
                let written = post.update(&state, &witness);
                let is_kept = !matches!(written, Ok(false));
                results.push(written.map(drop));
                is_kept
            });
            (places, crate::all_succeeded(results))
        });
        let result;
        (published.places, result) = writing.await?;
        result
    }
}

fn post(origin: Heard, is_paired: bool) -> Option<Post> {
    (is_paired || origin.testimony.is_some()).then_some(Post(origin.place, None))
}

impl Post {
    /// False if there is nothing more to do for this origin, ever.
    fn update(&mut self, state: &State, witness: &Witness) -> Result<bool> {
        let Self(place, carried) = self;
        let Some(_locked) = place.hold() else {
            return Ok(false);
        };
        let record = state.origins.find(&place.identity);
        let failed_cache = record.and_then(|record| record.failed_cache);
        let testimony = Testimony {
            origin_identity: place.identity.clone(),
            may_be_dirty: record.is_none_or(|record| record.may_be_dirty),
            flash_failed: failed_cache.is_some() && failed_cache == witness.cache_id,
            witness: witness.clone(),
        };
        if carried.as_ref() == Some(&testimony) {
            return Ok(true);
        }
        let is_newer =
            |found: &Testimony| found.witness.supersedes(witness.cache_id, witness.epoch);
        if let Some(found) = place.read()?.filter(is_newer) {
            let (origin, epoch) = (&place.name, found.witness.epoch);
            super::end_superseded(&format!("origin {origin} shows epoch {epoch}"));
        }
        *carried = None;
        let can_carry = place.write(&testimony)?;
        *carried = Some(testimony);
        Ok(can_carry)
    }
}

fn for_engine(error: anyhow::Error) -> io::Error {
    io::Error::other(format!("{error:#}"))
}

impl Ledger for Witnesses {
    fn record<'a>(&'a self, volume: &'a str, loss: &'a Loss) -> IoFuture<'a, ()> {
        Box::pin(async move {
            self.losses.record(volume, loss).await?;
            self.refresh().await.map_err(for_engine)
        })
    }

    fn record_pairing(&self, pairing: Pairing) -> IoFuture<'_, ()> {
        let note = move |Published { witness, .. }: &mut Published| {
            witness.cache_id = Some(Id(pairing.cache_id));
            witness.epoch = pairing.epoch;
            witness.mirror_is_current = pairing.mirror_is_current;
            witness.revision = pairing.revision;
        };
        Box::pin(async move { self.publish(note).await.map_err(for_engine) })
    }
}
