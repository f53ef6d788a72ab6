//! Keeps DRAM within its size: picks the blocks that leave, and sends each on its way.

use hotplate_policy::{Leaving, Queue, Verdict};

use super::State;
use super::frames::{List, Reason};
use super::volume::FlashUse;
use crate::index::Location;
use crate::units::{Blocks, FrameId, VolumeId};

impl State {
    /// Called after the volume `grown` has gained frames. Never waits.
    pub fn make_room(&mut self, grown: VolumeId) {
        let limit = self.dram.total - self.dram.batch;
        while self.frames.len.resident()
            + self.frames.len.outgoing().saturating_sub(self.dram.staging)
            > limit
        {
            let Some(victim) = self.dram_debtor(grown) else {
                break;
            };
            self.evict_one(victim);
        }
        let most = self.volumes[grown].max_share_of(limit).max(1);
        while self.volumes[grown].lists.len.resident() > most {
            self.evict_one(grown);
        }
    }

    /// Takes one frame out of the volume's resident lists, which must not be empty.
    fn evict_one(&mut self, id: VolumeId) {
        loop {
            let occupancy = self.occupancy(id);
            let volume = &mut self.volumes[id];
            // A stream reads its last block again when its requests are not aligned.
            let list = if volume.lists.len.of(List::Spent) > self.dram.batch / 4 {
                List::Spent
            } else {
                match volume.decide.policy.dram_queue(&occupancy) {
                    Queue::Probation => List::Probation,
                    Queue::Copies => List::Copies,
                }
            };
            let lists = [list, List::Probation, List::Copies, List::Spent];
            let oldest = lists.into_iter().find_map(|list| volume.lists.oldest(list));
            let frame_id = oldest.expect("the volume has resident frames");
            let on_flash = self.is_on_flash(frame_id);
            let frame = &mut self.frames[frame_id];
            let referenced = std::mem::take(&mut frame.referenced);
            let leaving = Leaving {
                block: frame.block.0,
                dirty: frame.is_unsaved(),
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
                self.requeue(frame_id);
            } else {
                return self.send_away(frame_id, verdict != Verdict::Drop);
            }
        }
    }

    /// Takes the frame out of the resident lists, to flash if it is `worth_flash` or must be.
    pub fn send_away(&mut self, frame_id: FrameId, worth_flash: bool) {
        let frame = &self.frames[frame_id];
        let (id, volume) = (frame.volume, &self.volumes[frame.volume]);
        let has_flash = volume.flash_use == FlashUse::Active;
        let list = if frame.saving {
            List::Leaving
        } else if frame.is_unsaved() {
            // With a slot, only the log can supersede it (invariant 5).
            let logged = worth_flash || frame.slot.is_some() || volume.origin_is_failing();
            if has_flash && logged {
                List::ToFlash
            } else {
                List::ToOrigin
            }
        } else {
            // Admission is optional, so it gives way to writers when flash cannot keep up.
            let has_room = volume.lists.len.outgoing() < self.outgoing_limit() * 3 / 4;
            if !(has_flash && worth_flash && has_room)
                || frame.valid.is_empty()
                || self.is_on_flash(frame_id)
            {
                return self.drop_frame(frame_id);
            }
            if self.is_unflushed(frame_id) {
                List::AwaitingFlush
            } else {
                List::ToFlash
            }
        };
        self.move_frame(frame_id, list);
        match (list, &mut self.log) {
            (List::ToFlash, Some(log)) => {
                log.wanting.insert(id);
                if self.admissions_due() {
                    self.start_commit();
                }
            }
            (List::ToOrigin | List::AwaitingFlush, _)
                if self.volumes[id].lists.len.of(list) >= self.dram.batch =>
            {
                self.nudge_destager(id);
            }
            (List::ToOrigin | List::AwaitingFlush, _) => self.start_destager(id),
            _ => {}
        }
    }

    /// How many evicted blocks a volume may have on their way out before its writers wait.
    pub fn outgoing_limit(&self) -> u64 {
        let many_volumes_behind =
            self.frames.len.outgoing() >= self.dram.staging + self.dram.total / 2;
        if many_volumes_behind {
            self.dram.staging.min(3 * self.dram.batch)
        } else {
            self.dram.staging
        }
    }

    /// Whether enough evicted blocks have gathered to be worth a commit.
    pub fn admissions_due(&self) -> bool {
        self.stopping || self.frames.len.of(List::ToFlash) >= self.dram.batch
    }

    /// Whether the frame's clean sectors may have come from a write that the origin can still lose.
    pub fn is_unflushed(&self, id: FrameId) -> bool {
        let frame = &self.frames[id];
        let served = self.volumes[frame.volume].served.as_ref();
        served.is_some_and(|served| served.origin.is_unflushed(Blocks::one(frame.block)))
    }

    /// Decides again about every frame that waits in `list`.
    pub fn reconsider(&mut self, id: VolumeId, list: List) {
        let waiting: Vec<FrameId> = self.frames.iter(&self.volumes[id].lists, list).collect();
        for frame in waiting {
            self.send_away(frame, true);
        }
        self.volumes[id].waiters.wake();
    }
}
