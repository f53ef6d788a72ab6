//! A volume as front ends see it. Each request starts here, and goes on in `request`.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use hotplate_device::Extent;
use hotplate_export::{
    AttributeError, Client, Disk, DiskFuture, DiskInfo, Edit, Erasure, Export, IoError,
    MAX_REQUEST_BYTES, Patience, Payload, WriteCache,
};
use hotplate_flash::{Blocks, VolumeId};

use crate::origin::DirectErasure;
use crate::request::claim::Claim;
use crate::request::hold::Hold;
use crate::state::State;
use crate::stats::Kind;
use crate::{Error, Volume};

/// How many cached blocks `extent` looks at before it answers for less than was asked.
const EXTENT_BLOCKS: usize = 4096;

impl Disk for Volume {
    fn name(&self) -> &str {
        Self::name(self)
    }

    fn info(&self) -> DiskInfo {
        Self::info(self)
    }

    fn try_read(&self, bytes: Range<u64>, out: &mut Vec<Bytes>) -> bool {
        self.read_from_dram(bytes, out)
    }

    fn read<'a>(&'a self, bytes: Range<u64>, patience: Patience<'a>) -> DiskFuture<'a, Vec<Bytes>> {
        Box::pin(self.read_held(bytes, true, patience))
    }

    fn try_write(&self, payload: Payload) -> Result<(), Payload> {
        match self.whole_sectors(&payload.bytes()) == payload.bytes() {
            true => self.write_to_dram(payload),
            false => Err(payload),
        }
    }

    fn write<'a>(
        &'a self,
        payload: Payload,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, ()> {
        Box::pin(async move {
            self.write(payload, durable, None, &mut Hold::new(self, patience))
                .await
        })
    }

    fn modify<'a>(
        &'a self,
        bytes: Range<u64>,
        edit: Edit<'a>,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, bool> {
        Box::pin(async move {
            let claim = Claim::take(self, self.engine.block_size.touching(&bytes)).await?;
            let mut data = self
                .read_held(bytes.clone(), true, patience)
                .await?
                .concat();
            let changed = edit(&mut data);
            if changed {
                let (payload, mut hold) = (
                    self.payload_of(bytes.start, &data),
                    Hold::new(self, patience),
                );
                self.write(payload, durable, Some(claim), &mut hold).await?;
            }
            Ok(changed)
        })
    }

    fn erase<'a>(
        &'a self,
        bytes: Range<u64>,
        how: Erasure,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, bool> {
        Box::pin(async move {
            let how = match how {
                Erasure::Zero(zeroing) => DirectErasure::Zero(zeroing),
                Erasure::ZeroFast if self.live.fast_zero => DirectErasure::ZeroFast,
                Erasure::ZeroFast => return Ok(false),
                Erasure::Discard if self.info().discard_zeroes => DirectErasure::ZeroingDiscard,
                Erasure::Discard => return self.discard(bytes, patience).await,
            };
            self.zero(bytes, how, durable, patience).await
        })
    }

    fn flush<'a>(&'a self, patience: Patience<'a>) -> DiskFuture<'a, ()> {
        Box::pin(async move {
            let started = self.engine.runtime.now();
            Hold::new(self, patience)
                .repeat(|| self.flush_acknowledged())
                .await?;
            self.with_attached(|state| state.count_request(self.id(), Kind::Flush, 0, started))
        })
    }

    fn extent(&self, bytes: Range<u64>) -> DiskFuture<'_, Extent> {
        Box::pin(async move {
            // The cache is asked first: a block that is destaged in between is then seen in both.
            let cached = self
                .with_open(|state| dirty_extent(state, self.id(), bytes.clone(), EXTENT_BLOCKS))?;
            if !cached.hole {
                return Ok(cached);
            }
            match self.live.origin.extent(bytes.start, cached.len).await {
                Err(error) if error.is_passing() => Ok(Extent {
                    hole: false,
                    ..cached
                }),
                found => found,
            }
        })
    }

    fn prefetch<'a>(&'a self, bytes: Range<u64>, patience: Patience<'a>) -> DiskFuture<'a, ()> {
        Box::pin(async move {
            let most =
                self.with_open(|state| state.block_size.bytes_of(state.dram.limits().total / 4))?;
            let end = bytes
                .end
                .min(bytes.start + most.min(MAX_REQUEST_BYTES as u64));
            self.read_held(bytes.start..end, false, patience)
                .await
                .map(drop)
        })
    }

    fn note_logout(&self) {
        let _ = self.with_open(|state| {
            let (dirty, volume) = (
                state.destageable_blocks(self.id()),
                &mut state.volumes[self.id()],
            );
            if volume.settings.policy.destages_on_logout() {
                volume.write_back.press(dirty);
                state.nudge_destager(self.id());
            }
        });
    }

    fn attribute(&self, key: &str) -> Option<String> {
        Self::attribute(self, key)
    }

    fn set_attribute<'a>(
        &'a self,
        key: &'a str,
        value: Option<String>,
    ) -> DiskFuture<'a, (), AttributeError> {
        Box::pin(async move { self.set_attribute(key, value).await.map_err(unstored) })
    }

    fn limit_write_cache(&self, limit: WriteCache) -> DiskFuture<'_, (), AttributeError> {
        Box::pin(async move { self.limit_write_cache(limit).await.map_err(unstored) })
    }
}

fn unstored(error: Error) -> AttributeError {
    match error {
        Error::Io(error) => AttributeError::Io(error),
        other => AttributeError::NoRoom(other.to_string()),
    }
}

impl Volume {
    /// For a caller that needs no protocol, and shares the volume with no front end.
    pub fn client(&self, label: &str) -> Client {
        Client::new(&Export::new(self.clone()), label, Duration::ZERO)
    }

    async fn read_held(
        &self,
        bytes: Range<u64>,
        counted: bool,
        patience: Patience<'_>,
    ) -> Result<Vec<Bytes>, IoError> {
        Hold::new(self, patience)
            .repeat(|| self.read(bytes.clone(), counted))
            .await
    }

    /// It is only a hint, and not worth waiting or failing for.
    async fn discard(&self, bytes: Range<u64>, patience: Patience<'_>) -> Result<bool, IoError> {
        let (whole, _) = self.split_at_blocks(bytes);
        if whole.is_empty() || self.live.origin.is_troubled() {
            return Ok(false);
        }
        let erase = || self.erase(whole, Some(DirectErasure::Discard), false);
        Hold::new(self, patience).repeat(erase).await
    }

    /// False if the origin has declined.
    async fn zero(
        &self,
        bytes: Range<u64>,
        how: DirectErasure,
        durable: bool,
        patience: Patience<'_>,
    ) -> Result<bool, IoError> {
        let ((whole, edges), hold) = (self.split_at_blocks(bytes), || Hold::new(self, patience));
        if !hold()
            .repeat(|| self.erase(whole, Some(how), durable))
            .await?
        {
            return Ok(false);
        }
        for edge in edges.into_iter().filter(|edge| !edge.is_empty()) {
            // Zeroes that are written into a hole would fill it.
            let stays_zero = || self.stays_zero(edge.clone(), durable);
            if how != DirectErasure::ZeroingDiscard || !hold().repeat(stays_zero).await? {
                let zeroes =
                    self.payload_of(edge.start, &vec![0; (edge.end - edge.start) as usize]);
                self.write(zeroes, durable, None, &mut hold()).await?;
            }
        }
        Ok(true)
    }

    /// Whether `bytes` are as good as newly zeroed.
    async fn stays_zero(&self, bytes: Range<u64>, durable: bool) -> Result<bool, IoError> {
        let claim = Claim::take(self, self.engine.block_size.touching(&bytes)).await?;
        let origin = &self.live.origin;
        if origin.is_troubled() || origin.is_unsure(&bytes) {
            return Ok(false);
        }
        let read = self.read(bytes, false).await;
        let is_zero = read.is_ok_and(|data| data.iter().flatten().all(|&byte| byte == 0));
        drop(claim);
        if is_zero && durable {
            self.flush().await?;
        }
        Ok(is_zero)
    }

    fn payload_of(&self, offset: u64, data: &[u8]) -> Payload {
        let mut payload = Payload::new(offset, data.len(), self.engine.block_size.bytes());
        payload.push(data);
        payload
    }

    /// The whole blocks in `bytes`, and what is left before and after them.
    fn split_at_blocks(&self, bytes: Range<u64>) -> (Blocks, [Range<u64>; 2]) {
        let block_size = self.engine.block_size;
        let first = block_size.touching(&(0..bytes.start)).end;
        let whole = Blocks::new(first.0..block_size.count_in(bytes.end).max(first.0));
        let span = block_size.span(whole);
        (
            whole,
            [bytes.start..span.start.min(bytes.end), span.end..bytes.end],
        )
    }
}

/// How far from its start `bytes` is all dirty (data) or all left to the origin (a hole, as
/// far as the cache knows), judging by at most `most` cached blocks.
fn dirty_extent(state: &State, id: VolumeId, bytes: Range<u64>, most: usize) -> Extent {
    let (volume, blocks) = (&state.volumes[id], state.block_size.touching(&bytes));
    if volume.rescue.lost().overlaps(&bytes) {
        return Extent {
            len: bytes.end - bytes.start,
            hole: false,
        };
    }
    let dirty = |block| {
        state
            .dram
            .index_of(id)
            .get(block)
            .is_some_and(|location| state.is_dirty(location))
    };
    let hole = !dirty(blocks.first);
    let end = if hole {
        let mut cached = state.dram.index_of(id).range(blocks).enumerate();
        let stop = cached.find(|&(seen, (_, location))| seen == most || state.is_dirty(location));
        stop.map_or(blocks.end, |(_, (block, _))| block)
    } else {
        blocks
            .iter()
            .take(most)
            .take_while(|&block| dirty(block))
            .last()
            .unwrap_or(blocks.first)
            .next()
    };
    Extent {
        len: state.block_size.offset(end).min(bytes.end) - bytes.start,
        hole,
    }
}
