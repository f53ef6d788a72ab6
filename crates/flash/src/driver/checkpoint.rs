//! Copies what has changed of the slot table to flash, so that the journal before it can be reused.
//!
//! Commits go on meanwhile. Replaying the journal from where the copy began corrects whatever
//! they changed in it.

use std::ops::Range;

use hotplate_device::breathe;

use super::Driver;
use crate::drive::pages;
use crate::drives::{Place, Write};
use crate::error::Error;
use crate::format::checkpoint::{Codec, segments, share_of_sum};
use crate::format::page::crc32c;
use crate::format::superblock::{CheckpointRef, Contents, Superblock};
use crate::store::jobs::StoreJob;
use crate::store::stamps::Capture;
use crate::units::ChunkId;

const SEGMENTS_PER_FLUSH: usize = 16;
/// How many segments that have not changed are passed over in one hold of the lock.
const SEGMENTS_PER_STEP: usize = 512;

/// A checkpoint that is being written.
struct Walk<I> {
    codec: Codec,
    capture: Capture,
    segments: I,
    sum: u64,
}

impl Driver {
    /// The checkpoint job.
    pub async fn run_checkpoint(&self) {
        // A failure gives the flash up, which is how it is reported.
        let _ = self.write_checkpoint(None).await;
    }

    /// For a store that has retired. `history` is what the policies remember.
    pub async fn last_checkpoint(&self, history: Vec<u8>) -> Result<(), Error> {
        self.until(|store| store.try_take(StoreJob::Checkpoint))
            .await;
        self.write_checkpoint(Some(history)).await
    }

    /// Takes a checkpoint, after any that is in progress. None is taken once the store is stopping.
    pub(super) async fn checkpoint(&self) -> Result<(), Error> {
        let mut is_taken = false;
        self.until(|store| {
            is_taken = !store.is_stopping() && store.try_take(StoreJob::Checkpoint);
            is_taken || store.is_stopping()
        })
        .await;
        is_taken.then_some(()).ok_or(Error::Halted)?;
        self.write_checkpoint(None).await
    }

    async fn write_checkpoint(&self, history: Option<Vec<u8>>) -> Result<(), Error> {
        let result = self.copy_table(history).await;
        self.with(|store| {
            store.start(StoreJob::Commit);
            store.end(StoreJob::Checkpoint);
        });
        result
    }

    async fn copy_table(&self, history: Option<Vec<u8>>) -> Result<(), Error> {
        let own = self.superblock.lock().await.clone();
        let Some(Superblock {
            checkpoints: [newest, other],
            geometry,
            cache_id,
            ..
        }) = own
        else {
            return Ok(());
        };
        // Into the area that the newest does not use, under a number that neither has.
        let number = newest.number + if other.number > newest.number { 3 } else { 1 };
        let (is_last, history, mut begun) = (history.is_some(), history.unwrap_or_default(), None);
        self.until(|store| {
            let may_begin = store.try_to_end_inline();
            begun = (may_begin && store.is_working()).then(|| {
                (
                    store.journal().next_page(),
                    store.table().chunks_to_store(),
                    store.stamps().begin(number, is_last),
                )
            });
            may_begin
        })
        .await;
        let Some((journal_page, chunks, capture)) = begun else {
            return Ok(());
        };
        let mut walk = Walk {
            codec: Codec {
                geometry,
                cache_id,
                number,
                is_version_1: false,
            },
            capture,
            segments: Vec::from_iter(chunks.iter().cloned().flat_map(segments)).into_iter(),
            sum: 0,
        };
        let mut writes = vec![(
            Place::History {
                area: (number % 2) as usize,
            },
            pages(&history),
        )];
        while walk.segments.len() > 0 || !writes.is_empty() {
            while walk.segments.len() > 0 && writes.len() < SEGMENTS_PER_FLUSH {
                let Some(write) = self.next_segment(&mut walk) else {
                    return Ok(());
                };
                writes.extend(write);
                breathe().await;
            }
            self.write_durably(&writes, || writes.clone()).await?;
            writes.clear();
        }
        let checkpoint = CheckpointRef {
            number,
            journal_page,
            history_crc: crc32c(&history),
            history_bytes: history.len() as u64,
            contents: Contents {
                chunks,
                stamps: Some(walk.sum),
            },
        };
        let publish = self.update_superblocks(|superblock| {
            superblock.checkpoints = [checkpoint, newest];
            superblock.proven_page = superblock.proven_page.max(journal_page);
            superblock.is_at_rest = is_last;
        });
        publish.await?;
        self.with(|store| store.note_checkpoint(&capture, journal_page));
        Ok(())
    }

    /// Goes on a step, and gives the write if it has come to one. `None` once the flash has failed.
    fn next_segment(
        &self,
        walk: &mut Walk<impl Iterator<Item = Range<u32>>>,
    ) -> Option<Option<Write>> {
        let (codec, len) = (&walk.codec, walk.codec.geometry.chunk_entry_bytes());
        let encoded = self.with(|store| {
            store.is_working().then_some(())?;
            Some(
                walk.segments
                    .by_ref()
                    .take(SEGMENTS_PER_STEP)
                    .find_map(|segment| {
                        let (stamp, is_due) = store
                            .stamps()
                            .capture(&walk.capture, ChunkId(segment.start));
                        walk.sum = walk.sum.wrapping_add(share_of_sum(segment.start, stamp));
                        let mut bytes = is_due.then(|| vec![0; segment.len() * len])?;
                        let entries = segment.clone().map(ChunkId).zip(bytes.chunks_mut(len));
                        entries.for_each(|(chunk, entry)| {
                            store.table().encode(codec, (chunk, stamp), entry)
                        });
                        Some((segment, bytes))
                    }),
            )
        })?;
        Some(encoded.map(|(segment, mut bytes)| {
            let place = Place::Table {
                area: (codec.number % 2) as usize,
                chunk: segment.start,
            };
            (segment.map(ChunkId).zip(bytes.chunks_mut(len)))
                .for_each(|(chunk, entry)| codec.add_checksum(chunk, entry));
            (place, pages(&bytes))
        }))
    }
}
