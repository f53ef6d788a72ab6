//! The store's catalog of volumes. A change to it is durable once the superblocks are written.

use std::ops::Range;
use std::sync::Arc;

use hotplate_device::Device;

use super::journal::Journal;
use super::{Counters, Space, Store};
use crate::error::Error;
use crate::format::catalog::{self, CatalogEntry};
use crate::format::superblock::Superblock;
use crate::losses::Losses;
use crate::media::Media;
use crate::units::VolumeId;

/// A freshly formatted device that is to take the place of a flash that has failed.
pub struct Replacement {
    pub(crate) media: Arc<Media>,
    pub(crate) superblock: Superblock,
    /// More devices, to be added once it is in use.
    pub newcomers: Vec<Arc<dyn Device>>,
}

impl Store {
    pub fn entry(&self, id: VolumeId) -> &CatalogEntry {
        &self.catalog[id]
    }

    /// Whatever makes an entry longer must have passed `check_catalog`.
    pub fn entry_mut(&mut self, id: VolumeId) -> &mut CatalogEntry {
        &mut self.catalog[id]
    }

    pub fn entries(&self) -> impl Iterator<Item = (VolumeId, &CatalogEntry)> {
        self.catalog.iter()
    }

    pub fn catalog(&self) -> Vec<CatalogEntry> {
        self.entries().map(|(_, entry)| entry.clone()).collect()
    }

    /// A catalog that did not fit would stop checkpoints, so nothing enters it unchecked.
    pub fn check_catalog(&self, catalog: Vec<CatalogEntry>) -> Result<(), Error> {
        match self.copies.lead() {
            Some(lead) => catalog::check_fit(&lead.geometry, catalog),
            None => Ok(()),
        }
    }

    /// Changes the entry, if the catalog still fits then. Returns what it was.
    pub fn change_entry(
        &mut self,
        id: VolumeId,
        change: impl FnOnce(&mut CatalogEntry),
    ) -> Result<CatalogEntry, Error> {
        let mut entry = self.catalog[id].clone();
        change(&mut entry);
        let others = self.entries().filter(|(other, _)| *other != id);
        self.check_catalog(
            others
                .map(|(_, other)| other)
                .chain([&entry])
                .cloned()
                .collect(),
        )?;
        Ok(std::mem::replace(&mut self.catalog[id], entry))
    }

    pub fn add_volume(&mut self, entry: CatalogEntry) {
        let (id, first_page) = (VolumeId(entry.number), self.journal.next_page());
        self.catalog.insert(
            id,
            CatalogEntry {
                first_page,
                ..entry
            },
        );
        self.table.add_volume(id);
    }

    /// It must have no blocks left.
    pub fn remove_volume(&mut self, id: VolumeId) {
        self.table.remove_volume(id);
        self.catalog.remove(id);
    }

    /// Ends appending to the volume's chunks, so that they are freed as they empty.
    pub fn close_chunks(&mut self, id: VolumeId) {
        self.table.close_chunks(id);
        self.retire_tracks(|volume| volume == id);
    }

    /// From now on none of the volume's slots changes, but for commits that are in flight. Once
    /// those have ended, the host must forget its slots, and call `empty_some` until it has none.
    pub fn begin_emptying(&mut self, id: VolumeId) {
        self.close_chunks(id);
        self.table.chunks.holdings[id].is_being_emptied = true;
    }

    /// Asks for many of its chunks to be freed. If the flash has failed, they are freed in memory.
    /// False once there are none.
    pub fn empty_some(&mut self, id: VolumeId) -> bool {
        const MOST: usize = 1024;
        self.close_chunks(id);
        let holdings = &self.table.chunks.holdings[id];
        let chunks = Vec::from_iter(holdings.all.iter().take(MOST).map(|&(_, chunk)| chunk));
        for &chunk in &chunks {
            match self.is_working() {
                _ if self.table.chunks.get(chunk).tally.live == 0 => {}
                true => self.backlog.emptyings.push_back(chunk),
                false => self.table.empty_chunk(chunk),
            }
        }
        self.table.chunks.holdings[id].is_being_emptied = !chunks.is_empty();
        !chunks.is_empty()
    }

    /// No healing of the volume may be under way.
    pub fn set_losses(&mut self, id: VolumeId, losses: Losses) {
        let entry = &mut self.catalog[id];
        entry.lost_page = if losses.is_empty() {
            0
        } else {
            self.journal.next_page()
        };
        entry.lost = losses;
    }

    /// The journal says, at `page`, that these bytes are no longer lost.
    pub(super) fn apply_healing(&mut self, page: u64, id: VolumeId, bytes: Range<u64>) {
        // An earlier healing is about an earlier loss, or another volume with this number.
        if let Some(entry) = (self.catalog.get_mut(id)).filter(|entry| page >= entry.lost_page) {
            entry.lost.remove(bytes);
        }
    }

    /// Goes on as a new, empty cache on `flash`, with the volumes of `kept`. The others stay with
    /// the old one.
    pub fn replace(&mut self, flash: &Replacement, kept: &[VolumeId]) -> Result<(), Error> {
        assert!(!self.is_busy(), "a job is still using the old flash");
        let geometry = flash.media.geometry;
        catalog::check_fit(
            &geometry,
            kept.iter().map(|&id| self.catalog[id].clone()).collect(),
        )?;
        for id in self.catalog.ids() {
            if kept.contains(&id) {
                assert_eq!(self.table.tally(id).live, 0, "a volume was not rescued");
                (self.catalog[id].mark, self.catalog[id].first_page) = (None, 0);
            } else {
                self.catalog.remove(id);
            }
        }
        self.table = self
            .table
            .successor(&flash.media.drives(), self.catalog.ids());
        (self.lanes, self.grooming, self.evacuation) = Default::default();
        self.copies.set_lead(flash.media.clone(), &flash.superblock);
        (self.journal, self.space, self.counters) =
            (Journal::default(), Space::default(), Counters::default());
        Ok(())
    }
}
