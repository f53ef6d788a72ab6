//! Getting free space ready for use, and giving back what is not needed.
//!
//! The first write to a hole in a file waits for its file system. So while clients wait for small
//! commits, zeroes are written ahead of them. An SSD, in turn, wears less if it knows what is free.

use std::ops::Range;

use super::Store;
use super::jobs::StoreJob;
use super::zones::Zones;
use crate::units::ChunkId;

const MAX_WARMED_CHUNKS: u32 = 4;
const MAX_TRIMMED_CHUNKS: u32 = 256;
const MAX_WARMED_PAGES: u64 = 256;

/// Its chunks or pages are used for nothing else until it ends.
pub(crate) enum Chore {
    Warm(Vec<ChunkId>),
    WarmJournal(Range<u64>),
    Trim(Vec<ChunkId>),
}

impl Store {
    pub(super) fn consider_grooming(&mut self, clients_wait: bool) {
        self.grooming.clients_wait |= clients_wait;
        if !self.is_running(StoreJob::Groom)
            && (self.chunks_to_warm() + self.chunks_to_trim() > 0 || self.pages_to_warm().is_some())
        {
            self.start(StoreJob::Groom);
        }
    }

    /// `None` ends the job.
    pub(crate) fn next_chore(&mut self) -> Option<Chore> {
        let (warmed, trimmed) = (self.chunks_to_warm(), self.chunks_to_trim());
        let chore = match self.pages_to_warm() {
            _ if self.is_stopping || !self.is_working() => None,
            Some(pages) => {
                (self.journal.fence, self.grooming.warm_page) = (Some(pages.start), pages.end);
                Some(Chore::WarmJournal(pages))
            }
            None if warmed > 0 => Some(Chore::Warm(self.take_free(warmed, Zones::take_cold))),
            None if trimmed > 0 => Some(Chore::Trim(self.take_free(trimmed, Zones::take_surplus))),
            None => None,
        };
        if chore.is_none() {
            self.grooming.clients_wait = false;
            self.end(StoreJob::Groom);
        }
        chore
    }

    pub(crate) fn end_chore(&mut self, chore: Chore) {
        let zones = &mut self.table.chunks.zones;
        match chore {
            Chore::Warm(chunks) => chunks.into_iter().for_each(|chunk| zones.give_back(chunk)),
            Chore::Trim(chunks) => chunks
                .into_iter()
                .rev()
                .for_each(|chunk| zones.give_back_cold(chunk)),
            Chore::WarmJournal(_) => self.journal.fence = None,
        }
        self.grooming.chunks = 0;
        self.start(StoreJob::Commit);
    }

    fn take_free(&mut self, count: u32, take: fn(&mut Zones) -> Option<ChunkId>) -> Vec<ChunkId> {
        let mut chunks =
            Vec::from_iter((0..count).map_while(|_| take(&mut self.table.chunks.zones)));
        chunks.sort_unstable();
        self.grooming.chunks = chunks.len();
        chunks
    }

    fn chunks_to_warm(&self) -> u32 {
        let (table, wanted) = (&self.table, self.table.free_chunks_wanted());
        let is_due = self.grooming.clients_wait
            && self.copies.lead_allocates()
            && table.chunks.zones.ready() < wanted
            && table.free_chunks() > 3 * wanted;
        if is_due {
            wanted.min(MAX_WARMED_CHUNKS)
        } else {
            0
        }
    }

    /// A file keeps its space, which it might not get again. A standby takes nothing but writes.
    fn chunks_to_trim(&self) -> u32 {
        let (ready, wanted) = (
            self.table.chunks.zones.ready(),
            self.table.free_chunks_wanted(),
        );
        let is_due =
            ready > 4 * wanted && !self.copies.lead_allocates() && !self.copies.mirror_leads();
        if is_due {
            (ready - 2 * wanted).min(MAX_TRIMMED_CHUNKS)
        } else {
            0
        }
    }

    /// Only in the ring's first turn.
    fn pages_to_warm(&self) -> Option<Range<u64>> {
        if !self.grooming.clients_wait || !self.copies.lead_allocates() {
            return None;
        }
        let (ring, end) = (self.copies.journal_pages(), self.journal.end_page());
        let step = (ring / 4).min(MAX_WARMED_PAGES);
        let start = self.grooming.warm_page.max(end + step);
        (start < end + 2 * step && start < ring).then(|| start..ring.min(start + step))
    }
}
