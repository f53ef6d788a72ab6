//! Changing the settings and the size of a volume while it is served, and so its policy.

use std::sync::atomic::Ordering::Relaxed;

use hotplate_device::breathe;
use hotplate_export::WriteCache;
use hotplate_flash::{SECTOR, StoreJob};
use hotplate_policy::Heat;

use super::attach_plan::check_size;
use crate::state::volume::Deciders;
use crate::{Error, Mode, UnfitOrigin, Volume, VolumeSettings};

const CHUNKS_PER_STEP: usize = 32;

impl Volume {
    /// Leaving write-back drains first. If that fails, nothing changes. Turning the write cache off flushes.
    pub async fn configure(&self, settings: VolumeSettings) -> Result<(), Error> {
        settings.validate()?;
        let (id, origin) = (self.id(), self.live.origin.device.info());
        if origin.read_only && !settings.read_only {
            return Err(UnfitOrigin::ReadOnly.of(&origin.name));
        }
        let VolumeSettings {
            mode: before,
            policy,
            ..
        } = self.settings();
        let draining = (before == Mode::WriteBack && settings.mode != before)
            .then(|| self.begin_draining())
            .transpose()?;
        if draining.is_some() {
            self.finish_draining().await?;
        }
        if policy != settings.policy {
            self.renew_deciders(&settings).await;
        }
        self.with_attached(|state| {
            self.live.set_settings(&settings);
            state.volumes[id].settings = settings.clone();
            state.make_room(id);
            state.store.start(StoreJob::Reclaim);
            state.nudge_destager(id);
        })?;
        // Also if it was off already, since the flush may have failed then.
        if settings.write_cache != WriteCache::On {
            self.flush().await?;
        }
        if settings.mode == Mode::PassThrough && before != settings.mode {
            self.zero_blocks(
                self.engine.block_size.touching(&(0..self.info().size)),
                None,
            )
            .await?;
        }
        Ok(())
    }

    /// Grows the volume to its origin's present size, and returns that.
    pub async fn grow(&self) -> Result<u64, Error> {
        let (id, block_size) = (self.id(), self.engine.block_size);
        let _admin = self.engine.admin.lock().await;
        self.with_open(|_| ())?;
        let (origin, old) = (self.live.origin.device.info(), self.info().size);
        check_size(&origin, self.name(), old, block_size)?;
        if origin.size > old {
            self.engine
                .flash
                .change_entry(id, |entry| entry.size = origin.size)
                .await?;
            if !old.is_multiple_of(SECTOR as u64) {
                // The short last sector was cached with zeroes where the origin now has bytes.
                self.zero_blocks(block_size.touching(&(old - 1..old)), None)
                    .await?;
            }
            self.renew_deciders(&self.settings()).await;
            self.live.size.store(origin.size, Relaxed);
        }
        Ok(origin.size)
    }

    /// The old policy's history is taken under the lock; the new one learns outside it.
    /// It misses what comes and goes meanwhile, which only costs some hits.
    pub(super) async fn renew_deciders(&self, settings: &VolumeSettings) {
        let id = self.id();
        let begun = self.with_attached(|state| {
            let capacity = state.capacity(id);
            let volume = &mut state.volumes[id];
            let stored = std::mem::take(&mut volume.stored_history);
            let history = if stored.is_empty() {
                volume.decide.policy.save(usize::MAX)
            } else {
                stored
            };
            (capacity, history, state.table().next_opened())
        });
        let Ok((capacity, history, end)) = begun else {
            return;
        };
        let mut deciders = Deciders::new(settings, capacity);
        let (mut blocks, mut last) = (Vec::new(), None);
        loop {
            let goes_on = self.with_attached(|state| {
                let older = state
                    .table()
                    .chunks_by_age(id, last.take())
                    .take_while(|&(opened, _)| opened < end);
                for (opened, chunk) in older.take(CHUNKS_PER_STEP) {
                    blocks.extend(state.table().heats_in(chunk, id));
                    last = Some((opened, chunk));
                }
                last.is_some()
            });
            if !matches!(goes_on, Ok(true)) {
                break;
            }
            blocks
                .drain(..)
                .for_each(|(block, heat)| deciders.policy.restore(block.0, Heat(heat)));
            breathe().await;
        }
        deciders.policy.load(&history);
        let old =
            self.with_attached(|state| std::mem::replace(&mut state.volumes[id].decide, deciders));
        drop(old);
    }
}
