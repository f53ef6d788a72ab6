//! Work in the background. A job starts when there is something for it, and ends when there is not.

mod commit;
mod destage;
mod reclaim;
pub(crate) mod scrub;

use std::sync::Arc;

use futures::FutureExt;
use hotplate_flash::StoreJob::{Checkpoint, Commit, Groom, Reclaim, Reshape, Seal};

use crate::Volume;
use crate::engine::Engine;
use crate::request::fill;
use crate::state::Job;

pub(crate) fn start(engine: Arc<Engine>, job: Job) {
    let runtime = engine.runtime.clone();
    runtime.spawn(match job {
        Job::Flash(Commit) => commit::run(engine).boxed(),
        Job::Flash(Reclaim) => reclaim::run(engine).boxed(),
        Job::Flash(Seal) => async move { engine.flash.run_seal().await }.boxed(),
        Job::Flash(Checkpoint) => async move { engine.flash.run_checkpoint().await }.boxed(),
        Job::Flash(Groom) => async move { engine.flash.run_groom().await }.boxed(),
        Job::Flash(Reshape) => async move { engine.flash.run_reshape().await }.boxed(),
        Job::Destage(live) => destage::run(Volume { engine, live }).boxed(),
        Job::Fill(live, fills) => fill::run(fills, Volume { engine, live }).boxed(),
    });
}
