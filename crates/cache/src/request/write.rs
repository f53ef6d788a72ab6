//! A write: into DRAM, or around the cache to the origin.

use std::ops::Range;

use hotplate_device::Buf;
use hotplate_export::{IoError, Payload, WriteCache};
use hotplate_flash::{Blocks, SECTOR, SlotRead, SlotRef, VolumeId};
use hotplate_policy::Tier;

use super::STEP_BLOCKS;
use super::around::Detour;
use super::claim::Claim;
use super::hold::Hold;
use super::route::{Route, Way, choose_route};
use crate::Volume;
use crate::dram::index::Location;
use crate::state::State;
use crate::state::blocks::Touch;
use crate::state::room::OriginWait;
use crate::stats::Kind;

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
            let route = decided(&payload).unwrap_or_else(|| choose_route(state, id, &bytes));
            let volume = &state.volumes[id];
            // Asked under the lock, so that the flush of whoever turns it off covers this write.
            let ready = self.live.write_cache() == WriteCache::On
                && route.way == Way::Cache
                && route.delay.is_zero()
                && blocks.len() <= STEP_BLOCKS
                && volume.rescue.era().is_some()
                && !volume.rescue.lost().overlaps(&bytes)
                && !volume.claims.overlap(blocks)
                && state.has_room_for_writes(id)
                && slots_to_merge(state, id, blocks, &bytes).next().is_none();
            if ready {
                apply_write(
                    state,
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
            None => self.with_open(|state| choose_route(state, id, &asked))?,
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

        // Over dirty data a write must go by a commit (invariant 5).
        let around =
            route.way != Way::Cache && !self.with_open(|state| has_dirty(state, id, blocks))?;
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
            state.volumes[id].rescue.must_heal(&bytes, era)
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
            (outcome, claim, data) = self
                .engine
                .runtime
                .to_the_end(write)
                .await
                .ok_or(IoError::Closed)?;
            match outcome {
                Ok(()) if durable => {
                    drop((claim, data));
                    return hold.repeat(|| self.flush_origin()).await;
                }
                Ok(()) => {
                    self.live.origin.acknowledge();
                    return Ok(());
                }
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
                self.persist(Some(blocks)).await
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
                    Some(match merge_slots(state, id, step, bytes, &loaded) {
                        Ok(None) => {
                            apply_write(state, id, step, bytes, &mut bufs, touch);
                            Ok(None)
                        }
                        Ok(Some(slot)) => Ok(Some((
                            slot,
                            state.store.copies().lead().expect("slots are on flash"),
                        ))),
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

fn has_dirty(state: &State, id: VolumeId, blocks: Blocks) -> bool {
    state
        .dram
        .index_of(id)
        .range(blocks)
        .any(|(_, location)| state.is_dirty(location))
}

/// Slots with sectors that the write leaves alone, and that a frame would need too.
fn slots_to_merge(
    state: &State,
    id: VolumeId,
    blocks: Blocks,
    bytes: &Range<u64>,
) -> impl Iterator<Item = SlotRef> {
    let edges = blocks
        .iter()
        .take(1)
        .chain(blocks.iter().skip(blocks.len().max(2) - 1));
    edges.filter_map(move |block| {
        let written = state.block_size.sectors_within(block, bytes);
        if written == state.block_size.sectors() {
            return None;
        }
        let Location::Flash(slot) = state.dram.index_of(id).get(block)? else {
            return None;
        };
        state
            .table()
            .slot_ref(slot)
            .filter(|slot| !written.contains(slot.content.masks.valid))
    })
}

/// Brings the slots that the write must merge with into DRAM, or names one to read first.
fn merge_slots(
    state: &mut State,
    id: VolumeId,
    blocks: Blocks,
    bytes: &Range<u64>,
    loaded: &[(SlotRef, SlotRead)],
) -> Result<Option<SlotRef>, IoError> {
    let mut ready = Vec::new();
    for slot in slots_to_merge(state, id, blocks, bytes) {
        match loaded
            .iter()
            .find(|(then, _)| (then.slot, then.opened) == (slot.slot, slot.opened))
        {
            Some((_, read)) => ready.push((slot, read)),
            None => return Ok(Some(slot)),
        }
    }
    for (slot, read) in ready {
        state.absorb(id, &slot, read)?;
    }
    Ok(None)
}

fn apply_write(
    state: &mut State,
    id: VolumeId,
    blocks: Blocks,
    bytes: &Range<u64>,
    bufs: &mut impl Iterator<Item = Buf>,
    touch: Touch,
) {
    for (block, buf) in blocks.iter().zip(bufs) {
        let location = state.dram.index_of(id).get(block);
        let frame = state.dram.frame_for(id, block, location);
        let written = state
            .dram
            .overwrite(frame, buf, state.block_size.within(block, bytes));
        state.mark_unpersisted(frame, written);
        let found = match location {
            Some(Location::Dram(_)) => Tier::Dram,
            Some(Location::Flash(_)) => Tier::Flash,
            None => Tier::Origin,
        };
        state.touch(id, block, Location::Dram(frame), found, touch);
    }
    state.make_room(id);
    state.start_destager(id);
}
