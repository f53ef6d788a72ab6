//! Writes and zeroings that go straight to the origin, in the order that invariant 5 asks for:
//! clean copies are durably gone before the origin changes, and dirty ones only after it is flushed.

use std::ops::Range;

use bytes::Bytes;
use hotplate_device::{Buf, Zeroing};
use hotplate_policy::{Heat, Tier};

use super::STEP_BLOCKS;
use super::claim::{Claim, Purpose};
use super::durable::Patience;
use super::write::{Route, Way};
use crate::flash::slots::Masks;
use crate::index::Location;
use crate::state::State;
use crate::units::{Block, Blocks, VolumeId};
use crate::{IoError, Volume};

/// Zeroing goes in pieces, so that it keeps readers out of only this much at a time.
const ZERO_STEP_BYTES: u64 = 1 << 30;

impl Volume {
    /// `how` is `None` to leave the data alone and only drop its clean copies.
    pub(crate) async fn zero_blocks(
        &self,
        blocks: Blocks,
        how: Option<Zeroing>,
    ) -> Result<(), IoError> {
        let block_size = self.engine.block_size;
        for step in blocks.pieces(block_size.count_in(ZERO_STEP_BYTES) as usize) {
            let span = block_size.span(step);
            let bytes = span.start..span.end.min(self.info().size);
            let era = self.era().await?;
            let claim = Claim::take(self, step).await?;
            let zeroed = bytes.clone();
            let zero = async move { claim.zero(zeroed, how).await };
            self.engine
                .to_the_end(zero)
                .await
                .ok_or(IoError::Closed)??;
            if how.is_some() {
                self.heal(bytes, era).await?;
            }
        }
        Ok(())
    }
}

impl Claim {
    /// Writes whole sectors of blocks of which none is dirty.
    pub async fn write_around(
        self,
        bytes: Range<u64>,
        bufs: Vec<Buf>,
        route: Route,
    ) -> Result<(), IoError> {
        let engine = self.volume.engine.clone();
        // If the caller gave up, the claim must still last until the origin has answered.
        let write = async move {
            let (id, engine) = (self.volume.id(), &self.volume.engine);
            self.drop_clean_copies().await?;
            let blocks: Vec<Bytes> = bufs.into_iter().map(Buf::freeze).collect();
            let part = |(block, data): (Block, &Bytes)| {
                data.slice(engine.block_size.within(block, &bytes))
            };
            let data = self.blocks.iter().zip(&blocks).map(part).collect();
            let written = self
                .volume
                .served
                .origin
                .write_direct(bytes.start, data)
                .await;
            engine.with(|state| state.wrote_direct(id));
            written?;
            for (step, data) in self
                .blocks
                .pieces(STEP_BLOCKS)
                .zip(blocks.chunks(STEP_BLOCKS))
            {
                engine.with(|state| state.remember_direct(id, step, &bytes, data, route));
            }
            Ok(())
        };
        engine.to_the_end(write).await.ok_or(IoError::Closed)?
    }

    async fn zero(&self, bytes: Range<u64>, how: Option<Zeroing>) -> Result<(), IoError> {
        let (id, engine, origin) = (
            self.volume.id(),
            &self.volume.engine,
            &self.volume.served.origin,
        );
        loop {
            let has_dirty = self.drop_clean_copies().await?;
            let Some(how) = how else { return Ok(()) };
            let zeroed = origin.zero_direct(bytes.clone(), how).await;
            engine.with(|state| state.wrote_direct(id));
            zeroed?;
            if !has_dirty {
                return Ok(());
            }
            origin.flush_direct().await?;
            if engine
                .narrow_all(id, self.blocks, |_, _| Masks::NONE)
                .await
                .is_some()
            {
                return Ok(());
            }
        }
    }

    /// Leaves nothing of the blocks in DRAM, and only dirty sectors on flash. Says whether there
    /// are any.
    async fn drop_clean_copies(&self) -> Result<bool, IoError> {
        loop {
            if let Some(has_dirty) = self.try_to_drop_clean_copies().await? {
                return Ok(has_dirty);
            }
        }
    }

    /// `None` if the flash failed or filled up meanwhile.
    async fn try_to_drop_clean_copies(&self) -> Result<Option<bool>, IoError> {
        let (volume, id) = (&self.volume, self.volume.id());
        let mut patience = Patience::default();
        if volume
            .engine
            .with(|state| state.volumes[id].flash_use.is_failing())
        {
            // The rescue of dirty data must be able to destage these blocks too.
            self.set_purpose(Purpose::Writing);
            volume.era().await?;
        }
        self.set_purpose(Purpose::GoingAround);
        let mut left = self.blocks;
        while !left.is_empty() {
            let step = volume.until(|state| {
                if state.volumes[id].flash_use.is_failing() {
                    return Some(Ok(None));
                }
                match state.drop_frames(id, left) {
                    Some(rest) => Some(Ok(Some(rest))),
                    None if state.waits_for_space(id) => Some(Ok(None)),
                    None => patience.exhausted_saving(state, id).map(Err),
                }
            });
            let Some(rest) = step.await? else {
                // Space may have to come from destaging these very blocks.
                self.set_purpose(Purpose::Writing);
                return volume.save(None).await.map(|()| None);
            };
            left = rest;
        }
        Ok(volume
            .engine
            .narrow_all(id, self.blocks, |_, masks| masks.only_dirty())
            .await)
    }
}

impl State {
    /// Drops the frames at the start of `blocks`, and returns the blocks after those.
    /// `None` while some are busy, or must be saved first.
    fn drop_frames(&mut self, id: VolumeId, blocks: Blocks) -> Option<Blocks> {
        let (step, end) = self.volumes[id].next_step(blocks);
        let mut busy = self.volumes[id]
            .destager
            .is_writing(Blocks { end, ..blocks });
        for (block, location) in step {
            let Location::Dram(frame_id) = location else {
                continue;
            };
            let frame = &self.frames[frame_id];
            if frame.is_unsaved() {
                // A flush may be waiting for these writes, and the origin's answer may be an error.
                self.save_blocks(id, Blocks::one(block));
                busy = true;
            } else if frame.saving || frame.fill.is_some() {
                busy = true;
            } else {
                self.drop_frame(frame_id);
            }
        }
        (!busy).then_some(blocks.starting_at(end))
    }

    fn waits_for_space(&self, id: VolumeId) -> bool {
        let volume = &self.volumes[id];
        self.log.as_ref().is_some_and(|log| log.starved)
            && volume.has_writes_due()
            && !volume.unsaved.is_empty()
    }

    fn wrote_direct(&mut self, id: VolumeId) {
        self.volumes[id].stats.origin_waits += 1;
        if self.volumes[id]
            .served
            .as_ref()
            .is_some_and(|served| served.origin.needs_flush_soon())
        {
            self.nudge_destager(id);
        }
        self.start_destager(id);
    }

    /// Tells the policy of a direct write, and caches it if it went through.
    fn remember_direct(
        &mut self,
        id: VolumeId,
        blocks: Blocks,
        bytes: &Range<u64>,
        data: &[Bytes],
        route: Route,
    ) {
        for (block, data) in blocks.iter().zip(data) {
            if route.way == Way::Through {
                let frame = self.frame_for(id, block, None);
                self.frames[frame].data = data.clone();
                self.frames[frame].valid = self.block_size.sectors_within(block, bytes);
                self.touch(id, block, Location::Dram(frame), Tier::Origin, route.touch);
            } else if !route.touch.streamed {
                let (access, mut heat) = (
                    self.access(block, Tier::Origin, false, route.touch),
                    Heat::default(),
                );
                let policy = &mut self.volumes[id].decide.policy;
                policy.access(&access, &mut heat);
                policy.evicted(block.0, heat, Tier::Dram);
            }
        }
        self.make_room(id);
    }
}
