//! A write: into DRAM, or around the cache to the origin.

use std::ops::Range;
use std::time::Duration;

use hotplate_device::Buf;
use hotplate_policy::Tier;

use super::STEP_BLOCKS;
use super::around::Detour;
use super::claim::Claim;
use super::durable::OriginWait;
use super::hold::Hold;
use crate::flash::media::{SlotRead, SlotRef};
use crate::index::Location;
use crate::state::State;
use crate::state::dram::Touch;
use crate::state::stats::Kind;
use crate::state::volume::FlashUse;
use crate::units::{Blocks, SECTOR, VolumeId};
use crate::{Mode, Volume};
use hotplate_export::{IoError, Payload, WriteCache};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Cache,
    /// To the origin, and into DRAM as clean data.
    Through,
    /// To the origin alone.
    Around,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub way: Way,
    pub touch: Touch,
    /// The wait that slows writers to the origin's rate.
    delay: Duration,
}

/// A route is chosen once, because choosing counts as a request.
fn decided(payload: &Payload) -> Option<Route> {
    payload.decision.as_ref()?.downcast_ref().copied()
}

impl Volume {
    /// The write's fast path. The payload must be whole sectors.
    pub(crate) fn write_to_dram(&self, mut payload: Payload) -> Result<(), Payload> {
        let (id, bytes, started) = (self.id(), payload.bytes(), self.engine.runtime.now());
        let blocks = self.engine.block_size.touching(&bytes);
        let written = self.with_open(|state| {
            let route = decided(&payload).unwrap_or_else(|| state.route(id, &bytes));
            let volume = &state.volumes[id];
            // Asked under the lock, so that the flush of whoever turns it off covers this write.
            let ready = self.served.write_cache() == WriteCache::On
                && route.way == Way::Cache
                && route.delay.is_zero()
                && blocks.len() <= STEP_BLOCKS
                && volume.era().is_some()
                && !volume.lost.overlaps(&bytes)
                && !volume.claims.overlap(blocks)
                && state.has_room_for_writes(id)
                && state.slots_to_merge(id, blocks, &bytes).next().is_none();
            if ready {
                state.apply_write(
                    id,
                    blocks,
                    &bytes,
                    &mut payload.blocks.drain(..),
                    route.touch,
                );
                state.count_request(id, Kind::Write, bytes.end - bytes.start, started);
            } else {
                payload.decision = Some(Box::new(route));
            }
            ready
        });
        if matches!(written, Ok(true)) {
            Ok(())
        } else {
            Err(payload)
        }
    }

    /// Any write. `claim` covers it if the caller has had to exclude other writers already.
    pub(crate) async fn write(
        &self,
        mut payload: Payload,
        durable: bool,
        mut claim: Option<Claim>,
        hold: &mut Hold<'_>,
    ) -> Result<(), IoError> {
        let (id, asked, started) = (self.id(), payload.bytes(), self.engine.runtime.now());
        let blocks = self.engine.block_size.touching(&asked);
        let era = hold.repeat(|| self.era()).await?;
        let route = match decided(&payload) {
            Some(route) => route,
            None => self.with_open(|state| state.route(id, &asked))?,
        };
        if !route.delay.is_zero() {
            self.engine.runtime.sleep(route.delay).await;
        }
        let bytes = self.whole_sectors(&asked);
        if claim.is_none() && (route.way != Way::Cache || bytes != asked) {
            claim = Some(Claim::take(self, blocks).await?);
        }
        while let Err(error) = self.complete_sectors(&mut payload, &bytes).await {
            hold.outlast(error).await?;
        }

        // Over dirty data a write must go through the log (invariant 5).
        let around =
            route.way != Way::Cache && !self.with_open(|state| state.has_dirty(id, blocks))?;
        match claim {
            Some(claim) if around => {
                self.write_direct(&bytes, payload, route, claim, durable, hold)
                    .await?
            }
            claim => {
                self.write_cached(&bytes, payload.blocks, route.touch, claim.is_some(), hold)
                    .await?;
                self.complete_cached(blocks, claim, durable, hold).await?
            }
        }
        let heals = self.with_attached(|state| {
            state.count_request(id, Kind::Write, asked.end - asked.start, started);
            state.volumes[id].must_heal(&bytes, era)
        })??;
        if heals {
            hold.repeat(|| self.heal(bytes.clone(), era)).await
        } else {
            Ok(())
        }
    }

    /// Around the cache, or into it if the origin does not take the write (invariant 12).
    async fn write_direct(
        &self,
        bytes: &Range<u64>,
        payload: Payload,
        route: Route,
        mut claim: Claim,
        durable: bool,
        hold: &mut Hold<'_>,
    ) -> Result<(), IoError> {
        let mut data: Vec<_> = payload.blocks.into_iter().map(Buf::freeze).collect();
        loop {
            let written = bytes.clone();
            // If the caller gave up, the claim must still last until the origin has answered.
            let write =
                async move { (claim.write_around(written, &data, route).await, claim, data) };
            let outcome;
            (outcome, claim, data) = self.engine.to_the_end(write).await.ok_or(IoError::Closed)?;
            match outcome {
                Ok(()) if durable => {
                    drop((claim, data));
                    return hold.repeat(|| self.flush_origin()).await;
                }
                Ok(()) => return Ok(()),
                Err(Detour::Failed(error)) if !self.writes_back() => hold.outlast(error).await?,
                Err(_) => break,
            }
        }
        let bufs = data.into_iter().map(|block| Buf::copy_of(&block));
        self.write_cached(bytes, bufs.collect::<Vec<_>>(), route.touch, true, hold)
            .await?;
        self.complete_cached(claim.blocks, Some(claim), durable, hold)
            .await
    }

    /// Whether a write may be acknowledged from the cache.
    pub(super) fn writes_back(&self) -> bool {
        self.with_attached(|state| state.volumes[self.id()].writes_back())
            .unwrap_or(false)
    }

    /// Takes a write from DRAM on to flash or the origin, as far as the mode and `durable` ask.
    pub(super) async fn complete_cached(
        &self,
        blocks: Blocks,
        mut claim: Option<Claim>,
        durable: bool,
        hold: &mut Hold<'_>,
    ) -> Result<(), IoError> {
        while let Err(error) = self.try_to_complete(blocks, claim.take(), durable).await {
            hold.outlast(error).await?;
        }
        Ok(())
    }

    async fn try_to_complete(
        &self,
        blocks: Blocks,
        claim: Option<Claim>,
        durable: bool,
    ) -> Result<(), IoError> {
        // Asked again, since the mode or the mirror may have changed while it waited.
        if self.writes_back() {
            drop(claim);
            return if durable {
                self.save(Some(blocks)).await
            } else {
                Ok(())
            };
        }
        match claim {
            Some(claim) => claim.destage().await,
            None => Claim::take(self, blocks).await?.destage().await,
        }
    }

    /// `bytes`, widened to whole sectors. The volume's last sector may be short.
    pub(crate) fn whole_sectors(&self, bytes: &Range<u64>) -> Range<u64> {
        let sector = SECTOR as u64;
        let end = bytes.end.next_multiple_of(sector);
        bytes.start / sector * sector..if end == bytes.end {
            end
        } else {
            end.min(self.info().size)
        }
    }

    /// Reads what the payload lacks of `whole` into it.
    async fn complete_sectors(
        &self,
        payload: &mut Payload,
        whole: &Range<u64>,
    ) -> Result<(), IoError> {
        let (asked, block_size) = (payload.bytes(), self.engine.block_size);
        let last = payload.blocks.len() - 1;
        for (gap, index) in [(whole.start..asked.start, 0), (asked.end..whole.end, last)] {
            if !gap.is_empty() {
                let part = block_size.within(block_size.touching(&gap).first, &gap);
                payload.blocks[index][part].copy_from_slice(&self.read(gap, false).await?[0]);
            }
        }
        Ok(())
    }

    /// `bufs` has a whole buffer for each block.
    pub(super) async fn write_cached(
        &self,
        bytes: &Range<u64>,
        bufs: impl IntoIterator<Item = Buf>,
        touch: Touch,
        claimed: bool,
        hold: &mut Hold<'_>,
    ) -> Result<(), IoError> {
        let id = self.id();
        let mut bufs = bufs.into_iter();
        let mut wait = OriginWait::default();
        for step in self.engine.block_size.touching(bytes).pieces(STEP_BLOCKS) {
            let mut loaded: Vec<(SlotRef, SlotRead)> = Vec::new();
            loop {
                let attempt = self.until_open(|state| {
                    if !claimed && state.volumes[id].claims.overlap(step) {
                        return None;
                    }
                    if !state.has_room_for_writes(id) {
                        return state.wait_for_room(id, &mut wait).map(Err);
                    }
                    Some(match state.merge_slots(id, step, bytes, &loaded) {
                        Ok(None) => {
                            state.apply_write(id, step, bytes, &mut bufs, touch);
                            Ok(None)
                        }
                        Ok(Some(slot)) => {
                            Ok(Some((slot, state.media().expect("slots are on flash"))))
                        }
                        Err(error) => Err(error),
                    })
                });
                match attempt.await {
                    Ok(None) => break,
                    Ok(Some((slot, media))) => {
                        loaded.retain(|(other, _)| other.content.block != slot.content.block);
                        loaded.push((slot, media.read_slot(&slot).await));
                    }
                    Err(error) => {
                        hold.outlast(error).await?;
                        loaded.clear();
                    }
                }
            }
        }
        Ok(())
    }
}

impl State {
    fn route(&mut self, id: VolumeId, bytes: &Range<u64>) -> Route {
        let (blocks, len) = (self.block_size.touching(bytes), bytes.end - bytes.start);
        let allowance = self.dirty_allowance(id);
        let volume = &mut self.volumes[id];
        volume.stats.last_write = self.now;
        let streamed = volume.decide.streams.request(bytes.start, len, true);
        let touch = Touch::new(bytes, true, streamed);
        let way = match volume.settings.mode {
            Mode::WriteBack if volume.writes_back() => {
                let cold = volume.index.range(blocks).next().is_none()
                    && volume
                        .decide
                        .policy
                        .writes_around(blocks.first.0..blocks.end.0, touch.request_pages);
                if (streamed || cold) && !volume.origin_is_failing() {
                    Way::Around
                } else {
                    Way::Cache
                }
            }
            Mode::WriteBack | Mode::WriteThrough if !streamed => Way::Through,
            _ => Way::Around,
        };
        volume.stats.bypassed_bytes += if streamed && way == Way::Around {
            len
        } else {
            0
        };
        let (dirty, block_time) = (volume.destageable_blocks(), volume.destager.block_time);
        let delay = match way {
            Way::Cache => volume.decide.throttle.delay(
                self.now,
                blocks.len() as u64,
                dirty,
                allowance,
                block_time,
            ),
            Way::Through | Way::Around => Duration::ZERO,
        };
        Route { way, touch, delay }
    }

    fn has_dirty(&self, id: VolumeId, blocks: Blocks) -> bool {
        self.volumes[id]
            .index
            .range(blocks)
            .any(|(_, location)| self.is_dirty(location))
    }

    pub(super) fn has_room_for_writes(&self, id: VolumeId) -> bool {
        let volume = &self.volumes[id];
        // Evicted blocks that have nowhere to go take the place of clean ones.
        let is_stranded = || {
            volume.flash_use == FlashUse::None
                && (volume.destager.failures > 0 || volume.origin_is_failing())
        };
        (volume.lists.len.outgoing() < self.outgoing_limit() || is_stranded())
            && volume.destageable_blocks() < self.dirty_allowance(id)
    }

    /// For a writer that has found no room. An error ends its wait.
    pub(super) fn wait_for_room(&mut self, id: VolumeId, wait: &mut OriginWait) -> Option<IoError> {
        let dirty = self.volumes[id].destageable_blocks();
        if dirty > 0 {
            self.nudge_destager(id);
        }
        if dirty >= self.dirty_allowance(id) {
            wait.exhausted(&self.volumes[id])
        } else {
            wait.exhausted_saving(self, id)
        }
    }

    /// Slots with sectors that the write leaves alone, and that a frame would need too.
    fn slots_to_merge(
        &self,
        id: VolumeId,
        blocks: Blocks,
        bytes: &Range<u64>,
    ) -> impl Iterator<Item = SlotRef> {
        let edges = blocks
            .iter()
            .take(1)
            .chain(blocks.iter().skip(blocks.len().max(2) - 1));
        edges.filter_map(move |block| {
            let written = self.block_size.sectors_within(block, bytes);
            if written == self.block_size.sectors() {
                return None;
            }
            let Location::Flash(slot) = self.volumes[id].index.get(block)? else {
                return None;
            };
            self.slot_ref(slot)
                .filter(|slot| !written.contains(slot.content.masks.valid))
        })
    }

    /// Brings the slots that the write must merge with into DRAM, or names one to read first.
    fn merge_slots(
        &mut self,
        id: VolumeId,
        blocks: Blocks,
        bytes: &Range<u64>,
        loaded: &[(SlotRef, SlotRead)],
    ) -> Result<Option<SlotRef>, IoError> {
        let mut ready = Vec::new();
        for slot in self.slots_to_merge(id, blocks, bytes) {
            match loaded
                .iter()
                .find(|(then, _)| (then.slot, then.opened) == (slot.slot, slot.opened))
            {
                Some((_, read)) => ready.push((slot, read)),
                None => return Ok(Some(slot)),
            }
        }
        for (slot, read) in ready {
            self.absorb(id, &slot, read)?;
        }
        Ok(None)
    }

    fn apply_write(
        &mut self,
        id: VolumeId,
        blocks: Blocks,
        bytes: &Range<u64>,
        bufs: &mut impl Iterator<Item = Buf>,
        touch: Touch,
    ) {
        for (block, buf) in blocks.iter().zip(bufs) {
            let location = self.volumes[id].index.get(block);
            let frame = self.frame_for(id, block, location);
            let written = self.overwrite(frame, buf, self.block_size.within(block, bytes));
            self.mark_unsaved(frame, written);
            let found = match location {
                Some(Location::Dram(_)) => Tier::Dram,
                Some(Location::Flash(_)) => Tier::Flash,
                None => Tier::Origin,
            };
            self.touch(id, block, Location::Dram(frame), found, touch);
        }
        self.make_room(id);
        self.start_destager(id);
    }
}
