//! Work in the background. A job starts when there is something for it, and ends when there is not.

pub(crate) mod checkpoint;
mod commit;
pub(crate) mod destage;
mod reclaim;
pub(crate) mod scrub;
mod seal;

use std::sync::Arc;

use futures::FutureExt;

use crate::Volume;
use crate::engine::Engine;
use crate::request::fill::Fill;
use crate::state::State;
use crate::units::VolumeId;
use crate::volume::Served;

pub(crate) enum Job {
    Commit,
    Seal,
    Reclaim,
    Checkpoint,
    Destage(Arc<Served>),
    Fill(Arc<Served>, Vec<Arc<Fill>>),
}

/// At most one of each runs at a time.
#[derive(Default)]
pub(crate) struct Running {
    pub commit: bool,
    pub seal: bool,
    pub reclaim: bool,
    pub checkpoint: bool,
    /// Someone waits to take the commit job's place for a moment.
    hold_wanted: bool,
}

impl Running {
    pub fn uses_flash(&self) -> bool {
        self.commit || self.reclaim || self.checkpoint
    }
}

pub(crate) fn start(engine: &Arc<Engine>, job: Job) {
    let shared = engine.clone();
    let task = match job {
        Job::Commit => commit::run(shared).boxed(),
        Job::Seal => seal::run(shared).boxed(),
        Job::Reclaim => reclaim::run(shared).boxed(),
        Job::Checkpoint => checkpoint::run(shared).boxed(),
        Job::Destage(served) => destage::run(Volume {
            engine: shared,
            served,
        })
        .boxed(),
        Job::Fill(served, fills) => Fill::run(
            fills,
            Volume {
                engine: shared,
                served,
            },
        )
        .boxed(),
    };
    engine.runtime.spawn(task);
}

impl State {
    fn start_flash_job(&mut self, job: Job, running: impl FnOnce(&mut Running) -> &mut bool) {
        if self.working_log().is_some() && !std::mem::replace(running(&mut self.running), true) {
            self.jobs_to_start.push(job);
        }
    }

    /// How much a job does in one hold of the lock, so that no hit waits long behind it.
    fn blocks_per_step(&self) -> usize {
        2 * self
            .dram
            .batch
            .max(self.chunks.geometry.chunk_slots().into()) as usize
    }

    pub fn start_commit(&mut self) {
        self.start_flash_job(Job::Commit, |running| &mut running.commit);
    }

    pub fn start_reclaim(&mut self) {
        self.start_flash_job(Job::Reclaim, |running| &mut running.reclaim);
    }

    /// Has a record written, even an empty one.
    pub fn probe_flash(&mut self) {
        if let Some(log) = self.working_log() {
            log.seal_now = true;
            self.start_commit();
        }
    }

    pub fn start_destager(&mut self, id: VolumeId) {
        let volume = &mut self.volumes[id];
        if let (false, Some(served)) = (volume.destager.running, &volume.served) {
            volume.destager.running = true;
            self.jobs_to_start.push(Job::Destage(served.clone()));
        }
    }

    /// Also cuts the destager's rest short.
    pub fn nudge_destager(&mut self, id: VolumeId) {
        self.start_destager(id);
        self.volumes[id].destager.nudge();
    }
}

/// No commit is in flight, and none starts, until this is dropped.
pub(crate) struct CommitsHeld<'a>(&'a Arc<Engine>);

impl Drop for CommitsHeld<'_> {
    fn drop(&mut self) {
        self.0.with(|state| {
            state.running.commit = false;
            state.flash_waiters.wake();
            state.start_commit();
        });
    }
}

impl Engine {
    pub async fn hold_commits(self: &Arc<Self>) -> CommitsHeld<'_> {
        self.until_flash(|state| {
            state.running.hold_wanted = std::mem::replace(&mut state.running.commit, true);
            !state.running.hold_wanted
        })
        .await;
        CommitsHeld(self)
    }
}
