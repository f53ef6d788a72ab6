//! Which of a store's jobs are running. Only commits have more than one at a time.

/// The store asks its host to run these. Each ends when there is nothing left for it to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreJob {
    Commit,
    Seal,
    Reclaim,
    Checkpoint,
    Groom,
    Reshape,
}

#[derive(Default)]
pub(super) struct Jobs {
    running: [u32; 6],
    to_start: Vec<StoreJob>,
}

impl Jobs {
    pub fn is_running(&self, job: StoreJob) -> bool {
        self.running[job as usize] > 0
    }

    /// Takes the job's place, unless it is running.
    pub fn try_take(&mut self, job: StoreJob) -> bool {
        let is_free = !self.is_running(job);
        self.running[job as usize] += u32::from(is_free);
        is_free
    }

    pub fn start(&mut self, job: StoreJob) {
        if !self.is_running(job) {
            self.start_another(job);
        }
    }

    pub fn start_another(&mut self, job: StoreJob) {
        self.running[job as usize] += 1;
        self.to_start.push(job);
    }

    pub fn end(&mut self, job: StoreJob) {
        assert!(self.is_running(job), "{job:?} has ended twice");
        self.running[job as usize] -= 1;
    }

    #[inline]
    pub fn next_to_start(&mut self) -> Option<StoreJob> {
        (!self.to_start.is_empty()).then(|| self.to_start.remove(0))
    }
}
