//! Keeps the witnesses up to date: in the state folder, and on every origin that is in use.

use std::io;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, Ledger, Loss, Pairing, StoredVolume};
use hotplate_device::IoFuture;

use super::place::Place;
use super::witness::{Testimony, Witness};
use crate::advice::all_succeeded;
use crate::devices::Opened;
use crate::machine::Machine;
use crate::state::{Id, State, StateDir};
use crate::storage::Wanted;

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
    pub async fn from(machine: &dyn Machine, origin: &Arc<Opened>) -> Result<Option<Self>> {
        let Some(place) = Place::of(machine, origin).await?.map(Arc::new) else {
            return Ok(None);
        };
        let testimony = place.read().await?;
        Ok(Some(Self { place, testimony }))
    }

    /// Whether the origin went on after this cache's flash failed, and only another state folder
    /// knows what that has changed.
    pub(super) fn outlived(&self, state: &State, cache_id: Option<Id>) -> bool {
        let record = state.origins.find(&self.place.identity);
        let is_known = record.is_some_and(|record| record.failed_cache == cache_id);
        let accuses = |found: &Testimony| found.flash_failed && found.witness.cache_id == cache_id;
        !is_known && self.testimony.as_ref().is_some_and(accuses)
    }

    /// Fails if the origin has moved on from the cache with this id, epoch and volumes.
    pub(super) fn admit(
        &self,
        state: &State,
        (cache_id, epoch): (Option<Id>, u64),
        stored: &[StoredVolume],
        wanted: &Wanted,
    ) -> Result<()> {
        let volume = &wanted.config.name;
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
        if wanted.accept_origin {
            return Ok(());
        }
        let record = state.origins.find(&self.place.identity);
        let is_stored = (stored.iter()).any(|stored| stored.origin_identity == self.place.identity);
        if witness.cache_id == cache_id {
            ensure!(
                !is_stored || !self.outlived(state, cache_id),
                "this flash is out of date: origin {origin} shows that the flash failed, and the \
                 server went on without it. Use that server's state folder, which knows what is \
                 still of use, or a newly formatted flash"
            );
            ensure!(
                is_stored || record.is_some() || witness.epoch == epoch || !testimony.may_be_dirty,
                "origin {origin} may lack writes that only the other copy of this cache holds: it \
                 was added there while this copy was out of date. To give those writes up, add \
                 --accept-origin {volume}"
            );
            return Ok(());
        }
        if state.pairings.wrote(witness) {
            return Ok(());
        }
        if let Some(other) = witness.cache_id.filter(|_| testimony.may_be_dirty) {
            bail!(
                "origin {origin} may lack writes that another server's cache ({other}) holds. \
                 Drain that cache, or serve a copy of it with --take-over; to give those writes \
                 up, add --accept-origin {volume}"
            );
        }
        let is_ours = record.map_or(is_stored, |record| record.cache_id() == cache_id);
        ensure!(
            cache_id.is_none() || !is_ours,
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

    /// Once the engine has opened a flash.
    pub async fn opened(&self, cache: &Cache) -> Result<()> {
        let (cache_id, status) = (cache.id().map(Id), cache.status());
        self.publish(|Published { witness, .. }| {
            witness.follow(cache_id, status.epoch);
            // A flash that is only being rescued keeps its old epoch.
            witness.taking_over.take_if(|_| !status.flash_failed);
        })
        .await
    }

    /// Before a volume is attached. Give the result to `add` afterwards.
    pub async fn admit(&self, wanted: &Wanted, stored: &[StoredVolume]) -> Result<Option<Heard>> {
        let heard = Heard::from(&**self.state.machine(), &wanted.origin).await?;
        if let Some(heard) = &heard {
            let own = &self.published.lock().await.witness;
            let own = (own.cache_id, own.epoch);
            heard.admit(&self.state.get(), own, stored, wanted)?;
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
        let (state, machine) = (self.state.get(), &**self.state.machine());
        let (mut kept, mut results) = (Vec::new(), Vec::new());
        for mut post in published.places.clone() {
            let written = post.update(machine, &state, &witness).await;
            if !matches!(written, Ok(false)) {
                kept.push(post);
            }
            results.push(written.map(drop));
        }
        published.places = kept;
        all_succeeded(results)
    }
}

fn post(origin: Heard, is_paired: bool) -> Option<Post> {
    (is_paired || origin.testimony.is_some()).then_some(Post(origin.place, None))
}

impl Post {
    /// False if there is nothing more to do for this origin, ever.
    async fn update(
        &mut self,
        machine: &dyn Machine,
        state: &State,
        witness: &Witness,
    ) -> Result<bool> {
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
        if let Some(Testimony { witness: found, .. }) = place.read().await? {
            let origin = &place.name;
            if found.supersedes(witness.cache_id, witness.epoch) {
                let why = format!("origin {origin} shows epoch {}", found.epoch);
                super::end_superseded(machine, &why).await;
            }
            if (carried.as_ref()).is_some_and(|ours| ours.witness.cache_id != found.cache_id) {
                let why = format!("origin {origin} shows another cache");
                super::end_superseded(machine, &why).await;
            }
        }
        *carried = None;
        let can_carry = place.write(&testimony).await?;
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
            witness.follow(Some(Id(pairing.cache_id)), pairing.epoch);
            witness.mirror_is_current = pairing.mirror_is_current;
            witness.was_mirrored |= pairing.mirror_is_current;
            witness.revision = pairing.revision;
        };
        Box::pin(async move { self.publish(note).await.map_err(for_engine) })
    }
}
