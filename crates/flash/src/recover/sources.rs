//! What recovery reads, and how far it has come.

use std::ops::Range;
use std::sync::Arc;

use crate::format::catalog::CatalogEntry;
use crate::format::superblock::{CheckpointRef, Superblock};
use crate::media::Media;

/// Told how much of a long job is done, and of how much.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// What one attempt at recovery reads.
pub(super) struct Sources<'a> {
    pub flash: &'a Media,
    pub twin: Option<&'a Media>,
    pub superblock: &'a Superblock,
    pub catalog: &'a [CatalogEntry],
    pub checkpoint: &'a CheckpointRef,
    pub progress: Option<&'a Progress>,
}

impl Sources<'_> {
    /// A mirror becomes current with a checkpoint. What it holds from before the newest one may
    /// belong to a history that was given up, and still pass every check.
    pub fn newest(&self) -> &CheckpointRef {
        &self.superblock.checkpoints[0]
    }

    /// The twin, unless the checkpoint is one that it cannot vouch for.
    pub fn twin_of_checkpoint(&self) -> Option<&Media> {
        self.twin
            .filter(|_| self.checkpoint.number == self.newest().number)
    }

    /// The pages where a record may lie in a ring of this length. Commits stop a whole ring after
    /// the newest checkpoint, and nothing proves an earlier end: a page of zeroes may have been
    /// wiped, and a record from the ring's previous turn may show through a write that was lost.
    pub fn journal_pages(&self, ring: u64) -> Range<u64> {
        let start = self.checkpoint.journal_page;
        start..self.newest().journal_page.clamp(start, start + ring) + ring
    }

    /// `done` counts the checkpoint's chunks, and then the journal's pages.
    pub fn report(&self, done: u64) {
        if let Some(progress) = self.progress {
            let pages = self.journal_pages(self.flash.drives().placement.journal_pages());
            let all = self.chunks() + (pages.end - pages.start);
            progress(done.min(all), all);
        }
    }

    pub fn report_page(&self, page: u64) {
        self.report(self.chunks() + (page - self.checkpoint.journal_page));
    }

    fn chunks(&self) -> u64 {
        self.checkpoint
            .contents
            .chunks
            .iter()
            .map(|run| run.len() as u64)
            .sum()
    }
}
