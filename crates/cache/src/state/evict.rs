//! Keeps DRAM within its size: picks the blocks that leave, and sends each on its way.

use hotplate_flash::{Blocks, StoreJob, VolumeId};
use hotplate_policy::{Leaving, Queue, Verdict};

use super::State;
use crate::dram::frames::{List, Reason};
use crate::dram::id::FrameId;
use crate::dram::index::Location;

impl State {
    /// Called after the volume `grown` has gained frames. Never waits.
    pub fn make_room(&mut self, grown: VolumeId) {
        let limit = self.dram.limits().total - self.dram.limits().batch;
        while self.dram.total_lengths().resident()
            + self
                .dram
                .total_lengths()
                .outgoing()
                .saturating_sub(self.dram.limits().staging)
            > limit
        {
            let Some(victim) = self.dram_debtor(grown) else {
                break;
            };
            self.evict_one(victim);
        }
        let most = self.volumes[grown].max_share_of(limit).max(1);
        while self.dram.lengths(grown).resident() > most {
            self.evict_one(grown);
        }
    }

    /// Takes one frame out of the volume's resident lists, which must not be empty.
    fn evict_one(&mut self, id: VolumeId) {
        loop {
            let occupancy = self.occupancy(id);
            let volume = &mut self.volumes[id];
            // A stream reads its last block again when its requests are not aligned.
            let list = if self.dram.lengths(id).of(List::Spent) > self.dram.limits().batch / 4 {
                List::Spent
            } else {
                match volume.decide.policy.dram_queue(&occupancy) {
                    Queue::Probation => List::Probation,
                    Queue::Copies => List::Copies,
                }
            };
            let lists = [list, List::Probation, List::Copies, List::Spent];
            let oldest = lists
                .into_iter()
                .find_map(|list| self.dram.frames_in(id, list).next());
            let frame_id = oldest.expect("the volume has resident frames");
            let on_flash = self.dram.is_on_flash(frame_id, self.store.table());
            let referenced = self.dram.take_referenced(frame_id);
            let frame = &self.dram[frame_id];
            let leaving = Leaving {
                block: frame.block.0,
                dirty: frame.is_unpersisted(),
                on_flash,
                referenced,
            };
            let verdict = match frame.reason {
                Reason::Wanted => self.with_heat(id, Location::Dram(frame_id), |policy, heat| {
                    policy.leave_dram(&leaving, heat, &occupancy)
                }),
                Reason::Prefetched | Reason::Streamed => Verdict::Drop,
            };
            if verdict == Verdict::Stay && referenced {
                self.dram.requeue(frame_id, self.store.table());
            } else {
                return self.send_away(frame_id, verdict != Verdict::Drop);
            }
        }
    }

    /// Takes the frame out of the resident lists, to flash if it is `worth_flash` or must be.
    pub fn send_away(&mut self, frame_id: FrameId, worth_flash: bool) {
        let frame = &self.dram[frame_id];
        let (id, volume) = (frame.volume, &self.volumes[frame.volume]);
        let has_flash = volume.rescue.has_flash();
        let list = if frame.persisting {
            List::Leaving
        } else if frame.is_unpersisted() {
            // With a slot, only a commit can supersede it (invariant 5).
            let needs_commit = worth_flash || frame.slot.is_some() || volume.origin_is_failing();
            if has_flash && needs_commit {
                List::ToFlash
            } else {
                List::ToOrigin
            }
        } else {
            // Admission is optional, so it gives way to writers when flash cannot keep up.
            let has_room =
                self.dram.lengths(frame.volume).outgoing() < self.outgoing_limit() * 3 / 4;
            if !(has_flash && worth_flash && has_room)
                || frame.valid.is_empty()
                || self.dram.is_on_flash(frame_id, self.store.table())
            {
                return self.drop_frame(frame_id);
            }
            if self.is_unflushed(frame_id) {
                List::AwaitingFlush
            } else {
                List::ToFlash
            }
        };
        self.dram.move_to(frame_id, list);
        match list {
            List::ToFlash => {
                self.committers.0.insert(id);
                if self.admissions_due() {
                    self.store.start(StoreJob::Commit);
                }
            }
            List::ToOrigin | List::AwaitingFlush
                if self.dram.lengths(id).of(list) >= self.dram.limits().batch =>
            {
                self.nudge_destager(id)
            }
            List::ToOrigin | List::AwaitingFlush => self.start_destager(id),
            _ => {}
        }
    }

    /// How many evicted blocks a volume may have on their way out before its writers wait.
    pub fn outgoing_limit(&self) -> u64 {
        let many_volumes_behind = self.dram.total_lengths().outgoing()
            >= self.dram.limits().staging + self.dram.limits().total / 2;
        if many_volumes_behind {
            self.dram.limits().staging.min(3 * self.dram.limits().batch)
        } else {
            self.dram.limits().staging
        }
    }

    /// Whether enough evicted blocks have gathered to be worth a commit.
    pub fn admissions_due(&self) -> bool {
        self.store.is_stopping()
            || self.dram.total_lengths().of(List::ToFlash) >= self.dram.limits().batch
    }

    /// Whether the frame's clean sectors may have come from a write that the origin can still lose.
    pub fn is_unflushed(&self, id: FrameId) -> bool {
        let frame = &self.dram[id];
        let live = self.volumes[frame.volume].live.as_ref();
        live.is_some_and(|live| live.origin.is_unflushed(Blocks::one(frame.block)))
    }

    /// Decides again about every frame that waits in `list`.
    pub fn reconsider(&mut self, id: VolumeId, list: List) {
        let waiting: Vec<FrameId> = self.dram.frames_in(id, list).collect();
        for frame in waiting {
            self.send_away(frame, true);
        }
        self.volumes[id].waiters.wake();
    }
}
