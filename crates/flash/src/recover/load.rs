//! Reads a checkpoint into the slot table, from all members at once.

use std::ops::Range;

use futures::{StreamExt, stream};

use super::recovered::Recovered;
use super::sources::Sources;
use crate::format::checkpoint::{Codec, segments, share_of_sum};
use crate::format::geometry::SEGMENT_CHUNKS;
use crate::format::page::crc32c;
use crate::format::placement::Span;
use crate::units::ChunkId;

/// For each span.
const SEGMENTS_IN_FLIGHT: usize = 8;

/// The best of what the copies of one segment have.
struct Segment {
    chunks: Range<u32>,
    bytes: Vec<u8>,
    /// Of each entry. `None` for one that no copy has whole.
    stamps: Vec<Option<u32>>,
    /// How many came from another copy than the first.
    mended: u64,
}

impl Recovered {
    /// With `is_thorough` every copy of every segment is read. False if that would have helped.
    pub(super) async fn load(&mut self, sources: &Sources<'_>, is_thorough: bool) -> bool {
        let (drives, checkpoint) = (sources.flash.drives(), sources.checkpoint);
        let (geometry, sum_wanted) = (drives.geometry, checkpoint.contents.stamps);
        let codec = &Codec {
            geometry,
            cache_id: sources.superblock.cache_id,
            number: checkpoint.number,
            is_version_1: sum_wanted.is_none(),
        };
        self.base = checkpoint.clone();
        let mut streams = Vec::new();
        for run in &checkpoint.contents.chunks {
            for Span { chunks, .. } in &drives.placement.spans {
                let own = segments(run.start.max(chunks.start)..run.end.min(chunks.end));
                let reads =
                    own.map(move |chunks| read_segment(sources, codec, chunks, is_thorough));
                streams.push(stream::iter(reads).buffered(SEGMENTS_IN_FLIGHT).boxed());
            }
        }
        let (mut reads, mut sum) = (stream::select_all(streams), 0u64);
        let (mut done, mut mended, mut lost) = (0, 0, 0);
        while let Some(segment) = reads.next().await {
            let stamp = segment.stamps.iter().flatten().max().copied().unwrap_or(0);
            lost += self.take_entries(codec, &segment, stamp);
            sum = sum.wrapping_add(share_of_sum(segment.chunks.start, stamp));
            (done, mended) = (done + segment.stamps.len() as u64, mended + segment.mended);
            sources.report(done);
        }
        if mended > 0 {
            let whose = if drives.all().len() > 1 {
                "another"
            } else {
                "the mirror's"
            };
            self.repaired.push(format!(
                "the checkpoint is unreadable for {mended} chunks; {whose} copy was used"
            ));
        }
        if lost > 0 {
            let blocks = lost * u64::from(geometry.chunk_slots());
            self.damage.push(format!(
                "the checkpoint is unreadable for {lost} chunks, which held up to {blocks} blocks"
            ));
        } else if sum_wanted.is_some_and(|wanted| wanted != sum) {
            self.damage
                .push("a part of the checkpoint is older than it should be".into());
            return is_thorough;
        }
        self.history = read_history(sources).await.unwrap_or_default();
        true
    }

    /// Returns how many entries lack the segment's stamp.
    fn take_entries(&mut self, codec: &Codec, segment: &Segment, stamp: u32) -> u64 {
        *self
            .stamps
            .get_mut((segment.chunks.start / SEGMENT_CHUNKS) as usize) = stamp;
        self.note_used(ChunkId(segment.chunks.end - 1));
        let entries = segment.bytes.chunks(codec.geometry.chunk_entry_bytes());
        let mut lost = 0;
        for ((chunk, entry), own) in segment.chunks.clone().zip(entries).zip(&segment.stamps) {
            if *own != Some(stamp) {
                lost += 1;
                continue;
            }
            let owner = codec.decode(ChunkId(chunk), entry, &mut self.slots);
            *self.owners.get_mut(chunk as usize) = owner;
            self.next_opened = self.next_opened.max(owner.opened + 1);
        }
        lost
    }
}

async fn read_segment(
    sources: &Sources<'_>,
    codec: &Codec,
    chunks: Range<u32>,
    is_thorough: bool,
) -> Segment {
    let (len, mut places) = (codec.geometry.chunk_entry_bytes(), Vec::new());
    for media in [sources.flash]
        .into_iter()
        .chain(sources.twin_of_checkpoint())
    {
        let drives = media.drives();
        let tables = drives.tables_of(sources.checkpoint.area(), chunks.start);
        places.extend(
            tables
                .into_iter()
                .map(|(member, offset)| (drives.get(member.id).clone(), offset)),
        );
    }
    let mut best = Segment {
        bytes: vec![0; chunks.len() * len],
        stamps: vec![None; chunks.len()],
        mended: 0,
        chunks,
    };
    for (n, (drive, offset)) in places.into_iter().enumerate() {
        let (bytes, _) = drive.salvage(offset, best.bytes.len()).await;
        for (at, (entry, kept)) in bytes
            .chunks(len)
            .zip(best.bytes.chunks_mut(len))
            .enumerate()
        {
            let stamp = codec.stamp_of(ChunkId(best.chunks.start + at as u32), entry);
            if stamp > best.stamps[at] {
                kept.copy_from_slice(entry);
                (best.stamps[at], best.mended) = (stamp, best.mended + u64::from(n > 0));
            }
        }
        if !is_thorough
            && best
                .stamps
                .iter()
                .all(|stamp| stamp.is_some() && *stamp == best.stamps[0])
        {
            break;
        }
    }
    best
}

/// History only guides the policies, so it can be done without.
async fn read_history(sources: &Sources<'_>) -> Option<Vec<u8>> {
    let (checkpoint, mut places) = (sources.checkpoint, Vec::new());
    for media in [sources.flash]
        .into_iter()
        .chain(sources.twin_of_checkpoint())
    {
        let drives = media.drives();
        let holders = drives
            .written()
            .filter(|(member, _)| checkpoint.history_bytes <= member.history_bytes());
        places.extend(
            holders.map(|(member, drive)| (drive.clone(), member.history[checkpoint.area()])),
        );
    }
    let slots = u64::from(sources.flash.drives().placement.chunk_count())
        * u64::from(sources.flash.geometry.chunk_slots());
    let len = Some(checkpoint.history_bytes).filter(|&len| len <= slots * 16 + (1 << 20))? as usize;
    for (drive, offset) in places {
        if let Ok(mut history) = drive.read(offset, len).await {
            history.truncate(len);
            if checkpoint.history_crc == crc32c(&history) {
                return Some(history);
            }
        }
    }
    None
}
