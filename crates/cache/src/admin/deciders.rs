//! Gives a volume a new policy, after a change of its settings, its size or the flash.

use crate::engine::Engine;
use crate::state::volume::Deciders;
use crate::{Volume, VolumeSettings};

const CHUNKS_PER_STEP: usize = 32;

impl Volume {
    /// The new policy learns what is cached, and the old one's history, outside the lock.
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
