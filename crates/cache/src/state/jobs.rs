//! Asking for work in the background. The engine starts it when it lets go of the lock.

use hotplate_flash::{Blocks, StoreJob, VolumeId};

use super::{Job, State};

impl State {
    pub fn start(&mut self, job: Job) {
        self.collect_flash_jobs();
        self.jobs_to_start.push(job);
    }

    /// In the order in which they were asked for.
    pub fn take_jobs(&mut self) -> Vec<Job> {
        self.collect_flash_jobs();
        std::mem::take(&mut self.jobs_to_start)
    }

    pub fn start_destager(&mut self, id: VolumeId) {
        let volume = &mut self.volumes[id];
        if let Some(live) = &volume.live
            && volume.write_back.try_start()
        {
            let job = Job::Destage(live.clone());
            self.start(job);
        }
    }

    /// Also cuts the destager's rest short.
    pub fn nudge_destager(&mut self, id: VolumeId) {
        self.start_destager(id);
        self.volumes[id].write_back.nudge();
    }

    /// Has the volume's writes that are due made durable: by a commit, or else by its destager.
    pub fn start_persisting(&mut self, id: VolumeId) {
        if self.volumes[id].rescue.has_flash() {
            self.committers.0.insert(id);
            self.store.start(StoreJob::Commit);
        } else {
            self.nudge_destager(id);
        }
    }

    /// Returns the stamp of the volume's latest write.
    pub fn persist_everything(&mut self, id: VolumeId) -> u64 {
        let stamp = self.dram.writes(id).last_stamp();
        if !self.dram.writes(id).is_empty() {
            self.dram.make_due(id, stamp);
            self.start_persisting(id);
        }
        stamp
    }

    /// Like `persist_everything`, for these blocks alone.
    pub fn persist_blocks(&mut self, id: VolumeId, blocks: Blocks) -> u64 {
        self.dram.make_urgent(id, blocks);
        self.start_persisting(id);
        self.dram.writes(id).last_stamp()
    }

    /// The volumes that may have frames for a commit. They take turns at being first.
    pub fn committers_in_turn(&mut self) -> Vec<VolumeId> {
        let (all, first) = &mut self.committers;
        let in_turn = Vec::from_iter(all.range(*first..).chain(all.range(..*first)).copied());
        *first = in_turn.get(1).copied().unwrap_or_default();
        in_turn
    }

    pub fn note_nothing_to_commit(&mut self, id: VolumeId) {
        self.committers.0.remove(&id);
    }

    fn collect_flash_jobs(&mut self) {
        while let Some(job) = self.store.next_job() {
            self.jobs_to_start.push(Job::Flash(job));
        }
    }
}
