//! Zeroing and discarding whole blocks. Both go around the cache, and free what it has of them.

use std::ops::Range;

use hotplate_device::Zeroing;
use hotplate_export::{IoError, Payload};
use hotplate_flash::{Blocks, Masks};

use super::STEP_BLOCKS;
use super::around::Detour;
use super::claim::Claim;
use super::hold::Hold;
use crate::Volume;
use crate::origin::{DirectErasure, MAX_HELD_ZEROING};
use crate::state::blocks::Touch;

/// Erasing goes in pieces, so that it keeps readers out of only this much at a time.
const STEP_BYTES: u64 = 1 << 30;

impl Volume {
    /// `how` is `None` to leave the data alone and only drop its clean copies. False if the origin
    /// has declined. With `durable` the change is durable on return.
    pub(crate) async fn erase(
        &self,
        blocks: Blocks,
        how: Option<DirectErasure>,
        durable: bool,
    ) -> Result<bool, IoError> {
        let block_size = self.engine.block_size;
        let mut discarded = false;
        for step in blocks.pieces(block_size.count_in(STEP_BYTES) as usize) {
            let span = block_size.span(step);
            let bytes = span.start..span.end.min(self.info().size);
            let era = self.era().await?;
            let claim = Claim::take(self, step).await?;
            let Some(how) = how else {
                claim.drop_clean_copies().await?;
                continue;
            };
            if self.erase_claimed(claim, &bytes, how, durable).await? {
                discarded = true;
                self.heal(bytes, era).await?;
            } else if how != DirectErasure::Discard {
                return Ok(false);
            }
        }
        // A discard that is declined goes on, to free the clean copies.
        Ok(discarded || how != Some(DirectErasure::Discard))
    }

    /// `erase`, for those who need no answer.
    pub(crate) async fn zero_blocks(
        &self,
        blocks: Blocks,
        how: Option<DirectErasure>,
    ) -> Result<(), IoError> {
        self.erase(blocks, how, false).await.map(drop)
    }

    async fn erase_claimed(
        &self,
        claim: Claim,
        bytes: &Range<u64>,
        how: DirectErasure,
        durable: bool,
    ) -> Result<bool, IoError> {
        let is_short = bytes.end - bytes.start <= MAX_HELD_ZEROING;
        // A long one may rightly keep the origin silent for a while.
        let may_give_up =
            is_short && matches!(how, DirectErasure::Zero(_) | DirectErasure::ZeroingDiscard);
        let erased = bytes.clone();
        // If the caller gave up, the claim must still last until the origin has answered.
        let erase = async move { (claim.erase(erased, how, may_give_up).await, claim) };
        let (outcome, claim) = self
            .engine
            .runtime
            .to_the_end(erase)
            .await
            .ok_or(IoError::Closed)?;
        let zeroing = match (outcome, how) {
            (Ok(done), _) => {
                drop(claim);
                if done && durable {
                    self.flush_origin().await?;
                } else if done {
                    self.live.origin.acknowledge();
                }
                return Ok(done);
            }
            (Err(Detour::Failed(error)), DirectErasure::Zero(zeroing)) if !is_short => {
                let has_room = self.has_room_for(claim.blocks)?;
                has_room.then_some(zeroing).ok_or(error)?
            }
            (Err(Detour::Failed(error)), _) if !may_give_up || !self.writes_back() => {
                return Err(error);
            }
            (Err(_), how) => how.zeroing().expect("only zeroing is given up"),
        };
        self.zero_in_cache(claim, bytes, zeroing, durable).await?;
        Ok(true)
    }

    /// Whether all of `blocks` may be acknowledged from the cache.
    fn has_room_for(&self, blocks: Blocks) -> Result<bool, IoError> {
        self.with_open(|state| {
            let volume = &state.volumes[self.id()];
            let dirty = state.destageable_blocks(self.id()) + blocks.len() as u64;
            volume.writes_back() && dirty <= state.dirty_allowance(self.id())
        })
    }

    async fn zero_in_cache(
        &self,
        claim: Claim,
        bytes: &Range<u64>,
        how: Zeroing,
        durable: bool,
    ) -> Result<(), IoError> {
        let (block_size, holes) = (self.engine.block_size, &self.live.origin.holes);
        match how {
            Zeroing::Deallocate => holes.lock().insert(bytes.clone()),
            Zeroing::KeepAllocated => holes.lock().remove(bytes.clone()),
        }
        let (zeroes, touch) = (vec![0; block_size.bytes()], Touch::new(bytes, true, true));
        for step in claim.blocks.pieces(STEP_BLOCKS) {
            let span = block_size.span(step);
            let len = (span.end.min(bytes.end) - span.start) as usize;
            let mut payload = Payload::new(span.start, len, block_size.bytes());
            while payload.push(&zeroes) > 0 {}
            self.write_cached(
                &payload.bytes(),
                payload.blocks,
                touch,
                true,
                &mut Hold::never(self),
            )
            .await?;
        }
        self.complete_cached(claim.blocks, Some(claim), durable, &mut Hold::never(self))
            .await
    }
}

impl Claim {
    /// False if the origin has declined; dirty data then stays.
    async fn erase(
        &self,
        bytes: Range<u64>,
        how: DirectErasure,
        may_give_up: bool,
    ) -> Result<bool, Detour> {
        let (id, engine) = (self.volume.id(), &self.volume.engine);
        loop {
            let has_dirty = self.clear_the_way(may_give_up).await?;
            let (live, range) = (self.volume.live.clone(), bytes.clone());
            let erase = async move { live.origin.erase_direct(range, how, has_dirty).await };
            let done = self.await_origin(erase, may_give_up).await?;
            if !done || !has_dirty {
                return Ok(done);
            }
            let freed = engine.narrow_all(id, self.blocks, |_, _| Masks::NONE);
            if freed.await.is_some() {
                self.volume.live.origin.holes.lock().remove(bytes);
                return Ok(true);
            }
        }
    }
}
