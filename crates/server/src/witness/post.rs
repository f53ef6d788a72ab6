//! One origin's witness, while this process holds the origin.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hotplate_flash::Mark;
use parking_lot::Mutex;

use super::place::Place;
use crate::devices::Opened;
use crate::machine::Machine;
use crate::mirror::end_superseded;
use crate::records::{Pair, Testimony};
use crate::state::{State, StateDir};
use crate::tasks::{detached, within};

/// How long an origin may take to show its witness.
const READ_PATIENCE: Duration = Duration::from_secs(30);

pub struct Post {
    place: Place,
    /// What the origin may carry: one testimony, or two after a write that failed. Any other was
    /// written by another server.
    carried: Mutex<Vec<Option<Testimony>>>,
    writing: tokio::sync::Mutex<()>,
}

impl Post {
    /// With the witness that it has. `None` for an origin that can carry none.
    pub(super) async fn open(
        machine: &Arc<dyn Machine>,
        origin: &Arc<Opened>,
    ) -> Result<Option<(Arc<Self>, Option<Testimony>)>> {
        let opening = async {
            let Some(place) = Place::of(&**machine, origin).await? else {
                return Ok(None);
            };
            let found = place.read().await?;
            let (carried, writing) = (Mutex::new(vec![found.clone()]), Default::default());
            Ok(Some((
                Arc::new(Self {
                    place,
                    carried,
                    writing,
                }),
                found,
            )))
        };
        let opened = within(&*machine.runtime(), READ_PATIENCE, opening).await;
        opened.unwrap_or_else(|| Err(no_answer(&origin.spec.to_string(), READ_PATIENCE)))
    }

    pub fn fences(&self) -> bool {
        self.place.fences()
    }

    pub fn identity(&self) -> &str {
        &self.place.identity
    }

    pub fn is_open(&self) -> bool {
        self.place.hold().is_some()
    }

    /// Whether its witness surely says that the origin is on the cache with `mark`, and knows that.
    pub fn shows(&self, mark: Mark) -> bool {
        let shows = |found: &Testimony| {
            let reached = found.pair_of(mark.cache).map(Pair::highest);
            found.custody.cache() == mark.cache && reached >= Some(mark)
        };
        let carried = self.carried.lock();
        carried
            .iter()
            .all(|found| found.as_ref().is_some_and(shows))
    }

    /// Whether its witness only covers the lost ranges, and so needs no news of healings.
    pub fn is_coarse(&self) -> bool {
        let is_coarse =
            |found: &Option<Testimony>| found.as_ref().is_some_and(|t| t.custody.is_coarse);
        self.carried.lock().iter().all(is_coarse)
    }

    /// Brings the witness in line with the state folder. The write goes on after `patience`.
    pub async fn update(self: &Arc<Self>, state: &Arc<StateDir>, patience: Duration) -> Result<()> {
        let is_idle = self.writing.try_lock().is_ok();
        if is_idle && self.due(&state.get()).is_none() {
            return Ok(());
        }
        let (post, folder, runtime) = (self.clone(), state.clone(), state.machine().runtime());
        let writing = detached(&*runtime, async move { post.write(&folder).await });
        match within(&*runtime, patience, writing).await {
            Some(written) => written.context("the process is ending")?,
            None => Err(no_answer(&self.place.name, patience)),
        }
    }

    async fn write(&self, state: &StateDir) -> Result<()> {
        let _turn = self.writing.lock().await;
        let (Some(_locked), Some(testimony)) = (self.place.hold(), self.due(&state.get())) else {
            return Ok(());
        };
        let found = self.place.read().await?;
        if let Some(foreign) = found
            .as_ref()
            .filter(|_| !self.carried.lock().contains(&found))
        {
            let (origin, shown) = (&self.place.name, foreign.custody.mark);
            let epoch = foreign
                .pair
                .as_ref()
                .map_or(shown, |pair| pair.highest().max(shown))
                .epoch;
            let why = match shown.cache == testimony.custody.cache() {
                true => format!("origin {origin} shows epoch {epoch}"),
                false => format!("origin {origin} shows another cache"),
            };
            end_superseded(&**state.machine(), &why).await;
        }
        *self.carried.lock() = vec![found.clone(), Some(testimony.clone())];
        let is_written = self.place.write(&testimony).await?;
        *self.carried.lock() = vec![if is_written { Some(testimony) } else { found }];
        Ok(())
    }

    /// What the origin should carry, unless it surely does.
    fn due(&self, state: &State) -> Option<Testimony> {
        let carried = self.carried.lock();
        let found = carried.iter().rev().flatten().next();
        let recorded = state
            .origins
            .find(self.identity())
            .map(|record| &record.custody);
        let custody = match (recorded, found.map(|found| &found.custody)) {
            (Some(recorded), Some(found)) if !recorded.covers(found) => found,
            (recorded, found) => recorded.or(found)?,
        };
        let cache = custody.last_cached().and_then(|mark| mark.cache);
        let witnessed = found.and_then(|found| found.pair_of(cache));
        let pair = witnessed
            .into_iter()
            .chain(state.pairs.find(cache))
            .max_by_key(|pair| pair.mark);
        // An origin that no second server can come by is left as it is.
        if found.is_none() && pair.is_none() && custody.losses.is_empty() {
            return None;
        }
        let testimony = Some(Testimony {
            origin_identity: self.identity().to_owned(),
            custody: custody.abridged(),
            pair: pair.cloned(),
        });
        (self.place.can_be_written() && carried[..] != [testimony.clone()]).then_some(testimony?)
    }
}

fn no_answer(origin: &str, patience: Duration) -> anyhow::Error {
    let why = format!("no answer within {patience:?}");
    let cause = std::io::Error::new(std::io::ErrorKind::TimedOut, why);
    anyhow::Error::new(cause).context(format!("cannot reach the witness of {origin}"))
}
