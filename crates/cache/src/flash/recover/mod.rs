//! Rebuilds the slot table from the checkpoint and the journal. Writes nothing.
//!
//! Checkpoint entries and journal records check themselves, so whatever is bad on the flash can be
//! taken from its twin, a current mirror, piece by piece.

mod load;
mod replay;
mod search;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;

use super::catalog::CatalogEntry;
use super::checkpoint::Owner;
use super::media::Media;
use super::record::Change;
use super::slots::SlotTable;
use super::superblock::{CheckpointRef, Superblock};
use crate::settings::Progress;
use crate::units::{Slot, VolumeId};
use hotplate_device::DeviceError;

pub(crate) struct Recovered {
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
    next_opened: u64,
}

/// What one attempt at recovery reads.
struct Sources<'a> {
    flash: &'a Media,
    twin: Option<&'a Media>,
    superblock: &'a Superblock,
    catalog: &'a [CatalogEntry],
    checkpoint: &'a CheckpointRef,
    progress: Option<&'a Progress>,
}

/// `twin` must be a mirror that is known to be current, with the same geometry and checkpoints.
pub(crate) async fn recover(
    media: &Media,
    twin: Option<&Media>,
    superblock: &Superblock,
    catalog: &[CatalogEntry],
    progress: Option<&Progress>,
) -> Result<Recovered, DeviceError> {
    let [newest, older] = &superblock.checkpoints;
    let from = async |checkpoint| {
        let sources = Sources {
            flash: media,
            twin,
            superblock,
            catalog,
            checkpoint,
            progress,
        };
        let mut recovered = Recovered::empty(media);
        recovered.load(&sources).await;
        recovered.replay(&sources).await.map(|()| recovered)
    };
    let recovered = from(newest).await?;
    if recovered.damage.is_empty() || newest.number == 0 {
        return Ok(recovered);
    }
    // Only one table is in memory at a time.
    let damage = { recovered }.damage;
    let mut recovered = from(older).await?;
    if recovered.damage.is_empty() {
        let mended = |what| format!("{what}; the checkpoint before it was used");
        recovered.repaired.extend(damage.into_iter().map(mended));
        return Ok(recovered);
    }
    drop(recovered);
    from(newest).await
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

impl Sources<'_> {
    /// A mirror becomes current with a checkpoint. What it holds from before the newest one may
    /// belong to a history that was given up, and still pass every check.
    fn newest(&self) -> &CheckpointRef {
        &self.superblock.checkpoints[0]
    }

    /// The pages where a record may lie. Commits stop a whole ring after the newest checkpoint,
    /// and nothing proves an earlier end: a page of zeroes may have been wiped, and a record from
    /// the ring's previous turn may show through a write that the device lost.
    fn journal_pages(&self) -> Range<u64> {
        let ring = u64::from(self.flash.geometry.journal_pages);
        let start = self.checkpoint.journal_page.get();
        let newest = self.newest().journal_page.get();
        start..newest.clamp(start, start + ring) + ring
    }

    /// `done` counts the checkpoint's chunks, and then the journal's pages.
    fn report(&self, done: u64) {
        if let Some(progress) = self.progress {
            let pages = self.journal_pages();
            let chunks = u64::from(self.checkpoint.chunks.get());
            progress(done, chunks + (pages.end - pages.start));
        }
    }

    fn report_page(&self, page: u64) {
        let chunks = u64::from(self.checkpoint.chunks.get());
        self.report(chunks + (page - self.checkpoint.journal_page.get()));
    }
}
