//! Writes one batch of dirty blocks to the origin, merged into runs, and flushes it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use hotplate_export::IoError;
use hotplate_flash::{Block, Media, Sectors, SlotRead, SlotRef};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::Volume;
use crate::dram::Snapshot;

const MAX_RUN_BYTES: u64 = 1 << 20;
/// Once a write has failed and the batch is this old, the rest are not tried: each might take
/// a whole timeout to fail.
const GIVE_UP_AFTER: Duration = Duration::from_secs(2);

pub(super) enum Source {
    Slot { slot: SlotRef, copy: Option<Bytes> },
    Frame(Snapshot),
}

pub(super) struct Item {
    pub block: Block,
    pub sectors: Sectors,
    pub source: Source,
}

#[derive(Clone)]
pub(super) enum Outcome {
    Durable,
    Failed(IoError),
    Unreadable(SlotRead),
}

pub(super) struct Batch {
    /// In address order, by the time it is written.
    pub items: Vec<Item>,
    /// How many more may be picked.
    pub room: usize,
    pub depth: usize,
    pub turns: Arc<Turns>,
    /// Whether the next may be begun before this one has ended.
    pub may_be_followed: bool,
    pub media: Option<Arc<Media>>,
    /// The volume's; its last sector may be short.
    pub size: u64,
}

/// Shared by batches that follow each other, so that together they keep to the depth.
pub(super) struct Turns {
    writes: Semaphore,
    /// Held until a batch has sent all its writes. Mixing two would undo their order.
    sending: async_lock::Mutex<()>,
}

impl Turns {
    pub fn new(depth: usize) -> Arc<Self> {
        Arc::new(Self {
            writes: Semaphore::new(depth),
            sending: ().into(),
        })
    }
}

/// Consecutive dirty sectors of one item.
struct Piece {
    item: usize,
    offset: u64,
    data: Bytes,
    /// It is zeroes that stand for a deallocation.
    is_hole: bool,
}

impl Piece {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.data.len() as u64
    }

    fn shares_a_run_with(&self, next: &Self) -> bool {
        self.range().end == next.offset
            && self.offset / MAX_RUN_BYTES == next.offset / MAX_RUN_BYTES
            && self.is_hole == next.is_hole
    }
}

impl Batch {
    pub const FULL_DEPTH: usize = 32;

    /// Whether its data comes from frames, which are durable nowhere.
    pub fn is_spill(&self) -> bool {
        let first = self.items.first();
        first.is_some_and(|item| matches!(item.source, Source::Frame(_)))
    }

    /// Writes what `load` has given. One outcome for each item.
    pub async fn write(&self, volume: &Volume, reads: Vec<SlotRead>) -> Vec<Outcome> {
        let origin = &volume.live.origin;
        let mut outcomes = vec![Outcome::Durable; self.items.len()];
        let mut pieces = Vec::with_capacity(self.items.len());
        for (item, read) in reads.into_iter().enumerate() {
            match read {
                SlotRead::Good(data) => pieces.extend(self.pieces(volume, item, &data)),
                read => outcomes[item] = Outcome::Unreadable(read),
            }
        }
        let attempt = origin.begin_attempt();
        for (item, error) in self.send(volume, &pieces).await {
            outcomes[item] = Outcome::Failed(error);
        }

        // Invariant 4: nothing is clean before this.
        let written = |outcome: &Outcome| matches!(outcome, Outcome::Durable);
        if outcomes.iter().any(written)
            && let Err(error) = origin.flush_destaged(attempt).await
        {
            outcomes
                .iter_mut()
                .filter(|outcome| written(outcome))
                .for_each(|outcome| *outcome = Outcome::Failed(error.clone()));
        }
        for piece in &pieces {
            if piece.is_hole && written(&outcomes[piece.item]) {
                origin.holes.lock().remove(piece.range());
            }
        }
        outcomes
    }

    fn pieces(&self, volume: &Volume, item: usize, data: &Bytes) -> impl Iterator<Item = Piece> {
        let start = volume.engine.block_size.offset(self.items[item].block);
        let end = (self.size - start).min(data.len() as u64) as usize;
        self.items[item].sectors.runs().map(move |run| {
            let (offset, data) = (
                start + run.start as u64,
                data.slice(run.start..run.end.min(end)),
            );
            let is_hole = volume.live.origin.holes.lock().contains(&offset)
                && data.iter().all(|&byte| byte == 0);
            Piece {
                item,
                offset,
                data,
                is_hole,
            }
        })
    }

    /// Returns the items that failed.
    async fn send(&self, volume: &Volume, pieces: &[Piece]) -> Vec<(usize, IoError)> {
        let (origin, runtime) = (&volume.live.origin, &volume.engine.runtime);
        let sending = Arc::new(self.turns.sending.lock().await);
        let started = runtime.now();
        let last_error = Mutex::new(None::<IoError>);
        let write = async |run: &[Piece]| {
            if let Some(error) = last_error
                .lock()
                .clone()
                .filter(|_| runtime.now() - started > GIVE_UP_AFTER)
            {
                return Err(error);
            }
            let result = origin
                .write_destaged(
                    run[0].offset,
                    run.iter().map(|piece| piece.data.clone()).collect(),
                    run[0].is_hole,
                )
                .await;
            *last_error.lock() = result.clone().err();
            result
        };
        let mut writes = Vec::new();
        for run in pieces.chunk_by(Piece::shares_a_run_with) {
            let (write, sending) = (&write, sending.clone());
            writes.push(async move {
                let (mut failed, _turn) = (Vec::new(), self.turns.writes.acquire().await);
                drop(sending);
                if let Err(error) = write(run).await {
                    // One bad sector must not keep its neighbours dirty.
                    for piece in run.chunks(1) {
                        let result = if run.len() == 1 {
                            Err(error.clone())
                        } else {
                            write(piece).await
                        };
                        failed.extend(result.err().map(|error| (piece[0].item, error)));
                    }
                }
                failed
            });
        }
        drop(sending);
        let failed: Vec<_> = stream::iter(writes)
            .buffer_unordered(self.depth)
            .collect()
            .await;
        failed.into_iter().flatten().collect()
    }

    /// Each item's data: from DRAM if it is there, else from flash in slot order.
    pub async fn load(&self) -> Vec<SlotRead> {
        let mut reads = Vec::with_capacity(self.items.len());
        let mut on_flash = Vec::new();
        for (index, item) in self.items.iter().enumerate() {
            reads.push(match &item.source {
                Source::Frame(Snapshot { data, .. })
                | Source::Slot {
                    copy: Some(data), ..
                } => SlotRead::Good(data.clone()),
                Source::Slot { slot, copy: None } => {
                    on_flash.push((index, *slot));
                    SlotRead::Mismatch
                }
            });
        }
        on_flash.sort_unstable_by_key(|(_, slot)| slot.slot);
        // In pieces, to leave room in the flash's queue for clients' hits. Neighbours are one read.
        let runs: Vec<_> = (on_flash.chunk_by(|a, b| a.1.slot.0 + 1 == b.1.slot.0)).collect();
        for piece in runs.chunks(2 * self.depth.clamp(16, Self::FULL_DEPTH)) {
            let (indexes, slots): (Vec<usize>, Vec<SlotRef>) = piece.concat().into_iter().unzip();
            let media = self.media.as_ref().expect("slots are on flash");
            for (index, read) in indexes.into_iter().zip(media.read_slots(&slots).await) {
                reads[index] = read;
            }
        }
        reads
    }
}
