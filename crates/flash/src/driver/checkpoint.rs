//! Copies the slot table to flash, so that the journal before it can be reused.
//!
//! Commits go on meanwhile. Replaying the journal from where the copy began corrects whatever
//! they changed in it.

use std::ops::Range;

use hotplate_device::breathe;

use super::Driver;
use crate::Error;
use crate::format::checkpoint::{Codec, segments};
use crate::format::page::crc32c;
use crate::format::superblock::CheckpointRef;
use crate::media::pages;
use crate::store::jobs::StoreJob;
use crate::units::ChunkId;

const SEGMENTS_PER_FLUSH: usize = 16;

impl Driver {
    /// The checkpoint job.
    pub async fn run_checkpoint(&self) {
        // A failure gives the flash up, which is how it is reported.
        let _ = self.write_checkpoint(Vec::new()).await;
    }

    /// Takes a checkpoint, after any that is in progress. `history` is what the policies remember.
    pub async fn checkpoint(&self, history: Vec<u8>) -> Result<(), Error> {
        self.until(|store| store.try_take(StoreJob::Checkpoint))
            .await;
        self.write_checkpoint(history).await
    }

    async fn write_checkpoint(&self, history: Vec<u8>) -> Result<(), Error> {
        let result = self.copy_table(history).await;
        self.with(|store| {
            store.start(StoreJob::Commit);
            store.end(StoreJob::Checkpoint);
        });
        result
    }

    async fn copy_table(&self, history: Vec<u8>) -> Result<(), Error> {
        let own = self
            .superblock
            .lock()
            .await
            .as_ref()
            .map(|own| own.checkpoints);
        let started = self.with(|store| {
            let (table, cache_id) = (store.table(), store.copies().cache_id()?);
            let page = store.is_working().then(|| store.journal().next_page())?;
            Some((table.geometry(), cache_id, page, table.chunks_used()))
        });
        let Some(([newest, other], (geometry, cache_id, journal_page, chunks))) = own.zip(started)
        else {
            return Ok(());
        };
        assert!(
            history.len() as u64 <= geometry.history_bytes(),
            "the history overruns its area"
        );
        // Into the area that the newest does not use, under a number that neither has.
        let number = newest.number.get() + if other.number > newest.number { 3 } else { 1 };
        let checkpoint = CheckpointRef {
            number: number.into(),
            journal_page: journal_page.into(),
            chunks: chunks.into(),
            history_crc: crc32c(&history).into(),
            history_bytes: (history.len() as u64).into(),
        };
        let codec = Codec {
            geometry,
            cache_id,
            number,
        };
        let mut writes = vec![(geometry.history_offset(checkpoint.area()), pages(&history))];
        let mut segments = segments(chunks).peekable();
        loop {
            for segment in segments.by_ref().take(SEGMENTS_PER_FLUSH) {
                let offset = geometry.segment_offset(checkpoint.area(), segment.start);
                let Some(bytes) = self.encode_segment(&codec, segment) else {
                    return Ok(());
                };
                writes.push((offset, pages(&bytes)));
                breathe().await;
            }
            self.write_durably(writes.clone(), || writes.clone())
                .await?;
            writes.clear();
            if segments.peek().is_none() {
                break;
            }
        }
        let publish = self.update_superblocks(|superblock| {
            superblock.checkpoints = [checkpoint, newest];
            superblock.proven_page = superblock.proven_page.max(journal_page);
        });
        publish.await?;
        self.with(|store| store.note_checkpoint(journal_page));
        Ok(())
    }

    /// `None` once the flash has failed.
    fn encode_segment(&self, codec: &Codec, segment: Range<u32>) -> Option<Vec<u8>> {
        let (len, chunks) = (
            codec.geometry.chunk_entry_bytes(),
            segment.clone().map(ChunkId),
        );
        let mut bytes = vec![0; segment.len() * len];
        let entries = chunks.clone().zip(bytes.chunks_mut(len));
        self.with(|store| {
            entries.for_each(|(chunk, entry)| store.table().encode(codec, chunk, entry));
            store.is_working().then_some(())
        })?;
        (chunks.zip(bytes.chunks_mut(len)))
            .for_each(|(chunk, entry)| codec.add_checksum(chunk, entry));
        Some(bytes)
    }
}
