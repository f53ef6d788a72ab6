//! Turns what recovery found into the engine's state: volumes, chunks and indexes.

use std::sync::Arc;

use bytes::Bytes;

use crate::flash::catalog::CatalogEntry;
use crate::flash::checkpoint::split_history;
use crate::flash::chunks::{Chunks, Holdings};
use crate::flash::media::Media;
use crate::flash::recover::Recovered;
use crate::flash::slots::Masks;
use crate::flash::superblock::{Role, Superblock};
use crate::index::Index;
use crate::state::State;
use crate::state::log::Log;
use crate::state::volume::VolumeState;
use crate::units::{ChunkId, Slot, VolumeId};

/// What recovery has to say, in sentences.
#[derive(Default)]
pub(super) struct Findings {
    pub repaired: Vec<String>,
    pub damage: Vec<String>,
    pub mends: Vec<(Slot, Bytes)>,
}

impl Findings {
    pub fn log(&self, flash: &str) {
        (self.repaired.iter()).for_each(|what| tracing::warn!("flash {flash}: {what}"));
        (self.damage.iter()).for_each(|what| tracing::error!("flash {flash}: {what}"));
    }
}

impl State {
    /// Every volume starts out absent. After damage only dirty sectors are kept, since a lost
    /// record may have invalidated any clean one. Likewise on a mirror, which has no clean data.
    pub(super) fn load(
        &mut self,
        media: Arc<Media>,
        superblock: &Superblock,
        catalog: Vec<CatalogEntry>,
        recovered: Recovered,
    ) -> Findings {
        let geometry = media.geometry;
        let Recovered {
            slots,
            owners,
            chunks_used,
            history,
            healings,
            repaired,
            mut damage,
            mends,
            ..
        } = recovered;
        self.slots = slots;
        self.chunks = Chunks::new(geometry, chunks_used);
        self.log = Some(Log {
            next_page: recovered.next_page,
            last_page: recovered.last_page,
            // The last record may have been the one that proved nothing after it.
            seal_now: !recovered.last_changes.is_empty(),
            last_changes: recovered.last_changes,
            checkpoint_page: recovered.base.journal_page.get(),
            ..Log::new(media, superblock)
        });
        for entry in catalog {
            let capacity = self.capacity(entry.size);
            self.volumes.insert(VolumeState::absent(entry, capacity));
        }
        for (page, id, bytes) in healings {
            self.apply_healing(page, id, bytes);
        }
        for (id, history) in split_history(&history) {
            if let Some(volume) = self.volumes.get_mut(id) {
                volume.saved_history = history.to_vec();
            }
        }

        let mut owned: Vec<ChunkId> = (0..chunks_used).map(ChunkId).collect();
        let owner = |chunk: &ChunkId| owners[chunk.0 as usize];
        owned.sort_by_key(|chunk| owner(chunk).volume);
        let mut strays = 0;
        for chunks in owned.chunk_by(|a, b| owner(a).volume == owner(b).volume) {
            strays += self.index_chunks(owner(&chunks[0]).volume, chunks);
        }
        if strays > 0 {
            damage.push(format!(
                "{strays} slots belong to no block of any volume, or to one that has another"
            ));
        }
        for chunk in owned {
            let id = owner(&chunk).volume;
            if !damage.is_empty() || superblock.role == Role::Mirror || superblock.lacks_clean {
                self.keep_only_dirty(id, chunk);
            }
            let mut unowned = Holdings::default();
            let holdings = self
                .volumes
                .get_mut(id)
                .map_or(&mut unowned, |volume| &mut volume.holdings);

            self.chunks
                .restore(chunk, owner(&chunk), holdings, &self.slots);
        }
        self.dirty_blocks = self
            .volumes
            .iter()
            .map(|(_, volume)| volume.dirty_blocks())
            .sum();
        Findings {
            repaired,
            damage,
            mends,
        }
    }

    /// Builds the volume's index from its chunks. Returns how many slots it had to free.
    fn index_chunks(&mut self, id: VolumeId, chunks: &[ChunkId]) -> u64 {
        let geometry = self.chunks.geometry;
        let size = self
            .volumes
            .get_mut(id)
            .map_or(0, |volume| volume.entry.size);
        let whole_blocks = self.block_size.count_in(size);
        let all = || chunks.iter().flat_map(|&chunk| geometry.slots_of(chunk));
        let mut strays = 0;
        for slot in all() {
            let Some(block) = self
                .slots
                .block(slot)
                .filter(|block| block.0 >= whole_blocks)
            else {
                continue;
            };
            let inside = self.block_size.sectors_within(block, &(0..size));
            let masks = self.slots.masks(Some(slot));
            // Clean sectors past the end are left by a crash while the volume was growing.
            strays += u64::from(!inside.contains(masks.dirty));
            self.slots.set_masks(
                slot,
                masks.and(Masks {
                    valid: inside,
                    dirty: inside,
                }),
            );
        }
        let (index, twins) =
            Index::load(|| all().filter_map(|slot| Some((self.slots.block(slot)?, slot))));
        twins.iter().for_each(|&slot| self.slots.free(slot));
        if let Some(volume) = self.volumes.get_mut(id) {
            volume.index = index;
        }
        strays + twins.len() as u64
    }

    fn keep_only_dirty(&mut self, id: VolumeId, chunk: ChunkId) {
        for slot in self.slots_in(chunk) {
            let masks = slot.content.masks.only_dirty();
            self.slots.set_masks(slot.slot, masks);
            if masks == Masks::NONE {
                self.volumes[id].index.remove(slot.content.block);
            }
        }
    }
}
