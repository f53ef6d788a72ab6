//! Telling a volume's policy what becomes of its blocks.

use std::ops::Range;

use hotplate_flash::{Block, Sectors, VolumeId};
use hotplate_policy::{Access, Heat, Policy, Tier};

use super::State;
use crate::dram::Snapshot;
use crate::dram::frames::Reason;
use crate::dram::id::FrameId;
use crate::dram::index::Location;

/// What the blocks of one client request have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Touch {
    pub write: bool,
    pub request_pages: u32,
    /// The request is part of a long stream.
    pub streamed: bool,
}

impl Touch {
    pub fn new(bytes: &Range<u64>, write: bool, streamed: bool) -> Self {
        // Not in blocks: with large ones, every request would seem large.
        let request_pages = (bytes.end.div_ceil(4096) - bytes.start / 4096) as u32;
        Self {
            write,
            request_pages,
            streamed,
        }
    }
}

impl State {
    /// Calls the volume's policy with the heat of the block at `location`.
    pub fn with_heat<R>(
        &mut self,
        id: VolumeId,
        location: Location,
        ask: impl FnOnce(&mut dyn Policy, &mut Heat) -> R,
    ) -> R {
        let policy = self.volumes[id].decide.policy.as_mut();
        match (self.dram.slot_at(location), location) {
            (None, Location::Dram(frame)) => ask(policy, self.dram.heat_mut(frame)),
            (Some(slot), _) | (_, Location::Flash(slot)) => {
                let mut heat = Heat(self.store.table().heat(slot));
                let answer = ask(policy, &mut heat);
                self.store.set_heat(slot, heat.0);
                answer
            }
        }
    }

    /// Tells the policy that a client used the block, which it found in the tier `found`.
    pub fn touch(
        &mut self,
        id: VolumeId,
        block: Block,
        location: Location,
        mut found: Tier,
        touch: Touch,
    ) {
        if let Location::Dram(frame_id) = location {
            let frame = &self.dram[frame_id];
            let before = frame.reason;
            if before == Reason::Prefetched && !touch.write {
                let volume = &mut self.volumes[id];
                volume.decide.streams.prefetch_used(1);
                volume.stats.prefetch_used_blocks += 1;
            }
            if before != Reason::Wanted && frame.slot.is_none() {
                // The policy has not heard of the block.
                found = Tier::Origin;
            }
            let passes_by = touch.streamed
                && found == Tier::Origin
                && frame.slot.is_none()
                && !frame.is_unpersisted()
                && !frame.persisting;
            let reason = if passes_by {
                Reason::Streamed
            } else {
                Reason::Wanted
            };
            if found == Tier::Dram {
                self.dram.mark_referenced(frame_id);
            }
            if reason != before {
                self.dram.set_reason(frame_id, reason);
                self.dram.requeue(frame_id, self.store.table());
            }
            if passes_by {
                return;
            }
        }
        let access = self.access(block, found, self.dram.slot_at(location).is_some(), touch);
        self.with_heat(id, location, |policy, heat| policy.access(&access, heat));
    }

    pub fn access(&self, block: Block, found: Tier, on_flash: bool, touch: Touch) -> Access {
        Access {
            block: block.0,
            write: touch.write,
            found,
            on_flash,
            request_pages: touch.request_pages,
            now: self.now,
        }
    }

    /// Forgets an idle frame. The block stays on flash if it is there.
    pub fn drop_frame(&mut self, id: FrameId) {
        let frame = &self.dram[id];
        let decide = &mut self.volumes[frame.volume].decide;
        match (frame.slot, frame.reason) {
            (None, Reason::Wanted) => decide.policy.evicted(frame.block.0, frame.heat, Tier::Dram),
            (None, Reason::Prefetched) => decide.streams.prefetch_wasted(1),
            (None, Reason::Streamed) | (Some(_), _) => {}
        }
        self.dram.forget(id);
    }

    /// Notes that these sectors of the frame are durable nowhere.
    pub fn mark_unpersisted(&mut self, id: FrameId, sectors: Sectors) {
        self.dram
            .mark_unpersisted(id, sectors, self.now, self.store.table());
    }

    /// A commit or a spill is done with the frame.
    pub fn end_persisting(&mut self, snapshot: &Snapshot, is_durable: bool) {
        if self
            .dram
            .end_persisting(snapshot, is_durable, self.store.table())
        {
            self.drop_frame(snapshot.frame);
        }
    }
}
