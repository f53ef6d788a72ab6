//! Reads a checkpoint into the slot table.

use std::ops::Range;

use futures::{StreamExt, stream};

use super::recovered::Recovered;
use super::sources::Sources;
use crate::format::checkpoint::{Codec, segments};
use crate::format::page::{PAGE, crc32c};
use crate::format::superblock::CheckpointRef;
use crate::media::Media;
use crate::units::ChunkId;

const SEGMENTS_IN_FLIGHT: usize = 8;

impl Recovered {
    pub(super) async fn load(&mut self, sources: &Sources<'_>) {
        let (flash, checkpoint) = (sources.flash, sources.checkpoint);
        let is_newest = checkpoint.number == sources.newest().number;
        let twin = sources.twin.filter(|_| is_newest);
        let codec = Codec {
            geometry: flash.geometry,
            cache_id: sources.superblock.cache_id,
            number: checkpoint.number.get(),
        };
        (self.base, self.chunks_used) = (*checkpoint, checkpoint.chunks.get());
        let reads = segments(self.chunks_used)
            .map(|chunks| async move { (read_segment(flash, checkpoint, &chunks).await, chunks) });
        let mut reads = stream::iter(reads).buffered(SEGMENTS_IN_FLIGHT);
        let (mut bad_on_flash, mut lost) = (0, 0);
        while let Some((bytes, chunks)) = reads.next().await {
            let mut missing: Vec<_> = chunks.clone().collect();
            self.take_entries(&codec, &bytes, chunks.start, &mut missing);
            bad_on_flash += missing.len() as u64;
            if let Some(twin) = twin.filter(|_| !missing.is_empty()) {
                let bytes = read_segment(twin, checkpoint, &chunks).await;
                self.take_entries(&codec, &bytes, chunks.start, &mut missing);
            }
            lost += missing.len() as u64;
            sources.report(chunks.end.into());
        }
        if bad_on_flash > lost {
            self.repaired.push(format!(
                "the checkpoint is unreadable for {} chunks; the mirror's copy was used",
                bad_on_flash - lost
            ));
        }
        if lost > 0 {
            let blocks = lost * u64::from(flash.geometry.chunk_slots());
            self.damage.push(format!(
                "the checkpoint is unreadable for {lost} chunks, which held up to {blocks} blocks"
            ));
        }
        // History only guides the policies, so it can be done without.
        for media in [flash].into_iter().chain(twin) {
            if let Some(history) = read_history(media, checkpoint).await {
                self.history = history;
                break;
            }
        }
    }

    /// Takes those of the `missing` chunks that are whole in the segment that starts with `first`.
    fn take_entries(&mut self, codec: &Codec, segment: &[u8], first: u32, missing: &mut Vec<u32>) {
        let len = codec.geometry.chunk_entry_bytes();
        missing.retain(|&chunk| {
            let entry = &segment[(chunk - first) as usize * len..][..len];
            let Some(owner) = codec.decode(ChunkId(chunk), entry, &mut self.slots) else {
                return true;
            };
            self.owners[chunk as usize] = owner;
            self.next_opened = self.next_opened.max(owner.opened + 1);
            false
        });
    }
}

/// A page that cannot be read comes as zeroes, so that it costs only the entries in it.
async fn read_segment(media: &Media, checkpoint: &CheckpointRef, chunks: &Range<u32>) -> Vec<u8> {
    let geometry = media.geometry;
    let offset = geometry.segment_offset(checkpoint.area(), chunks.start);
    let len = chunks.len() * geometry.chunk_entry_bytes();
    if let Ok(bytes) = media.read(offset, len).await {
        return bytes;
    }
    let mut bytes = Vec::new();
    for at in (offset..offset + len as u64).step_by(PAGE) {
        bytes.extend(media.read(at, PAGE).await.unwrap_or_else(|_| vec![0; PAGE]));
    }
    bytes
}

async fn read_history(media: &Media, checkpoint: &CheckpointRef) -> Option<Vec<u8>> {
    let offset = media.geometry.history_offset(checkpoint.area());
    let len = checkpoint.history_bytes.get() as usize;
    let mut history = media.read(offset, len).await.ok()?;
    history.truncate(len);
    (checkpoint.history_crc == crc32c(&history)).then_some(history)
}
