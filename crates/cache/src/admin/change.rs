//! Changing the settings and the size of a volume while it is served, and so its policy.

use std::sync::atomic::Ordering::Relaxed;

use super::attach_plan::check_size;
use crate::engine::Engine;
use crate::state::volume::Deciders;
use crate::units::SECTOR;
use crate::{Error, Mode, Volume, VolumeSettings};
use hotplate_export::WriteCache;

const CHUNKS_PER_STEP: usize = 32;

impl Volume {
    /// Leaving write-back drains first. If that fails, nothing changes. Turning the write cache off flushes.
    pub async fn configure(&self, settings: VolumeSettings) -> Result<(), Error> {
        settings.validate()?;
        let (id, origin) = (self.id(), self.served.origin.device.info());
        if origin.read_only && !settings.read_only {
            return Err(Error::refused(
                format!("origin {} is read-only", origin.name),
                "make it writable, and restart",
            ));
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
            self.served.set_settings(&settings);
            state.volumes[id].settings = settings.clone();
            state.make_room(id);
            state.start_reclaim();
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
        let (origin, old) = (self.served.origin.device.info(), self.info().size);
        check_size(&origin, self.name(), old, block_size)?;
        if origin.size > old {
            self.engine
                .change_entry(id, |entry| entry.size = origin.size)
                .await?;
            if !old.is_multiple_of(SECTOR as u64) {
                // The short last sector was cached with zeroes where the origin now has bytes.
                self.zero_blocks(block_size.touching(&(old - 1..old)), None)
                    .await?;
            }
            self.renew_deciders(&self.settings()).await;
            self.served.size.store(origin.size, Relaxed);
        }
        Ok(origin.size)
    }

    /// The old policy's history is taken under the lock; the new one learns outside it.
    /// It misses what comes and goes meanwhile, which only costs some hits.
    pub(super) async fn renew_deciders(&self, settings: &VolumeSettings) {
        let id = self.id();
        let begun = self.with_attached(|state| {
            let capacity = state.capacity(state.volumes[id].entry.size);
            let volume = &mut state.volumes[id];
            let saved = std::mem::take(&mut volume.saved_history);
            let history = if saved.is_empty() {
                volume.decide.policy.save(usize::MAX)
            } else {
                saved
            };
            (capacity, history, state.chunks.by_age(&volume.holdings))
        });
        let Ok((capacity, history, chunks)) = begun else {
            return;
        };
        let mut deciders = Deciders::new(settings, capacity);
        let mut blocks = Vec::new();
        for step in chunks.chunks(CHUNKS_PER_STEP) {
            self.engine.with(|state| {
                // The flash may have been replaced by a smaller one.
                let known = step.iter().filter(|chunk| chunk.0 < state.chunks.ever_used);
                let own = known.filter(|&&chunk| state.chunks.owner(chunk).volume == id);
                let slots = own.flat_map(|&chunk| state.chunks.geometry.slots_of(chunk));
                blocks.extend(
                    slots.filter_map(|slot| {
                        Some((state.slots.block(slot)?, state.slots.heat(slot)))
                    }),
                );
            });
            blocks
                .drain(..)
                .for_each(|(block, heat)| deciders.policy.restore(block.0, heat));
            Engine::breathe().await;
        }
        deciders.policy.load(&history);
        let old =
            self.with_attached(|state| std::mem::replace(&mut state.volumes[id].decide, deciders));
        drop(old);
    }
}
