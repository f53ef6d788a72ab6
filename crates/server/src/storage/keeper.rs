//! Writes down what the engine reports: first in the state folder, and then on the origins.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::future::join_all;
use hotplate_cache::{Attachment, Ledger};
use hotplate_device::IoFuture;
use hotplate_flash::{Attributes, CopyLedger, FlashLabel, Losses, Mark, Pairing};
use parking_lot::Mutex;

use crate::advice::all_succeeded;
use crate::records::{Custody, Key, Pair, Record};
use crate::state::{State, StateDir};
use crate::tasks::{detached, within};
use crate::trust::{self, Copy};
use crate::witness::Post;

/// How long all clients wait for the witness of one origin, when another has been written.
const SHARED_PATIENCE: Duration = Duration::from_secs(2);
/// How long one volume waits for its own origin's witness.
const OWN_PATIENCE: Duration = Duration::from_secs(30);

pub struct Keeper {
    state: Arc<StateDir>,
    desk: Mutex<Desk>,
}

#[derive(Default)]
struct Desk {
    flash: Option<String>,
    mirror: Option<String>,
    /// What was known of the pair at the start. `None` for a cache that has always stood alone.
    found: Option<Pair>,
    is_taking_over: bool,
    /// By volume name, which is all that the engine says. A simulated origin has none.
    wards: BTreeMap<String, Ward>,
    posts: Vec<Arc<Post>>,
    /// The last device that was not overwritten, since it holds a cache that may be needed.
    spared: Option<Copy>,
}

/// A volume that is attached, or is about to be.
#[derive(Clone)]
pub struct Ward {
    pub key: Key,
    /// Until its record is first stored.
    pub draft: Option<Draft>,
    pub is_write_back: bool,
    pub post: Option<Arc<Post>>,
}

/// A record as the judge left it, and what becomes of other records with it.
#[derive(Clone)]
pub struct Draft {
    pub record: Record,
    pub replaces: Option<Key>,
    pub releases: Vec<Key>,
}

impl Ward {
    fn record_in<'a>(&self, state: &'a mut State) -> Option<&'a mut Record> {
        if let Some(Draft {
            record,
            replaces,
            releases,
        }) = &self.draft
        {
            releases.iter().for_each(|other| state.release(other));
            replaces
                .iter()
                .filter(|old| **old != self.key)
                .for_each(|old| state.origins.remove(old));
            state.origins.put(record.clone());
        }
        state.origins.get_mut(&self.key)
    }
}

impl Keeper {
    pub fn new(state: Arc<StateDir>) -> Self {
        let desk = Mutex::default();
        Self { state, desk }
    }

    pub fn name_copies(&self, flash: Option<String>, mirror: Option<String>) {
        let mut desk = self.desk.lock();
        (desk.flash, desk.mirror) = (flash, mirror);
    }

    pub fn flash_name(&self) -> Option<String> {
        self.desk.lock().flash.clone()
    }

    pub fn mirror_name(&self) -> Option<String> {
        self.desk.lock().mirror.clone()
    }

    /// From now on the cache's marks are recorded, since another copy of it may be about.
    pub fn begin_pair(&self, found: Option<Pair>, is_taking_over: bool) {
        let mut desk = self.desk.lock();
        (desk.found, desk.is_taking_over) = (found, is_taking_over);
    }

    pub fn add_post(&self, post: Option<Arc<Post>>) {
        let Some(post) = post else { return };
        let posts = &mut self.desk.lock().posts;
        posts.retain(|old| old.is_open() && old.identity() != post.identity());
        posts.push(post);
    }

    /// Before the engine attaches the volume. `None` forgets it.
    pub fn set_ward(&self, volume: &str, ward: Option<Ward>) {
        let wards = &mut self.desk.lock().wards;
        match ward {
            Some(ward) => wards.insert(volume.to_owned(), ward),
            None => wards.remove(volume),
        };
    }

    pub fn key_of(&self, volume: &str) -> Option<Key> {
        Some(self.ward(volume)?.key)
    }

    fn ward(&self, volume: &str) -> Option<Ward> {
        self.desk.lock().wards.get(volume).cloned()
    }

    pub fn spared(&self) -> Option<Copy> {
        self.desk.lock().spared.clone()
    }

    /// Says whether the volume can get new dirty data, and whether it has any. `also` joins the
    /// same atomic change.
    pub async fn set_dirty(
        &self,
        volume: &str,
        (is_write_back, is_dirty): (bool, bool),
        also: impl FnOnce(&mut State),
    ) -> Result<()> {
        if let Some(ward) = self.desk.lock().wards.get_mut(volume) {
            ward.is_write_back = is_write_back;
        }
        let note = |record: &mut Record, _: &str| {
            record.custody.may_be_dirty = record.cache().is_some() && (is_write_back || is_dirty);
        };
        self.change(&[volume], note, also).await
    }

    /// Says that the volume has left the cache, with nothing dirty.
    pub async fn release(&self, volume: &str, also: impl FnOnce(&mut State)) -> Result<()> {
        let ward = self.ward(volume);
        let release = |state: &mut State| {
            ward.iter().for_each(|ward| state.release(&ward.key));
            also(state);
        };
        self.state.update(release).await?;
        self.set_ward(volume, None);
        match ward.and_then(|ward| ward.post) {
            Some(post) => post.update(&self.state, OWN_PATIENCE).await,
            None => Ok(()),
        }
    }

    /// Changes the records of attached volumes, and then their witnesses.
    async fn change(
        &self,
        volumes: &[&str],
        change: impl Fn(&mut Record, &str),
        also: impl FnOnce(&mut State),
    ) -> Result<()> {
        let ward = |volume: &'_ &str| Some((volume.to_string(), self.ward(volume)?));
        let wards: Vec<(String, Ward)> = volumes.iter().filter_map(ward).collect();
        let change_all = |state: &mut State| {
            for (volume, ward) in &wards {
                ward.record_in(state)
                    .into_iter()
                    .for_each(|record| change(record, volume));
            }
            also(state);
        };
        self.state.update(change_all).await?;
        let mut writes = Vec::new();
        for (volume, ward) in &wards {
            (self.desk.lock().wards.get_mut(volume)).and_then(|ward| ward.draft.take());
            if let Some(post) = &ward.post {
                writes.push(post.update(&self.state, OWN_PATIENCE));
            }
        }
        all_succeeded(join_all(writes).await)
    }

    /// For news that nothing depends on, such as that a mirror is current or an origin is clean.
    pub async fn tell_origins(&self) {
        for (_, error) in self.update_posts().await {
            error
                .into_iter()
                .for_each(|error| tracing::warn!("{error:#}"));
        }
    }

    async fn update_posts(&self) -> Vec<(Arc<Post>, Option<anyhow::Error>)> {
        let mut posts = self.desk.lock().posts.clone();
        posts.retain(|post| post.is_open());
        let mut writes = Vec::new();
        for post in &posts {
            writes.push(post.update(&self.state, SHARED_PATIENCE));
        }
        let errors: Vec<_> = join_all(writes)
            .await
            .into_iter()
            .map(Result::err)
            .collect();
        posts.into_iter().zip(errors).collect()
    }

    /// One witness is enough to refuse a copy, since a take-over hears every origin of the cache
    /// or needs the operator's word. So an origin that hangs holds up no other volume.
    async fn warn_origins(&self, mark: Mark) -> Result<()> {
        let updated = self.update_posts().await;
        let is_told = (updated.iter()).any(|(post, error)| error.is_none() && post.shows(mark));
        let errors = updated.into_iter().filter_map(|(_, error)| error);
        match is_told {
            true => errors.for_each(|error| tracing::warn!("{error:#}")),
            false => all_succeeded(errors.map(Err).collect())?,
        }
        Ok(())
    }

    /// False for a cache that has always stood alone.
    async fn change_pair(&self, mark: Mark, change: impl FnOnce(&mut Pair)) -> Result<bool> {
        let Some(found) = self.desk.lock().found.clone() else {
            return Ok(false);
        };
        let change = |state: &mut State| {
            let found = Some(&found).filter(|found| found.cache() == mark.cache);
            let own = state.pairs.find(mark.cache);
            let latest = found.into_iter().chain(own).max_by_key(|pair| pair.mark);
            let mut pair = latest.cloned().unwrap_or_default();
            pair.mark.cache = mark.cache;
            change(&mut pair);
            state.pairs.put(pair);
        };
        self.state.update(change).await.map(|()| true)
    }

    async fn note_pairing(&self, pairing: Pairing) -> Result<()> {
        let (flash, mirror, is_taking_over, was_mirrored) = {
            let desk = self.desk.lock();
            let found = desk
                .found
                .as_ref()
                .filter(|found| found.cache() == pairing.mark.cache);
            let was_mirrored = found.is_some_and(|found| found.was_mirrored);
            (
                desk.flash.clone(),
                desk.mirror.clone(),
                desk.is_taking_over,
                was_mirrored,
            )
        };
        let note = |pair: &mut Pair| {
            let was_mirrored = (pair.was_mirrored || was_mirrored) && !is_taking_over;
            *pair = Pair {
                mark: pairing.mark,
                mirror_is_current: pairing.mirror_is_current,
                was_mirrored: was_mirrored || pairing.mirror_is_current,
                mirror_leads: pairing.mirror_leads,
                reserved: None,
                mirror_lost_at: None,
                flash,
                mirror,
            };
        };
        // A device that is left behind could otherwise pass for the whole cache one day.
        if pairing.leaves_a_member {
            self.desk.lock().found.get_or_insert_default();
        }
        if !self.change_pair(pairing.mark, note).await? {
            return Ok(());
        }
        if is_taking_over {
            self.begin_pair(Some(Pair::default()), false);
        }
        if pairing.leaves_a_copy {
            return self.warn_origins(pairing.mark).await;
        }
        self.tell_origins().await;
        Ok(())
    }

    /// An origin on Ceph carries them too. That it hangs must not hold up the fencing of a host.
    async fn note_attributes(
        &self,
        volume: &str,
        attributes: &Attributes,
        on_flash: bool,
    ) -> Result<()> {
        let Some(Ward { key, .. }) = self.ward(volume) else {
            return Ok(());
        };
        let (machine, id) = (self.state.machine(), key.volume_id());
        let keeping = machine.images().keep_attributes(
            key.origin_identity().to_owned(),
            id,
            attributes.clone(),
        );
        let runtime = machine.runtime();
        let patience = if on_flash {
            SHARED_PATIENCE
        } else {
            OWN_PATIENCE
        };
        let kept = within(&*runtime, patience, detached(&*runtime, keeping))
            .await
            .flatten();
        match kept
            .unwrap_or_else(|| Err(anyhow!("its origin has not answered within {patience:?}")))
        {
            Err(error) if on_flash => tracing::warn!(
                "the reservations of volume {volume} are not on its image yet: {error:#}"
            ),
            kept => kept?,
        }
        // Last, or changes that failed here would outrank what another gateway has acknowledged.
        self.state
            .attributes
            .learn(vec![(id, attributes.clone())])
            .await
    }

    async fn note_healing(&self, volume: &str, bytes: Range<u64>) -> Result<()> {
        let Some(Ward { key, post, .. }) = self.ward(volume) else {
            return Ok(());
        };
        self.state.heal(&key, bytes).await?;
        let count = (self.state.get().origins.get(&key)).map_or(0, |r| r.custody.losses.count());
        match post.filter(|post| count <= Custody::MAX_RANGES_ON_ORIGIN || !post.is_coarse()) {
            Some(post) => post.update(&self.state, OWN_PATIENCE).await,
            None => Ok(()),
        }
    }
}

fn for_engine<'a>(work: impl Future<Output = Result<()>> + Send + 'a) -> IoFuture<'a, ()> {
    Box::pin(async {
        work.await
            .map_err(|error| io::Error::other(format!("{error:#}")))
    })
}

impl CopyLedger for Keeper {
    fn reserve(&self, mark: Mark) -> IoFuture<'_, ()> {
        for_engine(async move {
            match self
                .change_pair(mark, |pair| pair.reserved = Some(mark))
                .await?
            {
                true => self.warn_origins(mark).await,
                false => Ok(()),
            }
        })
    }

    fn record_pairing(&self, pairing: Pairing) -> IoFuture<'_, ()> {
        for_engine(self.note_pairing(pairing))
    }

    fn objection_to_overwriting(
        &self,
        own: Mark,
        name: &str,
        found: &FlashLabel,
    ) -> Option<String> {
        let checked = trust::check_overwriting(own, name, found, &self.state.get().evidence(&[]));
        self.desk.lock().spared = checked.is_err().then(|| Copy {
            name: name.to_owned(),
            label: Some(found.clone()),
            is_faulty: false,
        });
        checked.err().map(|refusal| refusal.to_string())
    }
}

impl Ledger for Keeper {
    fn record_attached<'a>(
        &'a self,
        mark: Option<Mark>,
        volumes: &'a [Attachment],
    ) -> IoFuture<'a, ()> {
        for_engine(async move {
            let by_name: BTreeMap<&str, &Attachment> =
                volumes.iter().map(|v| (v.name.as_str(), v)).collect();
            let flash = self.flash_name().filter(|_| mark.is_some());
            let note = |record: &mut Record, volume: &str| {
                let is_write_back = self.ward(volume).is_some_and(|ward| ward.is_write_back);
                let (attachment, custody) = (by_name[volume], &mut record.custody);
                match mark {
                    Some(mark) => custody.move_to(mark, is_write_back || attachment.is_dirty),
                    None => custody.release(None),
                }
                (custody.losses, record.flash) = (attachment.losses.clone(), flash.clone());
            };
            self.change(&Vec::from_iter(by_name.keys().copied()), note, |_| ())
                .await
        })
    }

    fn record_failure<'a>(&'a self, volume: &'a str, losses: &'a Losses) -> IoFuture<'a, ()> {
        let note = |record: &mut Record, _: &str| {
            let custody = &mut record.custody;
            custody.failed_under = custody
                .cache()
                .map(|_| custody.mark)
                .or(custody.failed_under);
            record.custody.release(losses.failed().last().copied());
            record.custody.losses = losses.clone();
        };
        for_engine(async move { self.change(&[volume], note, |_| ()).await })
    }

    fn record_healing<'a>(&'a self, volume: &'a str, bytes: Range<u64>) -> IoFuture<'a, ()> {
        for_engine(self.note_healing(volume, bytes))
    }

    fn record_attributes<'a>(
        &'a self,
        volume: &'a str,
        attributes: &'a Attributes,
        on_flash: bool,
    ) -> IoFuture<'a, ()> {
        for_engine(self.note_attributes(volume, attributes, on_flash))
    }
}
