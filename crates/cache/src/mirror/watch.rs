//! Looks after the copies every second: reconnects to a lost mirror, notices a take-over or a
//! flash that hangs, and has blocks that were bad on one copy written again to both.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Candidate;
use crate::engine::Engine;

use crate::state::State;
use crate::state::log::Rewrite;
use crate::{Error, MirrorState};

const INTERVAL: Duration = Duration::from_secs(1);

pub(crate) async fn run(engine: Arc<Engine>) {
    loop {
        engine.runtime.sleep(INTERVAL).await;
        if engine.with(|state| state.stopping) {
            return;
        }
        if let Err(error) = engine.tend_copies().await {
            engine.with(|state| state.mirror_failed(&error));
        }
        let _ = engine.record_changed_copies().await;
    }
}

impl Engine {
    /// Once the flash has failed, and before a volume goes on without it.
    pub async fn look_for_take_over(self: &Arc<Self>) {
        let Some(own) = self.superblocks.lock().await.clone() else {
            return;
        };
        let Some(options) = self.with(|state| Some(state.mirror.as_ref()?.options.clone())) else {
            return;
        };
        let found = match self.with(|state| state.media()?.mirror()) {
            Some(mirror) => {
                self.bounded(&mirror, Candidate::read(mirror.device().clone()))
                    .await
            }
            None => Candidate::connect(&options).await,
        };
        if let Ok(Err(superseded)) = found.map(|found| found.check_not_newer(&own)) {
            self.with(|state| state.fence(&superseded));
        }
    }

    async fn tend_copies(self: &Arc<Self>) -> Result<(), Error> {
        let working = self.with(|state| state.working_log().map(|log| log.media.clone()));
        let Some(lead) = working else {
            self.look_for_take_over().await;
            return Ok(());
        };
        if let Some(silence) = lead.silence() {
            return Ok(self.replace_lead(&lead, silence.into()).await?);
        }
        self.with(State::rewrite_mended);
        self.record_changed_copies().await?;
        if lead.mirror().is_some() {
            self.check_follower().await?;
        } else if let Some(options) = self.with(|state| state.mirror_to_reconnect()) {
            self.begin_resync(Candidate::connect(&options).await?)
                .await?;
        }
        self.fill_mirror().await?;
        self.hand_lead_back().await?;
        self.copy_uncopied().await;
        self.drop_unbacked().await;
        Ok(())
    }

    async fn check_follower(self: &Arc<Self>) -> Result<(), Error> {
        // Not while they are being written, when one copy is allowed to be torn.
        let own = self.superblocks.lock().await;
        let (Some(own), Some(mirror)) = (&*own, self.with(|state| state.media()?.mirror())) else {
            return Ok(());
        };
        let read = Candidate::read(mirror.device().clone());
        let checked = self.bounded(&mirror, read).await.and_then(|found| {
            found.check_not_newer(own)?;
            let erased = || Error::refused("it has been erased", "find out what else writes to it");
            found.twin(own).map(drop).ok_or_else(erased)
        });
        match checked {
            Err(superseded @ Error::Superseded { .. }) => return Err(superseded),
            Err(error) => self.with(|state| state.lose_mirror(&mirror, &error)),
            Ok(()) => {}
        }
        Ok(())
    }
}

impl State {
    /// A flash that has failed is not tried again, since it would only fail again.
    fn mirror_to_reconnect(&self) -> Option<crate::MirrorOptions> {
        let mirror = self.mirror.as_ref().filter(|mirror| !mirror.leads)?;
        (!self.mirror_loss_unrecorded).then(|| mirror.options.clone())
    }

    /// Notes why no mirror is in use.
    pub fn mirror_failed(&mut self, error: &Error) {
        if matches!(error, Error::Superseded { .. }) {
            self.fence(error);
        } else if self
            .working_log()
            .is_some_and(|log| log.media.mirror().is_none())
        {
            self.set_mirror_state(MirrorState::Lost, Some(error.to_string()));
        }
    }

    /// Another server has the cache now.
    fn fence(&mut self, why: &Error) {
        tracing::error!("no longer serving: {why}");
        if let Some(mirror) = &mut self.mirror {
            (mirror.state, mirror.problem) = (MirrorState::TakenOver, Some(why.to_string()));
        }
        self.halt();
    }

    /// Ends every request, and starts nothing more.
    pub fn halt(&mut self) {
        self.stopping = true;
        if let Some(log) = &mut self.log {
            log.failure = Some(hotplate_export::IoError::Closed);
            // What is under way must not go on to write over the new owner's copy.
            log.media.set_mirror(None);
        }
        for id in self.volumes.ids() {
            let volume = &mut self.volumes[id];
            if let Some(served) = &volume.served {
                served.closed.store(true, Relaxed);
                served.detached.store(true, Relaxed);
            }
            volume.waiters.wake();
        }
        self.flash_waiters.wake();
    }

    fn rewrite_mended(&mut self) {
        // Reclaim's reserve is not for this. The blocks will be found again.
        let has_room = self.chunks.free_count() >= self.free_chunks_wanted();
        let Some(log) = self.working_log() else {
            return;
        };
        let mended = log.media.take_mended();
        if has_room && !mended.is_empty() {
            log.mended_blocks += mended.len() as u64;
            log.rewrites.extend(
                mended
                    .into_iter()
                    .map(|(from, data)| Rewrite { from, data }),
            );
            self.start_commit();
        }
    }
}
