//! Which of a store's jobs are running. There is at most one of each.

/// The store asks its host to run these. Each ends when there is nothing left for it to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreJob {
    Commit,
    Seal,
    Reclaim,
    Checkpoint,
}

#[derive(Default)]
pub(super) struct Jobs {
    running: [bool; 4],
    to_start: Vec<StoreJob>,
}

impl Jobs {
    pub fn is_running(&self, job: StoreJob) -> bool {
        self.running[job as usize]
    }

    /// Takes the job's place, unless it is running.
    pub fn try_take(&mut self, job: StoreJob) -> bool {
        !std::mem::replace(&mut self.running[job as usize], true)
    }

    pub fn start(&mut self, job: StoreJob) {
        if self.try_take(job) {
            self.to_start.push(job);
        }
    }

    pub fn end(&mut self, job: StoreJob) {
        let was_running = std::mem::take(&mut self.running[job as usize]);
        assert!(was_running, "{job:?} has ended twice");
    }

    #[inline]
    pub fn next_to_start(&mut self) -> Option<StoreJob> {
        (!self.to_start.is_empty()).then(|| self.to_start.remove(0))
    }
}
