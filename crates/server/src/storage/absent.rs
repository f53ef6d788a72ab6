//! Volumes that are not attached: those that the flash still has, and those that only have a record.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hotplate_flash::KnownVolume;

use super::{Storage, Wanted, probe};
use crate::config::{DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::devices::{Devices, SIMULATED};
use crate::records::{Latest, Pair, Record};
use crate::state::{State, StateDir};
use crate::trust::{self, Copy, TakeOver};
use crate::witness::Heard;

const WITNESS_PATIENCE: Duration = Duration::from_secs(10);

impl Storage {
    /// Volumes that the flash knows but that are not attached.
    pub fn absent(&self) -> Vec<KnownVolume> {
        self.cache.absent_volumes()
    }

    /// Has the state folder and the flash each learn what only the other knows of them.
    pub(super) async fn reconcile_absent(&self, heard: &[Heard]) -> Result<()> {
        let (absent, flash) = (self.absent(), self.flash_name().unwrap_or_default());
        adopt(
            &self.state,
            &absent,
            &flash,
            (heard.iter().collect(), &self.take_over),
        )
        .await?;
        let state = self.state.get();
        for entry in absent.iter().filter(|entry| entry.stored.dirty_bytes > 0) {
            let record = state.origins.of_entry(entry);
            if let Some(losses) = record.and_then(|record| trust::news_for(entry, record)) {
                self.cache.mark_outdated(entry.id, losses).await?;
            }
        }
        Ok(())
    }

    /// `remove` for an absent volume. Its origin is where it last was, unless one is given.
    pub async fn remove_absent(
        &self,
        entry: &KnownVolume,
        origin: Option<&DeviceSpec>,
        accept_origin: bool,
    ) -> Result<()> {
        let stored = &entry.stored;
        if stored.dirty_bytes == 0 || stored.origin_identity.starts_with(SIMULATED) {
            return self.abandon(entry).await;
        }
        let state = self.state.get();
        let record = state.origins.of_entry(entry);
        let last_origin = record.map_or(&stored.origin, |record| &record.origin);
        let config = VolumeConfig {
            name: stored.name.clone(),
            origin: origin.cloned().map_or_else(|| last_origin.parse(), Ok)?,
            sector_size: record.map_or(512, |record| record.sector_size),
            ..VolumeConfig::default()
        };
        let origin = self
            .devices
            .open_origin(&config, &mut Created::default())
            .await?;
        let wanted = Wanted {
            config,
            origin,
            accept_origin,
            may_wait: false,
            neighbours: Arc::default(),
        };
        let attached = self.attach(&wanted).await?;
        let removed = self.remove(&attached, |_| ()).await;
        if removed.is_err() {
            let _ = self.cache.detach(&attached.volume).await;
        }
        removed
    }

    /// For a volume that is not served. A removal that failed may have left it attached.
    pub async fn detach_if_stranded(&self, name: &str) -> Result<()> {
        match self
            .cache
            .volumes()
            .iter()
            .find(|volume| volume.name() == name)
        {
            Some(volume) => Ok(self.cache.detach(volume).await?),
            None => Ok(()),
        }
    }

    /// Forgets an absent volume, with whatever is dirty.
    pub async fn abandon(&self, entry: &KnownVolume) -> Result<()> {
        let record = || self.state.get().origins.of_entry(entry).cloned();
        // A release that has not heard the witness would overrule it, or leave it waiting.
        if let Some(record) = record().filter(|record| self.state.get().has_witness(record)) {
            consult_origin(&self.devices, &self.state, &record).await?;
        }
        if let Some(record) = record().filter(|record| record.cache() == self.cache_id()) {
            // An origin that was given to this cache after its copy went stale is not ours to free.
            if Some(record.custody.mark) <= self.cache.mark() {
                self.state
                    .update(|state| state.release(&record.key()))
                    .await?;
                tell_origin(&self.devices, &self.state, &record).await;
            }
        }
        self.forget(&entry.stored.name).await
    }

    /// [`copies_of`], beside a running server that may hold some of the devices itself.
    pub async fn copies_of(&self, record: &Record) -> Result<Vec<Copy>> {
        let in_use = [
            self.flash().map(|flash| flash.spec.to_string()),
            self.keeper.mirror_name(),
        ];
        let mut copies = Vec::from_iter(self.keeper.spared());
        for name in names_of_copies(&self.state.get(), record) {
            if !in_use.contains(&Some(name.clone())) {
                copies.push(probe(&self.devices, &name).await?);
            }
        }
        Ok(copies)
    }
}

/// Notes in the state folder that the origins need `flash`. The operator has vouched for what it
/// has of the origins in `vouched`, which counts for those that have no witness.
pub(super) async fn adopt(
    state: &StateDir,
    entries: &[KnownVolume],
    flash: &str,
    (heard, take_over): (Vec<&Heard>, &TakeOver),
) -> Result<()> {
    let adopt_all = |state: &mut State| {
        for entry in entries {
            // Also for an origin that is away, or its dirty data would be forgotten with this flash.
            let has_witness = |heard: &&Heard| heard.has_witness(&entry.stored.origin);
            let is_vouched = take_over.assume_current && !heard.iter().any(has_witness);
            let known = state.origins.of_entry(entry);
            let replaced = known.map(Record::key);
            if let Some(adopted) = trust::adoption(entry, known, flash, is_vouched) {
                replaced.iter().for_each(|key| state.origins.remove(key));
                state.origins.put(adopted);
            }
        }
    };
    state.update(adopt_all).await
}

/// Where the caches were that may have what the origin lacks.
fn names_of_copies(state: &State, record: &Record) -> Vec<String> {
    let failed = record.custody.losses.failed().iter().map(|mark| mark.cache);
    let pairs = failed
        .chain([record.cache()])
        .filter_map(|cache| state.pairs.find(cache));
    let names = pairs.flat_map(|Pair { flash, mirror, .. }| [flash, mirror]);
    let mut names: Vec<String> = names.chain([&record.flash]).flatten().cloned().collect();
    names.sort();
    names.dedup();
    names
}

/// Looks at every device that is known to have held the origin's data.
pub async fn copies_of(devices: &Devices, state: &State, record: &Record) -> Result<Vec<Copy>> {
    let mut copies = Vec::new();
    for name in names_of_copies(state, record) {
        copies.push(probe(devices, &name).await?);
    }
    Ok(copies)
}

async fn seek(devices: &Devices, record: &Record) -> Heard {
    Heard::seek(
        devices,
        &record.volume,
        &record.origin,
        &record.origin_identity,
    )
    .await
}

/// Lets the origin's witness correct the record, if another server has had the origin since.
/// Returns what was heard, and whether the origin was out of reach.
pub async fn consult_origin(
    devices: &Devices,
    state: &StateDir,
    record: &Record,
) -> Result<(trust::Statement, bool)> {
    let Heard {
        statement, is_away, ..
    } = seek(devices, record).await;
    let witnessed = statement
        .testimony
        .as_ref()
        .map(|testimony| &testimony.custody);
    let latest = Latest::of(Some(&record.custody), witnessed);
    if let Some(latest) = latest.filter(|latest| latest.is_news && latest.overlooked.is_none()) {
        let corrected = Record {
            flash: record
                .flash
                .clone()
                .filter(|_| record.cache() == latest.custody.cache()),
            custody: latest.custody,
            ..record.clone()
        };
        state.update(|state| state.origins.put(corrected)).await?;
    }
    Ok((statement, is_away))
}

/// Passes a change of the record on to the origin's witness. If that is missed, other servers only
/// ask more of their operator than they need to.
pub async fn tell_origin(devices: &Devices, state: &Arc<StateDir>, record: &Record) {
    if !state.get().has_witness(record) {
        return;
    }
    let heard = seek(devices, record).await;
    if let Some(post) = &heard.post
        && let Err(error) = post.update(state, WITNESS_PATIENCE).await
    {
        tracing::warn!("{error:#}");
    }
}
