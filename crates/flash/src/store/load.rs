//! Turns what recovery found into a store.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::journal::Journal;
use super::table::Table;
use super::zones::Access;
use crate::drives::Write;
use crate::format::catalog::CatalogEntry;
use crate::format::checkpoint::{segments, split_history};
use crate::format::geometry::{Geometry, SEGMENT_CHUNKS};
use crate::format::header::Role;
use crate::format::slots::{Masks, SlotTable};
use crate::format::superblock::Superblock;
use crate::media::Media;
use crate::recover::{Recent, Recovered};
use crate::units::{Block, ChunkId, Slot, VolumeId};

/// The host's way from a block to its slot, which it builds while the store is loaded.
pub trait Indexer {
    /// `blocks` may be gone through several times. Of the slots that hold the same block, all but
    /// the first are left out, and returned.
    fn build<I>(&mut self, volume: VolumeId, blocks: impl Fn() -> I + Sync) -> Vec<Slot>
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
    /// Devices of the cache that are not there, and that nothing makes up for.
    pub missing: Vec<String>,
    /// What else the operator should know, in sentences.
    pub notes: Vec<String>,
    /// What each volume's policy remembered at the last stop.
    pub histories: Vec<(VolumeId, Vec<u8>)>,
    /// What must be written to the flash before anything else.
    pub(crate) mends: Vec<Write>,
    pub(crate) recent: VecDeque<Recent>,
    /// The table in memory is not what the flash would give again.
    pub(crate) needs_checkpoint: bool,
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
        let (geometry, drives) = (media.geometry, media.drives());
        let mut chunks = Vec::from_iter(
            (recovered.used_chunks()).map(|chunk| (chunk, recovered.owners.get(chunk.0 as usize))),
        );
        let Recovered {
            mut slots,
            spans,
            mut stamps,
            history,
            healings,
            repaired,
            mut damage,
            mends,
            recent,
            ..
        } = recovered;
        let mut store = Self::without_flash(geometry.block_size);
        store.copies.set_lead(media, superblock);
        let pages = (recovered.last_page, recovered.next_page);
        store.journal = Journal::resume(recovered.base.journal_page, pages, recovered.last_changes);
        (catalog.into_iter()).for_each(|entry| store.catalog.insert(VolumeId(entry.number), entry));
        (healings.into_iter()).for_each(|(page, id, bytes)| store.apply_healing(page, id, bytes));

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
            strays += cut_to_size(&geometry, &mut slots, all(), size, |slot| {
                *stamps.get_mut((geometry.chunk_of(slot).0 / SEGMENT_CHUNKS) as usize) = 0;
            });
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
        let needs_checkpoint = recovered.needs_checkpoint || !damage.is_empty();
        store.table = Table::new(geometry, slots, store.catalog.ids());
        let awaits_protection = drives.plan().protection().is_some();
        for (chunks, unused) in spans {
            let access = if awaits_protection && unused == chunks.start {
                Access::Unopened
            } else {
                Access::Open
            };
            for Range { start, .. } in segments(chunks.start..unused).filter(|_| !needs_checkpoint)
            {
                store.table.stamps.restore(
                    ChunkId(start),
                    stamps.get((start / SEGMENT_CHUNKS) as usize),
                );
            }
            store.table.chunks.zones.add(chunks, unused, access);
        }
        chunks
            .into_iter()
            .for_each(|(chunk, owner)| store.table.restore(chunk, owner));
        // The other area was not read, and an opening that was cut short may have torn it.
        if !needs_checkpoint {
            store.table.stamps.note_whole(&superblock.checkpoints[0]);
        }
        let histories = Vec::from_iter(split_history(&history).map(|(id, own)| (id, own.to_vec())));
        (
            store,
            Findings {
                repaired,
                damage,
                histories,
                mends,
                recent,
                needs_checkpoint,
                ..Findings::default()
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
    mut note_change: impl FnMut(Slot),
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
        note_change(slot);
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
