//! What recovery has found so far.

use std::ops::Range;

use bytes::Bytes;

use crate::format::checkpoint::Owner;
use crate::format::record::Change;
use crate::format::slots::SlotTable;
use crate::format::superblock::CheckpointRef;
use crate::media::Media;
use crate::units::{Slot, VolumeId};

pub struct Recovered {
    /// The checkpoint that it started from.
    pub base: CheckpointRef,
    pub slots: SlotTable,
    pub owners: Vec<Owner>,
    /// Chunks from here on have never been used.
    pub chunks_used: u32,
    pub history: Vec<u8>,
    /// Where the next record goes.
    pub next_page: u64,
    /// The last record and its changes, for the next one to repeat. All ones if there is none.
    pub last_page: u64,
    pub last_changes: Vec<Change>,
    /// Lost bytes that have been overwritten, each with the page of its record.
    pub healings: Vec<(u64, VolumeId, Range<u64>)>,
    /// Dirty blocks that only the twin has, to be written to the flash before anything else.
    pub mends: Vec<(Slot, Bytes)>,
    /// Damage that redundancy made up for: nothing was lost.
    pub repaired: Vec<String>,
    /// Damage that leaves the table incomplete.
    pub damage: Vec<String>,
    pub(super) next_opened: u64,
}

impl Recovered {
    pub fn empty(media: &Media) -> Self {
        Self {
            base: CheckpointRef::default(),
            slots: SlotTable::new(&media.geometry),
            owners: vec![Owner::default(); media.geometry.chunks as usize],
            chunks_used: 0,
            history: Vec::new(),
            next_page: 0,
            last_page: u64::MAX,
            last_changes: Vec::new(),
            healings: Vec::new(),
            mends: Vec::new(),
            repaired: Vec::new(),
            damage: Vec::new(),
            next_opened: 0,
        }
    }
}
