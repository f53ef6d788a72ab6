//! Reads from the origin into DRAM, for misses and prefetch.

use std::sync::Arc;

use async_lock::OnceCell;
use bytes::Bytes;
use futures::future::join_all;
use hotplate_device::Buf;

use super::STEP_BLOCKS;
use crate::jobs::Job;
use crate::state::State;
use crate::state::frames::{List, Reason};
use crate::units::{Block, Blocks, FrameId, Sectors, VolumeId};
use crate::{Mode, Volume};
use hotplate_export::IoError;

/// Fills outlive readers that give up, so a hung origin would otherwise collect them without end.
const MAX_FILLING_BYTES: u64 = 128 << 20;

/// A block's newest data, and which sectors of it are valid.
type Filled = (Bytes, Sectors);

/// Neighbours that are being read from the origin. Every reader of them waits for it.
pub(crate) struct Fill {
    blocks: Blocks,
    /// The volume's size when the read began.
    size: u64,
    /// Handed to the readers directly, since the frames may be evicted before they run.
    result: OnceCell<Result<Vec<Filled>, IoError>>,
}

impl Fill {
    pub async fn wait_for(&self, block: Block) -> Result<&Filled, &IoError> {
        let result = self.result.wait().await.as_ref();
        result.map(|filled| &filled[self.blocks.index_of(block)])
    }

    /// Runs fills that are in block order with one read, and drops what lies between them.
    pub async fn run(fills: Vec<Arc<Self>>, volume: Volume) {
        let (origin, size) = (&volume.served.origin, fills[0].size);
        if let [first, .., last] = &fills[..] {
            let span = Blocks {
                end: last.blocks.end,
                ..first.blocks
            };
            // After an error each goes alone: the bad sector may be one that nobody needs.
            if let Ok((mut bufs, certain)) = origin.read(span, size).await {
                for fill in fills.iter().rev() {
                    bufs.truncate(span.index_of(fill.blocks.first) + fill.blocks.len());
                    let own = bufs.split_off(span.index_of(fill.blocks.first));
                    fill.finish(&volume, Ok((own, certain))).await;
                }
                return;
            }
        }
        let alone = async |fill: &Arc<Self>| {
            let read = origin.read(fill.blocks, size).await;
            fill.finish(&volume, read).await;
        };
        match &fills[..] {
            [only] => alone(only).await,
            all => drop(join_all(all.iter().map(alone).collect::<Vec<_>>()).await),
        }
    }

    async fn finish(&self, volume: &Volume, read: Result<(Vec<Buf>, bool), IoError>) {
        let finish = |state: &mut State| state.finish_fill(volume.id(), self, read);
        let _ = self.result.set(volume.engine.with(finish)).await;
    }
}

/// At least half of what a read brings must be wanted.
fn can_share_a_read(fills: &[Arc<Fill>], next: Blocks) -> bool {
    let wanted = next.len() + fills.iter().map(|fill| fill.blocks.len()).sum::<usize>();
    let first = fills.first().map_or(next.first, |fill| fill.blocks.first);
    Blocks { first, ..next }.len() <= STEP_BLOCKS.min(2 * wanted)
}

impl State {
    pub fn has_too_many_fills(&self, id: VolumeId) -> bool {
        self.volumes[id].lists.len.of(List::Filling) >= self.block_size.count_in(MAX_FILLING_BYTES)
    }

    /// Starts to fill these frames, which are in block order. Neighbours share a read. So do runs
    /// with a few cached blocks between them, which would otherwise cost a seek each.
    pub fn start_fills(&mut self, id: VolumeId, frames: &[(Block, FrameId)]) {
        let mut sharing: Vec<Arc<Fill>> = Vec::new();
        let runs = frames.chunk_by(|a, b| a.0.next() == b.0);
        for run in runs.flat_map(|run| run.chunks(STEP_BLOCKS)) {
            let blocks = Blocks {
                first: run[0].0,
                end: run[run.len() - 1].0.next(),
            };
            if !can_share_a_read(&sharing, blocks) {
                self.start_read(id, std::mem::take(&mut sharing));
            }
            let fill = Arc::new(Fill {
                blocks,
                size: self.volumes[id].entry.size,
                result: OnceCell::new(),
            });
            for &(_, frame) in run {
                self.frames[frame].fill = Some(fill.clone());
                self.requeue(frame);
            }
            sharing.push(fill);
        }
        self.start_read(id, sharing);
    }

    fn start_read(&mut self, id: VolumeId, fills: Vec<Arc<Fill>>) {
        if !fills.is_empty() {
            let served = self.volumes[id].served.clone();
            let served = served.expect("only served volumes are read");
            self.jobs_to_start.push(Job::Fill(served, fills));
        }
    }

    /// Reads ahead of the latest read what is not cached, unless that would be in the way.
    pub fn prefetch(&mut self, id: VolumeId) {
        let blocks = Blocks::new(self.volumes[id].decide.streams.read_ahead());
        if blocks.is_empty() {
            return;
        }
        let volume = &self.volumes[id];
        let crowded = volume.lists.len.of(List::Filling) >= 2 * self.dram.staging;
        if crowded
            || volume.settings.mode == Mode::PassThrough
            || volume.origin_is_failing()
            || volume.claims.going_around(blocks)
        {
            return;
        }
        let mut frames = Vec::new();
        for block in blocks.iter() {
            if self.volumes[id].index.get(block).is_none() {
                let frame = self.frame_for(id, block, None);
                self.frames[frame].reason = Reason::Prefetched;
                frames.push((block, frame));
            }
        }
        self.volumes[id].stats.prefetched_blocks += frames.len() as u64;
        self.start_fills(id, &frames);
    }

    fn finish_fill(
        &mut self,
        id: VolumeId,
        fill: &Fill,
        read: Result<(Vec<Buf>, bool), IoError>,
    ) -> Result<Vec<Filled>, IoError> {
        let was_crowded = self.has_too_many_fills(id);
        let caching = self.volumes[id].settings.mode != Mode::PassThrough;
        let (mut bufs, keep, error) = match read {
            Ok((bufs, certain)) => (bufs.into_iter(), certain && caching, None),
            Err(error) => (Vec::new().into_iter(), false, Some(error)),
        };
        let mut filled = Vec::with_capacity(bufs.len());
        for block in fill.blocks.iter() {
            let frame_id = self
                .frame_of(id, block)
                .expect("a frame stays while it is filled");
            let frame = &mut self.frames[frame_id];
            frame.fill = None;
            if let Some(mut buf) = bufs.next() {
                // What was written meanwhile wins (invariant 6), and what is lost stays so (7).
                frame.valid.copy(&frame.data, &mut buf);
                let read = self.block_size.sectors_within(block, &(0..fill.size));
                let valid = frame.valid | (read - self.slots.masks(frame.slot).dirty);
                let data = buf.freeze();
                if keep {
                    (frame.data, frame.valid) = (data.clone(), valid);
                }
                filled.push((data, valid));
            }
            if frame.valid.is_empty() && !frame.saving {
                self.drop_frame(frame_id);
            } else {
                self.requeue(frame_id);
            }
        }
        self.make_room(id);
        let volume = &mut self.volumes[id];
        if was_crowded || !volume.claims.is_empty() || volume.is_closed() {
            volume.waiters.wake();
        }
        error.map_or(Ok(filled), Err)
    }
}
