//! Copies the slot table to flash, so that the journal before it can be reused.
//!
//! Commits go on meanwhile. Replaying the journal from where the copy began corrects whatever
//! they changed in it.

use std::sync::Arc;

use super::Job;
use crate::Error;
use crate::engine::Engine;
use crate::flash::checkpoint::{Codec, segments};
use crate::flash::crc32c;
use crate::flash::media::pages;
use crate::flash::superblock::CheckpointRef;
use crate::state::State;
use crate::units::ChunkId;

const SEGMENTS_PER_FLUSH: usize = 16;

pub(super) async fn run(engine: Arc<Engine>) {
    // A failure gives the flash up, which is how it is reported.
    let _ = write(&engine, Vec::new()).await;
}

/// Takes a checkpoint, after any that is in progress.
pub(crate) async fn take(engine: &Arc<Engine>, history: Vec<u8>) -> Result<(), Error> {
    engine
        .until_flash(|state| !std::mem::replace(&mut state.running.checkpoint, true))
        .await;
    write(engine, history).await
}

async fn write(engine: &Arc<Engine>, history: Vec<u8>) -> Result<(), Error> {
    let result = copy_table(engine, history).await;
    engine.with(|state| {
        state.running.checkpoint = false;
        state.start_commit();
        state.flash_waiters.wake();
    });
    result
}

async fn copy_table(engine: &Arc<Engine>, history: Vec<u8>) -> Result<(), Error> {
    let Some([newest, other]) = engine
        .superblocks
        .lock()
        .await
        .as_ref()
        .map(|superblock| superblock.checkpoints)
    else {
        return Ok(());
    };
    let started = engine.with(|state| {
        let chunks = state.chunks.ever_used;
        state
            .working_log()
            .map(|log| (log.media.clone(), log.cache_id, log.next_page, chunks))
    });
    let Some((media, cache_id, journal_page, chunks)) = started else {
        return Ok(());
    };
    let geometry = media.geometry;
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
            let mut bytes = vec![0; segment.len() * geometry.chunk_entry_bytes()];
            let entries = segment
                .clone()
                .map(ChunkId)
                .zip(bytes.chunks_mut(geometry.chunk_entry_bytes()));
            let failed = engine.with(|state| {
                entries.for_each(|(chunk, entry)| {
                    codec.encode(chunk, state.chunks.owner(chunk), &state.slots, entry)
                });
                state.working_log().is_none()
            });
            if failed {
                return Ok(());
            }
            for (chunk, entry) in segment
                .clone()
                .zip(bytes.chunks_mut(geometry.chunk_entry_bytes()))
            {
                codec.add_checksum(ChunkId(chunk), entry);
            }
            writes.push((
                geometry.segment_offset(checkpoint.area(), segment.start),
                pages(&bytes),
            ));
            Engine::breathe().await;
        }
        engine.write_log(writes.clone(), || writes.clone()).await?;
        writes.clear();
        if segments.peek().is_none() {
            break;
        }
    }
    let publish = engine.save_superblock(|superblock| {
        superblock.checkpoints = [checkpoint, newest];
        superblock.proven_page = superblock.proven_page.max(journal_page);
    });
    publish.await?;
    engine.with(|state| {
        if let Some(log) = state.working_log() {
            log.checkpoint_page = journal_page;
            log.checkpoints += 1;
        }
    });
    Ok(())
}

impl State {
    pub fn start_checkpoint(&mut self) {
        self.start_flash_job(Job::Checkpoint, |running| &mut running.checkpoint);
    }

    /// Before half the ring is used, so that it also holds all that followed the checkpoint before.
    pub fn checkpoint_if_due(&mut self) {
        let ring = u64::from(self.chunks.geometry.journal_pages);
        if self
            .working_log()
            .is_some_and(|log| log.next_page - log.checkpoint_page >= ring * 7 / 16)
        {
            self.start_checkpoint();
        }
    }
}
