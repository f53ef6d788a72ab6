//! Finds the inline records in the chunks that the ring's last records name.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::sources::Sources;
use crate::format::change::Change;
use crate::format::page::PAGE;
use crate::format::record::{Changes, Record};
use crate::units::{ChunkId, Slot};

/// What lies in those chunks.
#[derive(Default)]
pub(super) struct Inline {
    /// Those that follow the same record in the ring, and the latest to be followed. The newest
    /// is first.
    pub records: Vec<Record>,
    /// Slots whose first page no copy could read.
    pub unreadable: Vec<Slot>,
}

pub(super) fn tracks_in(changes: &Changes) -> impl Iterator<Item = ChunkId> {
    changes.all.iter().filter_map(|change| match change {
        Change::Lanes(chunk) => Some(*chunk),
        _ => None,
    })
}

impl Inline {
    /// Only records whose page is among `pages` count.
    pub async fn find(
        sources: &Sources<'_>,
        tracks: BTreeSet<ChunkId>,
        pages: RangeInclusive<u64>,
    ) -> Self {
        let (superblock, mut found) = (sources.superblock, Self::default());
        let (geometry, block) = (&superblock.geometry, superblock.geometry.block_size.bytes());
        for chunk in tracks {
            let mut unreadable = Vec::from_iter(geometry.slots_of(chunk));
            let first = geometry.first_slot(chunk);
            for media in [Some(sources.flash), sources.twin].into_iter().flatten() {
                let drives = media.drives();
                let Some((drive, offset)) = drives.locate(first) else {
                    unreadable.clear();
                    continue;
                };
                let (bytes, bad) = drive.salvage(offset, geometry.chunk_size as usize).await;
                unreadable.retain(|slot| {
                    bad.binary_search(&((slot.0 - first.0) as usize * block / PAGE))
                        .is_ok()
                });
                let records = bytes
                    .chunks(block)
                    .filter_map(|slot| Record::decode_inline(slot, superblock.cache_id, geometry));
                found.records.extend(records.filter(|record| {
                    record.opening == superblock.opening && pages.contains(&record.page)
                }));
            }
            found.unreadable.extend(unreadable);
        }
        found
            .records
            .sort_by_key(|record| Reverse((record.page, record.changes.all.len())));
        let latest = found.records.first().map(|record| record.page);
        found.records.retain(|record| Some(record.page) == latest);
        found
    }
}
