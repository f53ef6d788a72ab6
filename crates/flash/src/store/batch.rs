//! One commit: its blocks and changes, and the writes that make them durable.

use std::ops::Range;

use bytes::Bytes;

use super::lanes::MAX_INLINE_BLOCKS;
use crate::drive::pages;
use crate::drives::{Place, Write, slot_writes};
use crate::format::change::Change;
use crate::format::geometry::Geometry;
use crate::format::page::crc32c;
use crate::format::record::Record;
use crate::units::{ChunkId, Slot, VolumeId};

/// What a commit writes into a slot.
pub struct BlockData {
    pub data: Bytes,
    /// When its oldest dirty sector was written, in seconds.
    pub dirty_since: u32,
}

pub struct Commit {
    pub(super) geometry: Geometry,
    pub(super) cache_id: u128,
    pub(super) number: u64,
    /// The host's blocks come first, then the rewrites, and then all else.
    pub(super) changes: Vec<Change>,
    pub(super) blocks: Vec<BlockData>,
    /// How many of the blocks are the host's, and how many there may be in all.
    pub(super) added: usize,
    pub(super) most_blocks: usize,
    /// How many of the blocks a client is waiting for.
    pub(super) awaited: usize,
    /// How many of the places are kept for rewrites.
    pub(super) rewrites: usize,
    /// For an inline commit: its slots, and whose they are.
    pub(super) lane: Option<(VolumeId, Range<u32>)>,
    /// Once it has its place in the journal.
    pub(super) records: Vec<Record>,
    pub(super) unpinned: Vec<ChunkId>,
    /// How many changes the table has been given.
    pub(super) applied: usize,
}

impl Commit {
    /// Commits must be finished in the order of their numbers.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// How many more blocks the host may add.
    pub fn room(&self) -> usize {
        self.most_blocks.saturating_sub(self.rewrites + self.added)
    }

    /// No client waits for the blocks that are added from now on, of which there may be `most`.
    pub fn go_on_in_background(&mut self, most: usize) {
        self.awaited = self.added;
        self.rewrites = self.rewrites.min(most.div_ceil(2));
        self.most_blocks = self.most_blocks.min(self.added.saturating_add(most));
    }

    /// Done outside the lock, and before it gets its place in the journal.
    pub(crate) fn add_checksums(&mut self) {
        for (change, block) in self.changes.iter_mut().zip(&self.blocks) {
            if let Change::Store { content, .. } = change {
                content.crc = crc32c(&block.data);
            }
        }
    }

    pub(crate) fn encode(&self) -> Vec<Bytes> {
        let records = self
            .records
            .iter()
            .map(|record| record.encode(self.cache_id, &self.geometry));
        records.flat_map(|bytes| pages(&bytes)).collect()
    }

    /// A mirror gets `only_dirty` blocks.
    pub(crate) fn writes(&self, records: &[Bytes], only_dirty: bool) -> Vec<Write> {
        if let Some((_, slots)) = &self.lane {
            let blocks = self.blocks.iter().map(|block| &block.data);
            return vec![(
                Place::Slots(Slot(slots.start)),
                blocks.chain(records).cloned().collect(),
            )];
        }
        let block = |(change, block): (&Change, &BlockData)| match change {
            Change::Store { slot, content, .. } if !only_dirty || content.masks.is_dirty() => {
                Some((*slot, block.data.clone()))
            }
            _ => None,
        };
        let stores = self.changes.iter().zip(&self.blocks);
        let mut writes = slot_writes(&self.geometry, stores.filter_map(block).collect());
        writes.push((Place::Journal(self.records[0].page), records.to_vec()));
        writes
    }

    /// The volume, if it is a commit of a few awaited blocks of just one.
    pub(super) fn small_for(&self) -> Option<VolumeId> {
        let mut volumes = self.changes[..self.awaited]
            .iter()
            .filter_map(|change| match change {
                Change::Store { volume, .. } => Some(*volume),
                _ => None,
            });
        volumes.next().filter(|&first| {
            self.awaited <= MAX_INLINE_BLOCKS && volumes.all(|other| other == first)
        })
    }
}
