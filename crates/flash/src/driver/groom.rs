//! Writes zeroes ahead of the commits in a file with holes, and trims free space on other devices.

use hotplate_device::Buf;
use std::pin::pin;
use std::sync::Arc;

use super::Driver;
use crate::drive::PATIENCE;
use crate::drives::Place;
use crate::format::geometry::SEGMENT_CHUNKS;
use crate::format::page::PAGE;
use crate::media::Media;
use crate::store::grooming::Chore;
use crate::units::ChunkId;

impl Driver {
    /// The grooming job.
    pub async fn run_groom(&self) {
        while let Some((chore, lead, cache_id)) = self.with(|store| {
            Some((
                store.next_chore()?,
                store.copies().lead()?,
                store.copies().cache_id(),
            ))
        }) {
            match &chore {
                Chore::Warm(chunks) => {
                    let geometry = lead.geometry;
                    let places = chunks.iter().map(|&chunk| {
                        (
                            Place::Slots(geometry.first_slot(chunk)),
                            geometry.chunk_size.into(),
                        )
                    });
                    self.fill_holes(&lead, places.collect()).await
                }
                Chore::WarmJournal(pages) => {
                    self.fill_holes(
                        &lead,
                        vec![(
                            Place::UnusedJournal(pages.start),
                            (pages.end - pages.start) * PAGE as u64,
                        )],
                    )
                    .await
                }
                Chore::Trim(chunks) => self.trim(&lead, chunks).await,
            }
            self.with(|store| {
                // Unless the flash was replaced meanwhile.
                if store.copies().cache_id() == cache_id {
                    store.end_chore(chore);
                }
            });
        }
    }

    async fn fill_holes(&self, lead: &Media, places: Vec<(Place, u64)>) {
        let (drives, zeroes, mut writes) = (
            lead.drives(),
            Buf::zeroed(Buf::MAX_LEN).freeze(),
            Vec::new(),
        );
        for (place, len) in places {
            let starts = (0..len as usize).step_by(zeroes.len());
            let write = (
                place,
                starts
                    .map(|start| zeroes.slice(..zeroes.len().min(len as usize - start)))
                    .collect(),
            );
            let mut has_hole = false;
            for (drive, pieces) in drives.divide(std::slice::from_ref(&write)) {
                has_hole |= self
                    .runtime
                    .within(PATIENCE, drive.has_hole(pieces[0].0, len))
                    .await
                    == Some(true);
            }
            writes.extend(has_hole.then_some(write));
        }
        if !writes.is_empty() {
            // A failure gives the flash up, which is how it is reported.
            let _ = self.write_durably(&writes, || writes.clone()).await;
        }
    }

    /// It is only a hint, so a device may decline it or fail it. But one that may yet carry it out
    /// must never be written again.
    async fn trim(&self, lead: &Arc<Media>, chunks: &[ChunkId]) {
        let (drives, geometry) = (lead.drives(), lead.geometry);
        let follows =
            |a: &ChunkId, b: &ChunkId| a.0 + 1 == b.0 && !b.0.is_multiple_of(SEGMENT_CHUNKS);
        for run in chunks.chunk_by(follows) {
            let first = geometry.first_slot(run[0]);
            let is_in_use = || {
                !lead.drives().has_failed_under(first)
                    && self.with(|store| store.is_working() && store.copies().is_lead(lead))
            };
            let Some((drive, offset)) = drives.locate(first).filter(|_| is_in_use()) else {
                continue;
            };
            let mut trimming = pin!(drive.trim(offset, geometry.bytes_of_chunks(run.len() as u32)));
            while is_in_use() {
                let Some(result) = self.runtime.within(PATIENCE, &mut trimming).await else {
                    continue;
                };
                if let Err(error) = result
                    && error.is_timeout()
                    && !self.with(|store| store.fail_member(lead, drive.id, &error))
                {
                    // A failure gives the flash up, which is how it is reported.
                    let _ = self.replace_lead(lead, error).await;
                }
                break;
            }
        }
    }
}
