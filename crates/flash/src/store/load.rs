//! Turns what recovery found into a store.

use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::journal::Journal;
use super::table::Table;
use crate::format::catalog::CatalogEntry;
use crate::format::checkpoint::split_history;
use crate::format::geometry::Geometry;
use crate::format::slots::{Masks, SlotTable};
use crate::format::superblock::{Role, Superblock};
use crate::media::Media;
use crate::recover::Recovered;
use crate::units::{Block, ChunkId, Slot, VolumeId};

/// The host's way from a block to its slot, which it builds while the store is loaded.
pub trait Indexer {
    /// `blocks` may be gone through several times. Of the slots that hold the same block, all but
    /// the first are left out, and returned.
    fn build<I>(&mut self, volume: VolumeId, blocks: impl Fn() -> I) -> Vec<Slot>
    where
        I: Iterator<Item = (Block, Slot)>;

    fn remove(&mut self, volume: VolumeId, block: Block);
}

/// What recovery has to say.
#[derive(Default)]
pub struct Findings {
    /// Damage that redundancy made up for, in sentences.
    pub repaired: Vec<String>,
    /// Damage that leaves the table incomplete, in sentences.
    pub damage: Vec<String>,
    /// What each volume's policy remembered at the last stop.
    pub histories: Vec<(VolumeId, Vec<u8>)>,
    /// Dirty blocks that only the twin has, to be written to the flash before anything else.
    pub(crate) mends: Vec<(Slot, Bytes)>,
}

impl Store {
    /// After damage only dirty sectors are kept, since a lost record may have invalidated any
    /// clean one. Likewise on a mirror, which has no clean data.
    pub(crate) fn load(
        media: Arc<Media>,
        superblock: &Superblock,
        catalog: Vec<CatalogEntry>,
        recovered: Recovered,
        indexer: &mut impl Indexer,
    ) -> (Self, Findings) {
        let geometry = media.geometry;
        let Recovered {
            mut slots,
            owners,
            chunks_used,
            history,
            healings,
            repaired,
            mut damage,
            mends,
            ..
        } = recovered;
        let mut store = Self::without_flash(geometry.block_size);
        store.copies.set_lead(media, superblock);
        let pages = (recovered.last_page, recovered.next_page);
        store.journal = Journal::resume(
            recovered.base.journal_page.get(),
            pages,
            recovered.last_changes,
        );
        (catalog.into_iter()).for_each(|entry| store.catalog.insert(VolumeId(entry.number), entry));
        (healings.into_iter()).for_each(|(page, id, bytes)| store.apply_healing(page, id, bytes));

        let mut chunks = Vec::from_iter((0..chunks_used).map(ChunkId).zip(owners));
        chunks.sort_by_key(|(_, owner)| owner.volume);
        let mut strays = 0;
        for chunks in chunks.chunk_by(|a, b| a.1.volume == b.1.volume) {
            let id = chunks[0].1.volume;
            let all = || {
                chunks
                    .iter()
                    .flat_map(|&(chunk, _)| geometry.slots_of(chunk))
            };
            let size = store.catalog.get(id).map_or(0, |entry| entry.size);
            strays += cut_to_size(&geometry, &mut slots, all(), size);
            let twins = indexer.build(id, || {
                all().filter_map(|slot| Some((slots.block(slot)?, slot)))
            });
            strays += twins.len();
            twins.into_iter().for_each(|slot| slots.free(slot));
        }
        if strays > 0 {
            damage.push(format!(
                "{strays} slots belong to no block of any volume, or to one that has another"
            ));
        }
        if !damage.is_empty() || superblock.role == Role::Mirror || superblock.lacks_clean {
            for &(chunk, owner) in &chunks {
                let gone = keep_only_dirty(&mut slots, geometry.slots_of(chunk));
                gone.into_iter()
                    .for_each(|block| indexer.remove(owner.volume, block));
            }
        }
        store.table = Table::restore(geometry, slots, &chunks, store.catalog.ids());
        let histories = Vec::from_iter(split_history(&history).map(|(id, own)| (id, own.to_vec())));
        (
            store,
            Findings {
                repaired,
                damage,
                histories,
                mends,
            },
        )
    }
}

/// Takes away what lies past a volume's end. Returns how many slots had dirty data there.
fn cut_to_size(
    geometry: &Geometry,
    table: &mut SlotTable,
    slots: impl Iterator<Item = Slot>,
    size: u64,
) -> usize {
    let (whole_blocks, mut strays) = (geometry.block_size.count_in(size), 0);
    for slot in slots {
        let Some(block) = table.block(slot).filter(|block| block.0 >= whole_blocks) else {
            continue;
        };
        let (inside, masks) = (
            geometry.block_size.sectors_within(block, &(0..size)),
            table.masks(Some(slot)),
        );
        // Clean sectors past the end are left by a crash while the volume was growing.
        strays += usize::from(!inside.contains(masks.dirty));
        table.set_masks(
            slot,
            masks.and(Masks {
                valid: inside,
                dirty: inside,
            }),
        );
    }
    strays
}

/// Returns the blocks of which nothing is left.
fn keep_only_dirty(table: &mut SlotTable, slots: impl Iterator<Item = Slot>) -> Vec<Block> {
    let narrow = |slot| {
        let content = table.get(slot)?;
        table.set_masks(slot, content.masks.only_dirty());
        (!content.masks.is_dirty()).then_some(content.block)
    };
    slots.filter_map(narrow).collect()
}
